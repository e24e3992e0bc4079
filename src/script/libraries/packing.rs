//! `struct`: C structures to and from strings.

use super::Output;
use crate::script::c_numbers::truncate;
use crate::script::vm::{Fault, Frame, Index, Native, Returned, TOP};

pub const FUNCTIONS: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

const INTEGER_BYTES_MAX: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A string of the field's size. Size 0 is the whole string, or a length read just before.
    Chars,
    ZeroTerminated,
}

struct Field {
    kind: Kind,
    bytes: usize,
}

/// Reads a format string, keeping track of the byte order and alignment that it selects.
struct Format<'a> {
    rest: &'a [u8],
    big_endian: bool,
    alignment_max: usize,
}

impl<'a> Format<'a> {
    fn of(lua: &Frame<'a>) -> Result<Self, Fault> {
        Ok(Format {
            rest: lua.text_argument(1)?,
            big_endian: cfg!(target_endian = "big"),
            alignment_max: 1,
        })
    }

    fn next_field(&mut self) -> Result<Option<Field>, Fault> {
        while let Some(&option) = self.rest.split_off_first().filter(|&&option| option != 0) {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, bytes) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_bytes()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.count(1)?),
                b's' => (Kind::ZeroTerminated, 0),
                _ => {
                    self.apply_setting(option)?;
                    continue;
                }
            };
            return Ok(Some(Field { kind, bytes }));
        }
        Ok(None)
    }

    fn apply_setting(&mut self, option: u8) -> Result<(), Fault> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.big_endian = option == b'>',
            b'!' => self.alignment_max = self.count(8)?,
            _ => {
                return Err(Fault::argument(
                    1,
                    format!("invalid format option '{}'", option as char),
                ));
            }
        }
        if !self.alignment_max.is_power_of_two() {
            return Err(Fault::message(format!(
                "alignment {} is not a power of 2",
                self.alignment_max
            )));
        }
        Ok(())
    }

    fn count(&mut self, default: usize) -> Result<usize, Fault> {
        let digits;
        (digits, self.rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        if digits.is_empty() {
            return Ok(default);
        }
        let count = digits.iter().try_fold(0i32, |count, digit| {
            count.checked_mul(10)?.checked_add((digit - b'0').into())
        });
        count.map(|count| count as usize).ok_or(Fault::message("integral size overflow"))
    }

    fn integer_bytes(&mut self) -> Result<usize, Fault> {
        match self.count(4)? {
            bytes @ ..=INTEGER_BYTES_MAX => Ok(bytes),
            bytes => Err(Fault::message(format!(
                "integral size {bytes} is larger than limit of {INTEGER_BYTES_MAX}"
            ))),
        }
    }

    fn padding_before(&self, field: &Field, offset: usize) -> usize {
        if field.bytes == 0 || field.kind == Kind::Chars {
            return 0;
        }
        let alignment = field.bytes.min(self.alignment_max);
        (alignment - (offset & (alignment - 1))) & (alignment - 1)
    }

    /// Converts between little-endian and the selected order.
    fn reorder(&self, bytes: &mut [u8]) {
        if self.big_endian {
            bytes.reverse();
        }
    }
}

fn pack(lua: &mut Frame) -> Returned {
    let mut format = Format::of(lua)?;
    let mut out = Output::default();
    let mut argument = 1;
    while let Some(field) = format.next_field()? {
        out.append(lua, &[0; INTEGER_BYTES_MAX][..format.padding_before(&field, out.0.len())])?;
        argument += Index::from(field.kind != Kind::Padding);
        match field.kind {
            Kind::Padding => out.append(lua, &[0])?,
            Kind::ZeroTerminated => {
                out.append(lua, lua.text_argument(argument)?)?;
                out.append(lua, &[0])?;
            }
            Kind::Chars => {
                let text = lua.text_argument(argument)?;
                let text = if field.bytes == 0 { Some(text) } else { text.get(..field.bytes) };
                out.append(lua, text.ok_or(Fault::argument(argument + 1, "string too short"))?)?;
            }
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let mut bytes = [0; INTEGER_BYTES_MAX];
                bytes[..8].copy_from_slice(
                    &number_bits(&field, lua.number_argument(argument)?).to_le_bytes(),
                );
                format.reorder(&mut bytes[..field.bytes]);
                out.append(lua, &bytes[..field.bytes])?;
            }
        }
    }
    lua.push_text(out.0)?;
    Ok(1)
}

