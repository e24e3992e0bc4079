//! Replies to Lua values, and Lua values to replies.

use super::c_numbers::truncate;
use super::libraries::NESTING_MAX;
use super::vm::{Fault, Frame, TOP, Value};
use crate::base::number::parse_i64;
use crate::codec::resp::{Protocol, Reply};

/// Set in the table of an error that the error statistics have counted already.
pub const ALREADY_COUNTED: &str = "ignore_error_stats_update";

/// Pushes `{name = text}`.
pub fn push_tagged_text(lua: &mut Frame, name: &str, text: &[u8]) -> Result<(), Fault> {
    lua.push_table(0)?;
    lua.push_text(text)?;
    lua.set_field(-2, name)
}

/// Pushes `{err = text}`, giving the code `ERR` to a text of one word.
pub fn push_error(lua: &mut Frame, text: &[u8]) -> Result<(), Fault> {
    let (code, message) = match memchr::memchr(b' ', text) {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (&b"ERR"[..], text),
    };
    let is_content = |byte: &u8| !matches!(byte, b'\r' | b'\n');
    let start = message.iter().position(is_content).unwrap_or(0);
    let end = message.iter().rposition(is_content).map_or(0, |last| last + 1);
    push_tagged_text(lua, "err", &[code, b" ", &message[start..end]].concat())
}

/// Pushes the first reply in `resp`, which the server itself wrote, and moves past it.
pub fn push_reply(lua: &mut Frame, resp: &mut &[u8]) -> Result<(), Fault> {
    let malformed = || Fault::reply("The command gave no reply that a script can use");
    let line_end = memchr::memchr(b'\r', resp).ok_or_else(malformed)?;
    let (&kind, line) = resp[..line_end].split_first().ok_or_else(malformed)?;
    *resp = &resp[line_end + 2..];
    let integer = || parse_i64(line).ok_or_else(malformed);
    let float = || {
        str::from_utf8(line).ok().and_then(|text| text.parse::<f64>().ok()).ok_or_else(malformed)
    };
    match kind {
        b'$' | b'*' if line == b"-1" => lua.push_bool(false),
        b'$' => lua.push_text(take_bulk(resp, integer()?)),
        b':' => lua.push_number(integer().map(|integer| integer as f64).or_else(|_| float())?),
        b'+' => push_tagged_text(lua, "ok", line),
        b'*' => push_array(lua, resp, integer()?),
        b'-' => {
            push_error(lua, line)?;
            lua.push_bool(true)?;
            lua.set_field(-2, ALREADY_COUNTED)
        }
        b'_' => lua.push_nil(),
        b'#' => lua.push_bool(line == b"t"),
        b'(' => push_tagged_text(lua, "big_number", line),
        b',' => push_tagged(lua, "double", |lua| lua.push_number(float()?)),
        b'%' => push_tagged(lua, "map", |lua| push_entries(lua, resp, integer()?, push_reply)),
        b'~' => push_tagged(lua, "set", |lua| {
            push_entries(lua, resp, integer()?, |lua, _| lua.push_bool(true))
        }),
        b'=' => push_tagged(lua, "verbatim_string", |lua| {
            let (format, text) = take_bulk(resp, integer()?).split_at("txt:".len());
            push_tagged_text(lua, "string", text)?;
            lua.push_text(&format[..3])?;
            lua.set_field(-2, "format")
        }),
        _ => Err(malformed()),
    }
}

fn take_bulk<'a>(resp: &mut &'a [u8], len: i64) -> &'a [u8] {
    let (bulk, rest) = resp.split_at(len as usize);
    *resp = &rest[2..];
    bulk
}

fn push_tagged(
    lua: &mut Frame,
    name: &str,
    push_value: impl FnOnce(&mut Frame) -> Result<(), Fault>,
) -> Result<(), Fault> {
    lua.push_table(0)?;
    push_value(lua)?;
    lua.set_field(-2, name)
}

fn push_array(lua: &mut Frame, resp: &mut &[u8], len: i64) -> Result<(), Fault> {
    lua.push_table(len as usize)?;
    (1..=len as i32).try_for_each(|position| {
        push_reply(lua, resp)?;
        lua.set_item(-2, position)
    })
}

