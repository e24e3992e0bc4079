//! The libraries that Redis gives scripts beyond Lua's own.

mod bit;
mod json;
mod msgpack;
mod os;
mod packing;
mod random;

pub use json::reset_settings as reset_json_settings;

use super::vm::{Fault, Frame, Native, TOP, Value};

/// The deepest nesting that is decoded or encoded, whatever a script configures.
pub const NESTING_MAX: i32 = 2000;

/// Adds the libraries to the table of globals at the top.
pub fn install(lua: &mut Frame) -> Result<(), Fault> {
    for (name, functions) in [
        ("bit", bit::FUNCTIONS),
        ("cmsgpack", msgpack::FUNCTIONS),
        ("os", os::FUNCTIONS),
        ("struct", packing::FUNCTIONS),
    ] {
        lua.push_table(0)?;
        set_natives(lua, functions)?;
        lua.set_field(-2, name)?;
    }
    json::push_library(lua)?;
    lua.set_field(-2, "cjson")?;
    lua.push_field(TOP, "math")?;
    set_natives(lua, random::FUNCTIONS)?;
    lua.pop(1);
    Ok(())
}

/// Adds functions to the table at the top.
pub fn set_natives(lua: &mut Frame, functions: &[(&str, Native)]) -> Result<(), Fault> {
    functions.iter().try_for_each(|&(name, function)| {
        lua.push_native(function)?;
        lua.set_field(-2, name)
    })
}

/// The bytes of a string under construction, which count against the memory limit.
#[derive(Default)]
struct Output(Vec<u8>);

impl Output {
    fn append(&mut self, lua: &Frame, bytes: &[u8]) -> Result<(), Fault> {
        lua.admit(self.0.len() + bytes.len())?;
        self.0.extend_from_slice(bytes);
        Ok(())
    }
}

/// If the keys of the table at the top are all positive integers: their count, and the highest.
fn integer_keys(lua: &mut Frame) -> Result<Option<(i64, i64)>, Fault> {
    let (mut count, mut highest) = (0, 0);
    let all_integers = lua.all_entries(TOP, |lua| {
        let Value::Number(key) = lua.get(-2) else { return Ok(false) };
        count += 1;
        highest = highest.max(key as i64);
        Ok(key >= 1.0 && key.fract() == 0.0)
    })?;
    Ok(all_integers.then_some((count, highest)))
}
