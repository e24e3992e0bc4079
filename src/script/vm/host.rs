//! What running Lua code needs from the server.

use std::collections::BTreeMap;

use super::{Fault, Frame, Handle, TOP, Value};
use crate::codec::resp::{Protocol, Reply};
use crate::script::flags::ScriptFlags;

pub struct Function {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    pub callback: Handle,
}

/// Functions by their name in lower case: FCALL ignores case.
pub type Functions = BTreeMap<Vec<u8>, Function>;

pub trait Host {
    /// Asked every few thousand instructions. Once there is a reason, the code is stopped.
    fn stop_reason(&mut self) -> Option<&'static str>;

    /// Present while a script or function runs for a client.
    fn caller(&mut self) -> Option<&mut dyn Caller> {
        None
    }

    /// Present while a library is being loaded.
    fn registered_functions(&mut self) -> Option<&mut Functions> {
        None
    }
}

pub trait Caller {
    /// Runs a command and gives its reply in RESP.
    fn call(&mut self, args: &[&[u8]]) -> &[u8];

    /// Whether the client's user may run this command, or why it is not a command.
    fn is_permitted(&mut self, args: &[&[u8]]) -> Result<bool, &'static str>;

    /// The protocol in which commands answer the script.
    fn protocol(&mut self) -> &mut Protocol;

    /// Where the script's own result goes.
    fn client_reply(&mut self) -> &mut Reply;
}

/// The text of an error, starting with its code. The error itself is left at the top.
pub fn error_text(lua: &mut Frame, fault: Fault) -> Vec<u8> {
    let fault = lua.check_not_stopped().err().unwrap_or(fault);
    lua.push_fault(fault);
    if lua.get(TOP) != Value::Table {
        let text = match lua.get(TOP) {
            Value::Bool(true) => &b"true"[..],
            Value::Bool(false) => b"false",
            other => lua.text(TOP).unwrap_or(other.type_name().as_bytes()),
        };
        return [b"ERR ", text].concat();
    }
    lua.without_limit(|lua| {
        lua.push_field(TOP, "err").expect("the stack is shallow");
        let text = lua.text(TOP).unwrap_or(b"ERR unknown error").to_vec();
        lua.pop(1);
        text
    })
}
