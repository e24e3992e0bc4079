//! That alike strings spread over Lua's string table, however they are made.

use super::dialect::Dialect;
use super::sandbox::new_interpreter;
use super::vm::{Fault, Frame, Host, TOP};

const STRINGS: usize = 1024;

struct Patient;

impl Host for Patient {
    fn stop_reason(&mut self) -> Option<&'static str> {
        None
    }
}

/// The hash that Lua keeps with the string at the top.
fn stored_hash(lua: &Frame) -> u32 {
    let text = lua.text(TOP).expect("a string");
    // SAFETY: a string's bytes follow its header in one allocation. That ends with the hash and
    // then the length, with no padding where a pointer has 8 bytes.
    unsafe { text.as_ptr().sub(size_of::<usize>() + size_of::<u32>()).cast::<u32>().read() }
}

/// How many strings Lua passes while it interns those that `expression` makes from each `record`.
fn comparisons(expression: &str, before_bytes: usize, after_bytes: usize) -> usize {
    let source = format!("local record = ... return {expression}");
    let mut chains = [0; STRINGS];
    let mut make = |lua: &mut Frame, id: usize| -> Result<usize, Fault> {
        lua.push_copy(1)?;
        lua.push_text(format!("{}{id:04}{}", "x".repeat(before_bytes), "y".repeat(after_bytes)))?;
        lua.call(1)?;
        let chain = &mut chains[stored_hash(lua) as usize % STRINGS];
        lua.pop(1);
        *chain += 1;
        Ok(*chain - 1)
    };
    let count = new_interpreter(Dialect::Script).enter(&mut Patient, usize::MAX, |lua| {
        lua.compile(source.as_bytes(), b"test")?;
        (0..STRINGS).map(|id| make(lua, id)).sum::<Result<usize, Fault>>()
    });
    count.expect("the expression is valid")
}

#[test]
fn making_alike_strings_takes_a_linear_number_of_comparisons() {
    for expression in [
        // Replies, KEYS and ARGV are pushed as this is.
        "record",
        "'<' .. record .. '>'",
        "cjson.encode({record})",
        "cjson.decode('\"<' .. record .. '\"')",
        "cmsgpack.pack(record)",
        "struct.pack('s', record)",
        "record:upper()",
        "record:sub(2)",
        "(record:gsub('x', 'z'))",
        "('%s!'):format(record)",
        "table.concat({record, record})",
    ] {
        for (before_bytes, after_bytes) in [(20, 16), (7, 110), (7, 289), (289, 7), (900, 900)] {
            let count = comparisons(expression, before_bytes, after_bytes);
            assert!(count < 2 * STRINGS, "{count} for {expression}, {before_bytes} bytes in");
        }
    }
}
