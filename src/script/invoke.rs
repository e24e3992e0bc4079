//! Calling a script or function, and answering with its result.

use super::convert::{ALREADY_COUNTED, ReplyWriter};
use super::dialect::Dialect;
use super::libraries::reset_json_settings;
use super::vm::{Fault, Frame, Handle, Host, Registered, TOP, Value, Vm, error_text};

pub struct Invocation<'a> {
    pub dialect: Dialect,
    /// The script's digest or the function's name.
    pub name: &'a [u8],
    pub function: Handle,
    /// The whole command. Its keys, then its other arguments, start at the fourth word.
    pub command: &'a [&'a [u8]],
    pub key_count: usize,
}

/// A script that ended in an error.
pub struct Failure {
    /// Starts with the error code.
    pub text: Vec<u8>,
    /// The error is a command's, which the statistics have seen.
    pub already_counted: bool,
}

impl Invocation<'_> {
    pub fn call(
        &self,
        vm: &mut Vm,
        host: &mut dyn Host,
        memory_bytes_max: usize,
    ) -> Result<(), Failure> {
        vm.enter(host, memory_bytes_max, |lua| {
            let outcome = self.call_and_answer(lua).map_err(|fault| self.failure(lua, fault));
            lua.truncate(0);
            lua.without_limit(forget_script).expect("no limit applies");
            outcome
        })
    }

    fn call_and_answer(&self, lua: &mut Frame) -> Result<(), Fault> {
        let (keys, args) = self.command[3..].split_at(self.key_count);
        if self.dialect == Dialect::Script {
            lua.push_kept(Registered::Globals)?;
            for (name, strings) in [("KEYS", keys), ("ARGV", args)] {
                push_strings(lua, strings)?;
                lua.set_field(-2, name)?;
            }
            lua.push_kept(self.function)?;
            lua.call_traced(0)?;
        } else {
            lua.push_kept(self.function)?;
            push_strings(lua, keys)?;
            push_strings(lua, args)?;
            lua.call_traced(2)?;
        }
        lua.check_not_stopped()?;
        if lua.get(TOP) == Value::Table {
            let is_error = matches!(lua.push_field(TOP, "err")?, Value::Text(_));
            lua.pop(1);
            if is_error {
                return Err(Fault::Thrown);
            }
        }
        lua.with_host(|lua, host| {
            let caller = host.caller().expect("scripts are run for a client");
            let protocol = *caller.protocol();
            ReplyWriter::write(lua, caller.client_reply(), protocol)
        })
    }

    fn failure(&self, lua: &mut Frame, fault: Fault) -> Failure {
        let mut text = error_text(lua, fault);
        if let Some(site) = lua.take_error_site() {
            text.extend([b" script: ", self.name, b", on ", &site, b"."].concat());
        }
        let is_marked =
            |lua: &mut Frame| matches!(lua.push_field(TOP, ALREADY_COUNTED), Ok(Value::Bool(true)));
        Failure {
            text,
            already_counted: lua.get(TOP) == Value::Table && lua.without_limit(is_marked),
        }
    }
}

/// Drops what a script can leave behind: its settings, and whatever it hung on KEYS and ARGV.
fn forget_script(lua: &mut Frame) -> Result<(), Fault> {
    reset_json_settings(lua)?;
    lua.push_kept(Registered::Globals)?;
    for name in ["KEYS", "ARGV"] {
        lua.push_nil()?;
        lua.set_field(-2, name)?;
    }
    Ok(())
}

fn push_strings(lua: &mut Frame, strings: &[&[u8]]) -> Result<(), Fault> {
    lua.push_table(strings.len())?;
    (1..).zip(strings).try_for_each(|(position, string)| {
        lua.push_text(string)?;
        lua.set_item(-2, position)
    })
}
