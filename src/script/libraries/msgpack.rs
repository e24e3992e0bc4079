//! `cmsgpack`: MessagePack, in the subset that Redis knows (no binary or extension types).

use super::{NESTING_MAX, Output, integer_keys};
use crate::script::c_numbers::truncate;
use crate::script::vm::{Fault, Frame, Index, Native, Returned, TOP, Value};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |lua| unpack(lua, 0, 0)),
    ("unpack_one", |lua| unpack(lua, 1, lua.optional_integer_argument(2)?.unwrap_or(0))),
    ("unpack_limit", |lua| {
        unpack(lua, lua.integer_argument(2)?, lua.optional_integer_argument(3)?.unwrap_or(0))
    }),
];

/// Tables nested deeper are packed as nil, which also ends cycles.
const PACKED_NESTING_MAX: i32 = 16;

const FIXMAP: u8 = 0x80;
const FIXARRAY: u8 = 0x90;
const FIXSTR: u8 = 0xa0;
const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT32: u8 = 0xca;
const FLOAT64: u8 = 0xcb;
// Each of these is followed by its wider forms, each twice the size of the one before.
const UINT8: u8 = 0xcc;
const INT8: u8 = 0xd0;
const STR8: u8 = 0xd9;
const ARRAY16: u8 = 0xdc;
const MAP16: u8 = 0xde;

fn pack(lua: &mut Frame) -> Returned {
    if lua.argument_count() == 0 {
        return Err(Fault::argument(0, "MessagePack pack needs input."));
    }
    let mut out = Output::default();
    for position in 1..=lua.argument_count() {
        lua.push_copy(position)?;
        pack_top(lua, &mut out, 0)?;
    }
    lua.push_text(out.0)?;
    Ok(1)
}

/// Pops a value and packs it.
fn pack_top(lua: &mut Frame, out: &mut Output, depth: i32) -> Result<(), Fault> {
    match lua.get(TOP) {
        Value::Bool(value) => out.0.push(if value { TRUE } else { FALSE }),
        Value::Number(number) => pack_number(&mut out.0, number),
        Value::Text(text) => {
            match text.len() as u64 {
                len @ ..32 => out.0.push(FIXSTR | len as u8),
                len => pack_unsigned(&mut out.0, STR8, 1, len),
            }
            out.append(lua, text)?;
        }
        Value::Table if depth < PACKED_NESTING_MAX => pack_table(lua, out, depth + 1)?,
        _ => out.0.push(NIL),
    }
    lua.pop(1);
    lua.admit(out.0.len())
}

fn pack_table(lua: &mut Frame, out: &mut Output, depth: i32) -> Result<(), Fault> {
    let pack_header = |out: &mut Output, short: u8, long: u8, len: u64| match len {
        ..16 => out.0.push(short | len as u8),
        _ => pack_unsigned(&mut out.0, long, 2, len),
    };
    if let Some((count, _)) = integer_keys(lua)?.filter(|(count, highest)| count == highest) {
        pack_header(out, FIXARRAY, ARRAY16, count as u64);
        return (1..=count as i32).try_for_each(|position| {
            lua.push_item(TOP, position)?;
            pack_top(lua, out, depth)
        });
    }
    pack_header(out, FIXMAP, MAP16, lua.count_entries(TOP)? as u64);
    lua.for_each_entry(TOP, |lua| {
        lua.push_copy(-2)?;
        pack_top(lua, out, depth)?;
        pack_top(lua, out, depth)
    })
}

fn pack_number(out: &mut Vec<u8>, number: f64) {
    let integer = truncate(number);
    if integer as f64 != number {
        return match number as f32 {
            short if f64::from(short) == number => {
                pack_tagged(out, FLOAT32, 4, short.to_bits().into())
            }
            _ => pack_tagged(out, FLOAT64, 8, number.to_bits()),
        };
    }
    match integer {
        -32..128 => out.push(integer as u8),
        128.. => pack_unsigned(out, UINT8, 1, integer as u64),
        _ => {
            let doublings =
                (0..3).find(|doublings| integer >> ((8 << doublings) - 1) == -1).unwrap_or(3);
            pack_tagged(out, INT8 + doublings, 1 << doublings, integer as u64);
        }
    }
}

/// Uses the narrowest form that holds `value`, starting from `tag` with `bytes`.
fn pack_unsigned(out: &mut Vec<u8>, mut tag: u8, mut bytes: usize, value: u64) {
    while bytes < 8 && value >> (8 * bytes) != 0 {
        (tag, bytes) = (tag + 1, bytes * 2);
    }
    pack_tagged(out, tag, bytes, value);
}

