//! Checks before, and replacements for, the functions of Lua's library that are unsafe as they are.

use super::sealed::{READ_ONLY, push_contents};
use crate::script::vm::{Fault, Frame, Index, Returned, SOURCE_BYTES_MAX, TOP, Value};

/// Lua's matcher recurses once for each of these in a pattern, with no limit of its own.
const RECURSIVE_PATTERN_BYTES: &[u8] = b"?*+-()";
const PATTERN_DEPTH_MAX: usize = 5000;

type Checked = Result<(), Fault>;

pub fn refuse_sealed(lua: &mut Frame) -> Checked {
    if lua.argument(1) == Value::Table && push_contents(lua, 1)? {
        return Err(Fault::message(READ_ONLY));
    }
    Ok(())
}

/// For functions that read their first argument raw and do not return it.
pub fn read_through_seal(lua: &mut Frame) -> Checked {
    if lua.argument(1) == Value::Table && push_contents(lua, 1)? {
        lua.replace(1);
    }
    Ok(())
}

/// `pairs`, bound to a table of the plain `next` and the one that reads through a seal.
pub fn pairs(lua: &mut Frame) -> Returned {
    lua.table_argument(1)?;
    let is_sealed = push_contents(lua, 1)?;
    lua.push_bound_value()?;
    lua.push_item(TOP, 1 + i32::from(is_sealed))?;
    lua.push_copy(1)?;
    lua.push_nil()?;
    Ok(3)
}

pub fn check_insert(lua: &mut Frame) -> Checked {
    if lua.argument_count() == 3 {
        check_position(lua, 2)?;
    }
    refuse_sealed(lua)
}

pub fn check_concat(lua: &mut Frame) -> Checked {
    check_position(lua, 3)?;
    check_position(lua, 4)
}

/// Lua's table lookup overflows on the lowest `int` (CVE-2025-46817).
fn check_position(lua: &Frame, argument: Index) -> Checked {
    match lua.optional_integer_argument(argument)? {
        Some(position) if position as i32 == i32::MIN => {
            Err(Fault::argument(argument, "position out of bounds"))
        }
        _ => Ok(()),
    }
}

/// `unpack`, counting its results without overflow (CVE-2025-46817).
pub fn unpack(lua: &mut Frame) -> Returned {
    lua.table_argument(1)?;
    let first = lua.optional_integer_argument(2)?.unwrap_or(1) as i32;
    let last = lua.optional_integer_argument(3)?.unwrap_or_else(|| lua.length(1) as i64) as i32;
    let count = Index::try_from((i64::from(last) - i64::from(first) + 1).max(0)).ok();
    let count = count.filter(|&count| lua.reserve(count).is_ok());
    let count = count.ok_or(Fault::message("too many results to unpack"))?;
    for position in first..=last {
        lua.push_item(1, position)?;
    }
    Ok(count)
}

pub fn check_pattern(lua: &mut Frame) -> Checked {
    let Value::Text(pattern) = lua.argument(2) else { return Ok(()) };
    let recursions =
        || pattern.iter().filter(|byte| RECURSIVE_PATTERN_BYTES.contains(byte)).count();
    if pattern.len() > PATTERN_DEPTH_MAX && recursions() > PATTERN_DEPTH_MAX {
        return Err(Fault::message("pattern too complex"));
    }
    Ok(())
}

pub fn check_find(lua: &mut Frame) -> Checked {
    match lua.argument(4) {
        Value::Nil | Value::Bool(false) => check_pattern(lua),
        _plain_search => Ok(()),
    }
}

pub fn note_collector_use(lua: &mut Frame) -> Checked {
    lua.note_collector_tuned();
    Ok(())
}

/// A coroutine counts its instructions afresh, so a tree of short ones would never be polled.
pub fn poll(lua: &mut Frame) -> Checked {
    lua.poll()
}

/// `xpcall`. Lua's own would run the handler inside the hook, where nothing can interrupt it.
pub fn call_with_handler(lua: &mut Frame) -> Returned {
    if lua.argument_count() < 2 {
        return Err(Fault::argument(2, "value expected"));
    }
    let status = lua.height() + 1;
    lua.push_bool(true)?;
    lua.push_copy(1)?;
    if lua.call_for_all_results().is_ok() {
        return Ok(lua.height() - status + 1);
    }
    lua.check_not_stopped()?;
    lua.push_bool(false)?;
    lua.push_copy(2)?;
    lua.push_copy(status + 1)?;
    if lua.call(1).is_err() {
        lua.pop(1);
        lua.push_text("error in error handling")?;
    }
    Ok(2)
}

pub fn load_string(lua: &mut Frame) -> Returned {
    let source = lua.text_argument(1)?;
    let outcome = lua.compile(source, chunk_name(lua, source)?);
    function_or_error(lua, outcome)
}

/// `load`. The source is read whole first, so that no script runs while the parser does.
pub fn load_pieces(lua: &mut Frame) -> Returned {
    if lua.argument(1) != Value::Function {
        return Err(lua.wrong_type(1, "function"));
    }
    let name = chunk_name(lua, b"=(load)")?;
    let outcome = read_pieces(lua).and_then(|source| lua.compile(&source, name));
    function_or_error(lua, outcome)
}

fn chunk_name<'call>(lua: &Frame<'call>, default: &'call [u8]) -> Result<&'call [u8], Fault> {
    if lua.argument(2) == Value::Nil { Ok(default) } else { lua.text_argument(2) }
}

fn read_pieces(lua: &mut Frame) -> Result<Vec<u8>, Fault> {
    let mut source = Vec::new();
    while source.len() <= SOURCE_BYTES_MAX {
        lua.push_copy(1)?;
        lua.call(0)?;
        if matches!(lua.get(TOP), Value::Nil | Value::Text(b"")) {
            break;
        }
        let piece = lua.text(TOP).ok_or(Fault::message("reader function must return a string"))?;
        lua.admit(source.len() + piece.len())?;
        source.extend_from_slice(piece);
        lua.pop(1);
    }
    Ok(source)
}

fn function_or_error(lua: &mut Frame, outcome: Checked) -> Returned {
    let Err(fault) = outcome else { return Ok(1) };
    lua.push_fault(fault);
    lua.push_nil()?;
    lua.push_copy(-2)?;
    Ok(2)
}
