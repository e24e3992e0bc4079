//! `cjson`: JSON as Lua CJSON 2.1 reads and writes it.
//!
//! Each function is bound to a table of the settings that were changed, by [`Setting`] number.

mod decode;
mod encode;

use crate::script::vm::{Fault, Frame, Index, Native, Registered, Returned, TOP, Value};

const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("new", |lua| lua.push_table(0).and_then(|()| bind_library(lua)).map(|()| 1)),
    ("encode_sparse_array", |lua| {
        configure(lua, &[Setting::SparseConvert, Setting::SparseRatio, Setting::SparseSafe])
    }),
    ("encode_max_depth", |lua| configure(lua, &[Setting::EncodeDepthMax])),
    ("decode_max_depth", |lua| configure(lua, &[Setting::DecodeDepthMax])),
    ("encode_number_precision", |lua| configure(lua, &[Setting::Precision])),
    ("encode_keep_buffer", |lua| configure(lua, &[Setting::KeepBuffer])),
    ("encode_invalid_numbers", |lua| configure(lua, &[Setting::EncodeInvalidNumbers])),
    ("decode_invalid_numbers", |lua| configure(lua, &[Setting::DecodeInvalidNumbers])),
];

#[derive(Clone, Copy)]
enum Setting {
    SparseConvert = 1,
    SparseRatio,
    SparseSafe,
    EncodeDepthMax,
    DecodeDepthMax,
    Precision,
    /// Only a tuning hint in CJSON: no result depends on it.
    KeepBuffer,
    EncodeInvalidNumbers,
    DecodeInvalidNumbers,
}

const OFF: i32 = 0;
const ON: i32 = 1;

enum Domain {
    /// The value is the position of the word. The first two may also be given as booleans.
    Words(&'static [&'static str]),
    Between(i32, i32),
}

impl Setting {
    fn default_and_domain(self) -> (i32, Domain) {
        const SWITCH: Domain = Domain::Words(&["off", "on"]);
        match self {
            Setting::SparseConvert => (OFF, SWITCH),
            Setting::SparseRatio => (2, Domain::Between(0, i32::MAX)),
            Setting::SparseSafe => (10, Domain::Between(0, i32::MAX)),
            Setting::EncodeDepthMax | Setting::DecodeDepthMax => {
                (1000, Domain::Between(1, i32::MAX))
            }
            Setting::Precision => (14, Domain::Between(1, 14)),
            Setting::KeepBuffer | Setting::DecodeInvalidNumbers => (ON, SWITCH),
            Setting::EncodeInvalidNumbers => (OFF, Domain::Words(&["off", "on", "null"])),
        }
    }

    fn read(self, lua: &mut Frame) -> Result<i32, Fault> {
        lua.push_bound_value()?;
        let value = match lua.push_item(TOP, self as i32)? {
            Value::Number(value) => value as i32,
            _ => self.default_and_domain().0,
        };
        lua.pop(2);
        Ok(value)
    }
}

impl Domain {
    fn parse(&self, lua: &Frame, position: Index) -> Result<i32, Fault> {
        match (self, lua.argument(position)) {
            (Domain::Words(_), Value::Bool(value)) => Ok(value.into()),
            (Domain::Words(words), _) => {
                let given = String::from_utf8_lossy(lua.text_argument(position)?);
                let value = words.iter().position(|&word| word == given).map(|value| value as i32);
                value.ok_or_else(|| Fault::argument(position, format!("invalid option '{given}'")))
            }
            (&Domain::Between(low, high), _) => match lua.integer_argument(position)? as i32 {
                value if (low..=high).contains(&value) => Ok(value),
                _ => Err(Fault::argument(1, format!("expected integer between {low} and {high}"))),
            },
        }
    }
}

pub fn push_library(lua: &mut Frame) -> Result<(), Fault> {
    lua.push_table(0)?;
    lua.push_copy(TOP)?;
    lua.register(Registered::JsonSettings);
    bind_library(lua)
}

/// Restores the global `cjson`'s defaults, so that one script's settings do not reach the next.
pub fn reset_settings(lua: &mut Frame) -> Result<(), Fault> {
    lua.push_kept(Registered::JsonSettings)?;
    let settings = lua.height();
    lua.for_each_entry(settings, |lua| {
        lua.push_copy(-2)?;
        lua.push_nil()?;
        lua.set_entry(settings)
    })?;
    lua.pop(1);
    Ok(())
}

/// Replaces the table of settings at the top with a library that uses it.
fn bind_library(lua: &mut Frame) -> Result<(), Fault> {
    lua.push_table(0)?;
    for &(name, function) in FUNCTIONS {
        lua.push_copy(-2)?;
        lua.push_bound(function)?;
        lua.set_field(-2, name)?;
    }
    for (name, text) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        lua.push_text(text)?;
        lua.set_field(-2, name)?;
    }
    lua.push_null()?;
    lua.set_field(-2, "null")?;
    lua.replace(-2);
    Ok(())
}

/// Sets each setting for which an argument is given, and returns them all.
fn configure(lua: &mut Frame, settings: &[Setting]) -> Returned {
    let count = settings.len() as Index;
    if lua.argument_count() > count {
        return Err(Fault::argument(count + 1, "found too many arguments"));
    }
    for (position, &setting) in (1..).zip(settings) {
        let (_, domain) = setting.default_and_domain();
        if lua.argument(position) != Value::Nil {
            lua.push_bound_value()?;
            lua.push_number(domain.parse(lua, position)?)?;
            lua.set_item(-2, setting as i32)?;
            lua.pop(1);
        }
        match (domain, setting.read(lua)?) {
            (Domain::Words(_), value @ (OFF | ON)) => lua.push_bool(value == ON)?,
            (Domain::Words(words), value) => lua.push_text(words[value as usize])?,
            (Domain::Between(..), value) => lua.push_number(value)?,
        }
    }
    Ok(count)
}

fn expect_one_argument(lua: &Frame) -> Result<(), Fault> {
    match lua.argument_count() {
        1 => Ok(()),
        _ => Err(Fault::argument(1, "expected 1 argument")),
    }
}
