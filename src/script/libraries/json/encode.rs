//! `cjson.encode`.

use super::{OFF, ON, Setting, expect_one_argument};
use crate::script::c_numbers::append_general;
use crate::script::libraries::{NESTING_MAX, Output, integer_keys};
use crate::script::vm::{Fault, Frame, Returned, TOP, Value};

pub fn encode(lua: &mut Frame) -> Returned {
    expect_one_argument(lua)?;
    let mut encoder = Encoder {
        out: Output(Vec::with_capacity(256)),
        depth_max: Setting::EncodeDepthMax.read(lua)?.min(NESTING_MAX),
        precision: Setting::Precision.read(lua)?,
        invalid_numbers: Setting::EncodeInvalidNumbers.read(lua)?,
    };
    encoder.value(lua, 0)?;
    lua.push_text(encoder.out.0)?;
    Ok(1)
}

fn cannot_serialise(value: Value, reason: &str) -> Fault {
    Fault::message(format!("Cannot serialise {}: {reason}", value.type_name()))
}

struct Encoder {
    out: Output,
    depth_max: i32,
    precision: i32,
    invalid_numbers: i32,
}

impl Encoder {
    /// Writes the value at the top.
    fn value(&mut self, lua: &mut Frame, depth: i32) -> Result<(), Fault> {
        match lua.get(TOP) {
            Value::Nil | Value::Null => self.out.append(lua, b"null"),
            Value::Bool(true) => self.out.append(lua, b"true"),
            Value::Bool(false) => self.out.append(lua, b"false"),
            Value::Number(number) => self.number(lua, number),
            Value::Text(text) => self.string(lua, text),
            Value::Table => self.table(lua, depth + 1),
            other => Err(cannot_serialise(other, "type not supported")),
        }
    }

    fn number(&mut self, lua: &Frame, number: f64) -> Result<(), Fault> {
        match self.invalid_numbers {
            ON if number.is_nan() => self.out.append(lua, b"nan"),
            mode if mode == ON || number.is_finite() => {
                append_general(&mut self.out.0, number, self.precision);
                Ok(())
            }
            OFF => Err(cannot_serialise(Value::Number(number), "must not be NaN or Inf")),
            _ => self.out.append(lua, b"null"),
        }
    }

    fn string(&mut self, lua: &Frame, mut text: &[u8]) -> Result<(), Fault> {
        self.out.0.push(b'"');
        while let Some(at) =
            text.iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'\\' | b'/' | 0x7f))
        {
            self.out.append(lua, &text[..at])?;
            self.escape(text[at]);
            text = &text[at + 1..];
        }
        self.out.append(lua, text)?;
        self.out.append(lua, b"\"")
    }

    fn escape(&mut self, byte: u8) {
        let hex = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
        let letter = match byte {
            0x08 => b'b',
            0x0c => b'f',
            b'\t' => b't',
            b'\n' => b'n',
            b'\r' => b'r',
            b'"' | b'\\' | b'/' => byte,
            _ => {
                return self.out.0.extend([
                    b'\\',
                    b'u',
                    b'0',
                    b'0',
                    hex(byte >> 4),
                    hex(byte & 15),
                ]);
            }
        };
        self.out.0.extend([b'\\', letter]);
    }

    fn table(&mut self, lua: &mut Frame, depth: i32) -> Result<(), Fault> {
        if depth > self.depth_max {
            return Err(Fault::message(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let Some(len) = array_length(lua)? else { return self.object(lua, depth) };
        for position in 1..=len {
            self.out.append(lua, if position == 1 { b"[" } else { b"," })?;
            lua.push_item(TOP, position)?;
            self.value(lua, depth)?;
            lua.pop(1);
        }
        self.out.append(lua, b"]")
    }

    fn object(&mut self, lua: &mut Frame, depth: i32) -> Result<(), Fault> {
        self.out.0.push(b'{');
        let start = self.out.0.len();
        lua.for_each_entry(TOP, |lua| {
            if self.out.0.len() > start {
                self.out.0.push(b',');
            }
            match lua.get(-2) {
                Value::Text(key) => self.string(lua, key)?,
                Value::Number(key) => {
                    self.out.0.push(b'"');
                    self.number(lua, key)?;
                    self.out.0.push(b'"');
                }
                other => {
                    return Err(cannot_serialise(other, "table key must be a number or string"));
                }
            }
            self.out.append(lua, b":")?;
            self.value(lua, depth)
        })?;
        self.out.append(lua, b"}")
    }
}

/// The length of the table at the top if it is to be an array. An empty table is an object.
fn array_length(lua: &mut Frame) -> Result<Option<i32>, Fault> {
    let Some((count @ 1.., highest)) = integer_keys(lua)? else { return Ok(None) };
    if highest > count {
        let ratio = i64::from(Setting::SparseRatio.read(lua)?);
        if ratio > 0 && highest > count * ratio && highest > Setting::SparseSafe.read(lua)?.into() {
            return match Setting::SparseConvert.read(lua)? {
                ON => Ok(None),
                _ => Err(cannot_serialise(Value::Table, "excessively sparse array")),
            };
        }
    }
    Ok(i32::try_from(highest).ok())
}