fn pack_tagged(out: &mut Vec<u8>, tag: u8, bytes: usize, value: u64) {
    out.push(tag);
    out.extend_from_slice(&value.to_be_bytes()[8 - bytes..]);
}

/// With neither a limit nor an offset, gives every value. Otherwise the next offset comes first.
fn unpack(lua: &mut Frame, limit: i64, offset: i64) -> Returned {
    let input = lua.text_argument(1)?;
    let len = input.len();
    if offset < 0 || limit < 0 {
        return Err(Fault::message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        )));
    }
    let past_end =
        || Fault::message(format!("Start offset {offset} greater than input length {len}."));
    let mut reader = Reader { rest: input.get(offset as usize..).ok_or_else(past_end)? };
    let is_partial = limit != 0 || offset != 0;
    let first_result: Index = lua.height() + 1;
    if is_partial {
        lua.push_nil()?;
    }
    let mut values_left = if is_partial { limit } else { i64::MAX };
    while values_left > 0 && !reader.rest.is_empty() {
        reader.push_value(lua, 0)?;
        values_left -= 1;
    }
    if is_partial {
        lua.push_number(if reader.rest.is_empty() {
            -1.0
        } else {
            (len - reader.rest.len()) as f64
        })?;
        lua.replace(first_result);
    }
    Ok(lua.height() - first_result + 1)
}

struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, bytes: u64) -> Result<&'a [u8], Fault> {
        self.rest.split_off(..bytes as usize).ok_or(Fault::message("Missing bytes in input."))
    }

    fn unsigned(&mut self, bytes: u64) -> Result<u64, Fault> {
        Ok(self.take(bytes)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    fn push_value(&mut self, lua: &mut Frame, depth: i32) -> Result<(), Fault> {
        if depth > NESTING_MAX || lua.reserve(1).is_err() {
            return Err(Fault::message(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            ));
        }
        let tag = self.take(1)?[0];
        match tag {
            ..FIXMAP | 0xe0.. => lua.push_number(tag as i8),
            FIXMAP..FIXARRAY => self.push_map(lua, (tag - FIXMAP).into(), depth),
            FIXARRAY..FIXSTR => self.push_array(lua, (tag - FIXARRAY).into(), depth),
            FIXSTR..NIL => lua.push_text(self.take((tag - FIXSTR).into())?),
            NIL => lua.push_nil(),
            FALSE | TRUE => lua.push_bool(tag == TRUE),
            FLOAT32 => lua.push_number(f32::from_bits(self.unsigned(4)? as u32)),
            FLOAT64 => lua.push_number(f64::from_bits(self.unsigned(8)?)),
            // Redis reads the widest unsigned form as signed.
            UINT8..INT8 => lua.push_number(self.unsigned(1 << (tag - UINT8))? as i64 as f64),
            INT8..=0xd3 => {
                let bytes = 1 << (tag - INT8);
                let unused_bits = 64 - 8 * bytes;
                lua.push_number(
                    ((self.unsigned(bytes)? << unused_bits) as i64 >> unused_bits) as f64,
                )
            }
            STR8..ARRAY16 => {
                self.unsigned(1 << (tag - STR8)).and_then(|len| lua.push_text(self.take(len)?))
            }
            ARRAY16..MAP16 => {
                self.unsigned(2 << (tag - ARRAY16)).and_then(|len| self.push_array(lua, len, depth))
            }
            MAP16..0xe0 => {
                self.unsigned(2 << (tag - MAP16)).and_then(|len| self.push_map(lua, len, depth))
            }
            _ => Err(Fault::message("Bad data format in input.")),
        }
    }

    /// The table grows as items arrive: `len` is only a claim, and growth decides what `#` gives
    /// for an array with nils in it.
    fn push_array(&mut self, lua: &mut Frame, len: u64, depth: i32) -> Result<(), Fault> {
        lua.push_table(0)?;
        (1..=i32::try_from(len).unwrap_or(i32::MAX)).try_for_each(|position| {
            self.push_value(lua, depth + 1)?;
            lua.set_item(-2, position)
        })
    }

    fn push_map(&mut self, lua: &mut Frame, len: u64, depth: i32) -> Result<(), Fault> {
        lua.push_table(0)?;
        (0..len).try_for_each(|_| {
            self.push_value(lua, depth + 1)?;
            self.push_value(lua, depth + 1)?;
            lua.set_entry(-3)
        })
    }
}
