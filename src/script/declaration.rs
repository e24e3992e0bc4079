//! `redis.register_function`.

use super::flags::{ScriptFlags, checked_name};
use super::vm::{Fault, Frame, Function, Index, Returned, TOP, Value};

/// The arguments of `redis.register_function`. The callback is left at the top of the stack.
#[derive(Default)]
struct Declaration {
    name: Option<Vec<u8>>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

/// The same in the `server` table, with errors that call it by that name.
pub fn register_function_as_server(lua: &mut Frame) -> Returned {
    register_function(lua).map_err(|fault| match fault {
        Fault::Reply(text) => Fault::reply(text.replace("redis.", "server.")),
        other => other,
    })
}

pub fn register_function(lua: &mut Frame) -> Returned {
    lua.with_host(|lua, host| {
        let not_loading = "redis.register_function can only be called on FUNCTION LOAD command";
        let functions = host.registered_functions().ok_or(Fault::reply(not_loading))?;
        let Declaration { name, description, flags } = match lua.argument_count() {
            1 => read_named(lua)?,
            2 => read_positional(lua)?,
            _ => return Err(Fault::reply("wrong number of arguments to redis.register_function")),
        };
        let name =
            name.ok_or(Fault::reply("redis.register_function must get a function name argument"))?;
        if lua.get(TOP) != Value::Function {
            return Err(Fault::reply("redis.register_function must get a callback argument"));
        }
        let (key, name) = (name.to_ascii_lowercase(), checked_name(&name).map_err(Fault::reply)?);
        if functions.contains_key(&key) {
            return Err(Fault::reply("Function already exists in the library"));
        }
        functions.insert(key, Function { name, description, flags, callback: lua.keep()? });
        Ok(0)
    })
}

/// Copies a name or description out of the interpreter, where the memory limit no longer sees it.
fn copy_text(lua: &Frame, index: Index, role: &str) -> Result<Option<Vec<u8>>, Fault> {
    const TEXT_BYTES_MAX: usize = 64 << 10;
    match lua.text(index) {
        Some(text) if text.len() <= TEXT_BYTES_MAX => Ok(Some(text.to_vec())),
        Some(_) => Err(Fault::reply(format!(
            "{role} redis.register_function is longer than {TEXT_BYTES_MAX} bytes"
        ))),
        None => Err(Fault::reply(format!("{role} redis.register_function must be a string"))),
    }
}

fn read_positional(lua: &mut Frame) -> Result<Declaration, Fault> {
    let name = copy_text(lua, 1, "first argument to")?;
    if lua.argument(2) != Value::Function {
        return Err(Fault::reply("second argument to redis.register_function must be a function"));
    }
    lua.push_copy(2)?;
    Ok(Declaration { name, ..Declaration::default() })
}

fn read_named(lua: &mut Frame) -> Result<Declaration, Fault> {
    if lua.argument(1) != Value::Table {
        return Err(Fault::reply(
            "calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).",
        ));
    }
    let mut declaration = Declaration::default();
    lua.push_nil()?;
    let callback = lua.height();
    lua.for_each_entry(1, |lua| {
        let key = match lua.get(-2) {
            Value::Text(key) => key.to_ascii_lowercase(),
            Value::Number(_) => Vec::new(),
            _ => {
                return Err(Fault::reply(
                    "named argument key given to redis.register_function is not a string",
                ));
            }
        };
        match &key[..] {
            b"function_name" => {
                declaration.name = copy_text(lua, TOP, "function_name argument given to")?
            }
            b"description" => {
                declaration.description = copy_text(lua, TOP, "description argument given to")?
            }
            b"flags" => declaration.flags = read_flags(lua)?,
            b"callback" if lua.get(TOP) == Value::Function => lua.replace(callback),
            b"callback" => {
                return Err(Fault::reply(
                    "callback argument given to redis.register_function must be a function",
                ));
            }
            _ => return Err(Fault::reply("unknown argument given to redis.register_function")),
        }
        Ok(())
    })?;
    Ok(declaration)
}

fn read_flags(lua: &mut Frame) -> Result<ScriptFlags, Fault> {
    if lua.get(TOP) != Value::Table {
        return Err(Fault::reply(
            "flags argument to redis.register_function must be a table representing function flags",
        ));
    }
    let mut flags = ScriptFlags::empty();
    for position in 1.. {
        let flag = match lua.push_item(TOP, position)? {
            Value::Nil => break,
            Value::Text(name) => ScriptFlags::named(&name.to_ascii_lowercase()),
            _ => None,
        };
        flags |= flag.ok_or(Fault::reply("unknown flag given"))?;
        lua.pop(1);
    }
    Ok(flags)
}
