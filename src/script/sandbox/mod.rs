//! Builds an interpreter in which a script can reach nothing but its own values and the server.

mod guards;
mod sealed;

use super::dialect::Dialect;
use super::libraries::{self, set_natives};
use super::vm::{self, Fault, Frame, Guard, Native, Registered, TOP, Vm};
use super::{api, declaration};

/// The stock globals that stay. Among those that go are `getfenv`, `setfenv` and `newproxy`, with
/// which one script could change what another runs (CVE-2025-46818, CVE-2024-46981).
const STOCK_GLOBALS: &[&str] = &[
    "_VERSION",
    "assert",
    "collectgarbage",
    "coroutine",
    "error",
    "gcinfo",
    "getmetatable",
    "ipairs",
    "math",
    "next",
    "rawequal",
    "rawget",
    "rawset",
    "select",
    "setmetatable",
    "string",
    "table",
    "tonumber",
    "tostring",
    "type",
];

const REPLACED_GLOBALS: &[(&str, Native)] = &[
    ("load", guards::load_pieces),
    ("loadstring", guards::load_string),
    ("pcall", vm::protected_call),
    ("unpack", guards::unpack),
    ("xpcall", guards::call_with_handler),
];

const GUARDED: &[(&str, Guard)] = &[
    ("collectgarbage", guards::note_collector_use),
    ("next", guards::read_through_seal),
    ("rawget", guards::read_through_seal),
    ("rawset", guards::refuse_sealed),
    ("setmetatable", guards::refuse_sealed),
    ("coroutine.create", guards::poll),
    ("coroutine.wrap", guards::poll),
    ("string.find", guards::check_find),
    ("string.gfind", guards::check_pattern),
    ("string.gmatch", guards::check_pattern),
    ("string.gsub", guards::check_pattern),
    ("string.match", guards::check_pattern),
    ("table.concat", guards::check_concat),
    ("table.insert", guards::check_insert),
];

/// Where the tables under construction sit on the stack.
const STOCK: vm::Index = 1;
const GLOBALS: vm::Index = 2;

pub fn new_interpreter(dialect: Dialect) -> Vm {
    let mut vm = Vm::new();
    vm.manage(|lua| furnish(lua, dialect)).expect("setting up has no memory limit");
    vm
}

fn furnish(lua: &mut Frame, dialect: Dialect) -> Result<(), Fault> {
    lua.push_table(0)?;
    lua.register(Registered::SealedContents);
    lua.push_environment()?;
    lua.push_table(0)?;
    adopt_stock_library(lua)?;
    libraries::install(lua)?;
    api::push_api(lua, dialect)?;
    lua.set_field(GLOBALS, "redis")?;
    seal_globals(lua)?;
    seal_string_metatable(lua)?;
    if dialect == Dialect::Function {
        register_loading_globals(lua)?;
    }
    Ok(())
}

fn adopt_stock_library(lua: &mut Frame) -> Result<(), Fault> {
    for name in STOCK_GLOBALS {
        lua.push_field(STOCK, name)?;
        lua.set_field(GLOBALS, name)?;
    }
    set_natives(lua, REPLACED_GLOBALS)?;
    for &(path, guard) in GUARDED {
        let name = match path.split_once('.') {
            Some((library, name)) => lua.push_field(GLOBALS, library).map(|_| name)?,
            None => lua.push_copy(GLOBALS).map(|()| path)?,
        };
        lua.push_field(TOP, name)?;
        lua.guard(guard)?;
        lua.set_field(-2, name)?;
        lua.pop(1);
    }
    lua.push_table(2)?;
    for (position, globals) in [(1, STOCK), (2, GLOBALS)] {
        lua.push_field(globals, "next")?;
        lua.set_item(-2, position)?;
    }
    lua.push_bound(guards::pairs)?;
    lua.set_field(GLOBALS, "pairs")
}

fn seal_globals(lua: &mut Frame) -> Result<(), Fault> {
    sealed::forbid_missing_fields(lua)?;
    lua.push_copy(GLOBALS)?;
    lua.register(Registered::Globals);
    lua.push_copy(GLOBALS)?;
    sealed::seal(lua)?;
    lua.push_field(GLOBALS, "redis")?;
    lua.set_field(GLOBALS, "server")?;
    lua.push_copy(TOP)?;
    lua.set_field(GLOBALS, "_G")?;
    lua.set_environment();
    Ok(())
}

/// All strings share one metatable, which leads to the `string` library's contents.
fn seal_string_metatable(lua: &mut Frame) -> Result<(), Fault> {
    lua.push_text("")?;
    assert!(lua.push_metatable(TOP)?);
    lua.push_table(0)?;
    lua.push_field(GLOBALS, "string")?;
    lua.set_field(-2, "__index")?;
    sealed::seal(lua)?;
    lua.set_field(-2, "__metatable")
}

fn register_loading_globals(lua: &mut Frame) -> Result<(), Fault> {
    lua.push_table(0)?;
    let tables: [(&str, Native); 2] = [
        ("redis", declaration::register_function),
        ("server", declaration::register_function_as_server),
    ];
    for (name, register) in tables {
        api::push_common_api(lua)?;
        set_natives(lua, &[("register_function", register)])?;
        sealed::forbid_missing_fields(lua)?;
        lua.set_field(-2, name)?;
    }
    sealed::forbid_missing_fields(lua)?;
    sealed::seal_members(lua)?;
    lua.register(Registered::LoadingGlobals);
    Ok(())
}

/// Chooses what all code, old and new, sees as its globals.
pub fn show_globals(lua: &mut Frame, globals: Registered) -> Result<(), Fault> {
    lua.push_environment()?;
    lua.push_kept(globals)?;
    sealed::set_contents(lua, lua.height() - 1, lua.height())?;
    lua.pop(2);
    Ok(())
}