fn number_bits(field: &Field, number: f64) -> u64 {
    match (field.kind, field.bytes) {
        (Kind::Float, 4) => (number as f32).to_bits().into(),
        (Kind::Float, _) => number.to_bits(),
        _ if number < 0.0 => truncate(number) as u64,
        _ => number as u64,
    }
}

fn read_number(format: &Format, field: &Field, data: &[u8]) -> f64 {
    let mut bytes = [0; INTEGER_BYTES_MAX];
    bytes[..data.len()].copy_from_slice(data);
    format.reorder(&mut bytes[..data.len()]);
    let bits = u64::from_le_bytes(*bytes.first_chunk().expect("32 bytes hold 8"));
    let unused_bits = 64 - 8 * field.bytes.clamp(1, 8);
    match (field.kind, field.bytes) {
        (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
        (Kind::Float, _) => f64::from_bits(bits),
        (Kind::Signed, _) => ((bits << unused_bits) as i64 >> unused_bits) as f64,
        _ => bits as f64,
    }
}

fn unpack(lua: &mut Frame) -> Returned {
    let mut format = Format::of(lua)?;
    let data = lua.text_argument(2)?;
    let start = lua.optional_integer_argument(3)?.unwrap_or(1);
    if start < 1 {
        return Err(Fault::argument(3, "offset must be 1 or greater"));
    }
    let mut offset = start as usize - 1;
    let too_short = || Fault::argument(2, "data string too short");
    while let Some(mut field) = format.next_field()? {
        offset += format.padding_before(&field, offset);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if field.kind == Kind::ZeroTerminated {
            field.bytes =
                memchr::memchr(0, rest).ok_or(Fault::message("unfinished string in data"))? + 1;
        } else if field.kind == Kind::Chars && field.bytes == 0 {
            field.bytes = pop_length(lua)?;
        }
        let bytes = rest.get(..field.bytes).ok_or_else(too_short)?;
        lua.reserve(2).map_err(|_| Fault::message("stack overflow (too many results)"))?;
        match field.kind {
            Kind::Padding => {}
            Kind::Chars => lua.push_text(bytes)?,
            Kind::ZeroTerminated => lua.push_text(&bytes[..bytes.len() - 1])?,
            _ => lua.push_number(read_number(&format, &field, bytes))?,
        }
        offset += field.bytes;
    }
    lua.push_number(offset as f64 + 1.0)?;
    Ok(lua.height() - lua.argument_count())
}

fn pop_length(lua: &mut Frame) -> Result<usize, Fault> {
    let previous = lua.number(TOP).filter(|_| lua.height() > lua.argument_count());
    let length = previous.ok_or(Fault::message("format 'c0' needs a previous size"))?;
    lua.pop(1);
    Ok(truncate(length) as usize)
}

fn size(lua: &mut Frame) -> Returned {
    let mut format = Format::of(lua)?;
    let mut bytes = 0;
    while let Some(field) = format.next_field()? {
        match (field.kind, field.bytes) {
            (Kind::ZeroTerminated, _) => {
                return Err(Fault::argument(1, "option 's' has no fixed size"));
            }
            (Kind::Chars, 0) => return Err(Fault::argument(1, "option 'c0' has no fixed size")),
            _ => bytes += format.padding_before(&field, bytes) + field.bytes,
        }
    }
    lua.push_number(bytes as f64)?;
    Ok(1)
}