fn push_entries(
    lua: &mut Frame,
    resp: &mut &[u8],
    len: i64,
    push_value: fn(&mut Frame, &mut &[u8]) -> Result<(), Fault>,
) -> Result<(), Fault> {
    lua.push_table(0)?;
    (0..len).try_for_each(|_| {
        push_reply(lua, resp)?;
        push_value(lua, resp)?;
        lua.set_entry(-3)
    })
}

/// Writes what a script returned.
pub struct ReplyWriter<'a> {
    reply: &'a mut Reply,
    /// What the script chose with `redis.setresp`, which decides what booleans mean.
    script_protocol: Protocol,
    start: usize,
}

impl<'a> ReplyWriter<'a> {
    /// Pops a value and writes it, or on failure writes nothing.
    pub fn write(
        lua: &mut Frame,
        reply: &'a mut Reply,
        script_protocol: Protocol,
    ) -> Result<(), Fault> {
        let mut writer = ReplyWriter { start: reply.bytes.len(), reply, script_protocol };
        let outcome = writer.value(lua, 0);
        if outcome.is_err() {
            writer.reply.bytes.truncate(writer.start);
            writer.reply.bytes.shrink_to_fit();
        }
        outcome
    }

    fn value(&mut self, lua: &mut Frame, depth: i32) -> Result<(), Fault> {
        let height = lua.height();
        match lua.get(TOP) {
            Value::Text(text) => self.reply.bulk(text),
            Value::Number(number) => self.reply.int(truncate(number)),
            Value::Bool(value) if self.script_protocol == Protocol::Resp3 => {
                self.reply.boolean(value)
            }
            Value::Bool(true) => self.reply.int(1),
            Value::Table => self.table(lua, depth + 1)?,
            _ => self.reply.null(),
        }
        lua.truncate(height - 1);
        // Tables that share their parts can spell a reply far larger than they are.
        lua.admit(self.reply.bytes.len() - self.start)
    }

    fn table(&mut self, lua: &mut Frame, depth: i32) -> Result<(), Fault> {
        if depth > NESTING_MAX || lua.reserve(8).is_err() {
            self.reply.error("ERR reached lua stack limit");
        } else if !self.tagged_table(lua, depth)? {
            self.array(lua, depth)?;
        }
        Ok(())
    }

    fn array(&mut self, lua: &mut Frame, depth: i32) -> Result<(), Fault> {
        let mut len = 0;
        while lua.push_item(TOP, len + 1)? != Value::Nil {
            lua.pop(1);
            len += 1;
        }
        lua.pop(1);
        self.reply.array(len as usize);
        (1..=len).try_for_each(|position| {
            lua.push_item(TOP, position)?;
            self.value(lua, depth)
        })
    }

    /// Writes the table at the top if one of its fields names a type of reply.
    fn tagged_table(&mut self, lua: &mut Frame, depth: i32) -> Result<bool, Fault> {
        let table = lua.height();
        for tag in ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"] {
            let mut written = true;
            match (tag, lua.push_field(table, tag)?) {
                ("err", Value::Text(text)) => self.reply.error(text),
                ("ok", Value::Text(text)) => self.reply.status(text),
                ("double", Value::Number(number)) => self.reply.double(number),
                ("big_number", Value::Text(digits)) => {
                    let digits = digits
                        .iter()
                        .map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte });
                    self.reply.big_number(&digits.collect::<Vec<_>>());
                }
                ("verbatim_string", Value::Table) => written = self.verbatim(lua)?,
                ("map", Value::Table) => self.entries(lua, true, depth)?,
                ("set", Value::Table) => self.entries(lua, false, depth)?,
                _ => written = false,
            }
            lua.truncate(table);
            if written {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn verbatim(&mut self, lua: &mut Frame) -> Result<bool, Fault> {
        lua.push_field(TOP, "format")?;
        lua.push_field(-2, "string")?;
        let (Value::Text(format), Value::Text(text)) = (lua.get(-2), lua.get(TOP)) else {
            return Ok(false);
        };
        self.reply
            .verbatim(&std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' ')), text);
        Ok(true)
    }

    fn entries(&mut self, lua: &mut Frame, with_values: bool, depth: i32) -> Result<(), Fault> {
        let len = lua.count_entries(TOP)?;
        if with_values {
            self.reply.map(len)
        } else {
            self.reply.set(len)
        }
        lua.for_each_entry(TOP, |lua| {
            lua.push_copy(-2)?;
            self.value(lua, depth)?;
            if with_values { self.value(lua, depth) } else { Ok(()) }
        })
    }
}
