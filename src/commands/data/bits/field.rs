//! BITFIELD: integers of any width at any bit offset.

use super::{BIT_SET, EMPTY, parse_offset};
use crate::base::number::parse_i64;
use crate::commands::data::prelude::*;
use crate::engine::table::Access;
use crate::types::Text;

#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    bits: usize,
    signed: bool,
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

impl Field {
    fn parse(cx: &DataContext, kind: &[u8], offset: &[u8]) -> Result<Self, Error> {
        let (signed, bits) = match (kind.first(), kind.get(1..).and_then(parse_i64)) {
            (Some(b'i'), Some(bits @ 1..=64)) => (true, bits as usize),
            (Some(b'u'), Some(bits @ 1..=63)) => (false, bits as usize),
            _ => {
                return Err(Error::new(
                    "Invalid bitfield type. Use something like i16 u8. \
                     Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let offset = match offset.strip_prefix(b"#") {
            Some(index) => parse_offset(cx, index, bits)?,
            None => parse_offset(cx, offset, 1)?,
        };
        Ok(Field { offset, bits, signed })
    }

    fn end_byte(self) -> usize {
        (self.offset + self.bits).div_ceil(8)
    }

    /// Sixteen bytes from the field's first on, as one big-endian number.
    fn window(self, text: Text) -> u128 {
        let mut bytes = [0; 16];
        text.read(self.offset / 8, &mut bytes);
        u128::from_be_bytes(bytes)
    }

    /// How many bits of the window follow the field.
    fn shift(self) -> usize {
        128 - self.offset % 8 - self.bits
    }

    fn extract(self, window: u128) -> i64 {
        self.wrap((window >> self.shift()) as i128)
    }

    fn replace(self, window: u128, value: i64) -> u128 {
        let mask = ((1 << self.bits) - 1) << self.shift();
        window & !mask | (value as u128) << self.shift() & mask
    }

    fn limits(self) -> (i128, i128) {
        let min = if self.signed { -(1 << (self.bits - 1)) } else { 0 };
        (min, min + (1 << self.bits) - 1)
    }

    fn wrap(self, value: i128) -> i64 {
        let (min, _) = self.limits();
        ((value.wrapping_sub(min) & ((1 << self.bits) - 1)) + min) as i64
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let (min, max) = self.limits();
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(value.clamp(min, max) as i64),
            Overflow::Fail => (min..=max).contains(&value).then_some(value as i64),
        }
    }

    /// SET's argument as Redis sees it, which has to match for logs to replay alike. It is read as
    /// unsigned for an unsigned field, and also when it is more than 2^63 below a narrow field's top.
    fn widen(self, value: i64) -> i128 {
        let is_far_below = self.bits < 64 && self.limits().1 - i128::from(value) > i64::MAX.into();
        if !self.signed || is_far_below { (value as u64).into() } else { value.into() }
    }
}

fn parse_overflow(name: &[u8]) -> Result<Overflow, Error> {
    [("wrap", Overflow::Wrap), ("sat", Overflow::Saturate), ("fail", Overflow::Fail)]
        .into_iter()
        .find_map(|(keyword, overflow)| is(name, keyword).then_some(overflow))
        .ok_or(Error::fixed("ERR Invalid OVERFLOW type specified"))
}

fn parse_steps(cx: &DataContext, args: Args) -> Result<Vec<(Field, Action)>, Error> {
    let (mut options, mut overflow, mut steps) = (Options(&args[2..]), Overflow::Wrap, Vec::new());
    while !options.is_empty() {
        if let Some(name) = options.value("overflow") {
            overflow = parse_overflow(name)?;
        } else if let Some([kind, offset]) = options.values("get") {
            steps.push((Field::parse(cx, kind, offset)?, Action::Get));
        } else if let Some([kind, offset, value]) = options.values("set") {
            steps.push((Field::parse(cx, kind, offset)?, Action::Set(args::int(value)?, overflow)));
        } else {
            let [kind, offset, amount] = options.values("incrby").ok_or(Error::SYNTAX)?;
            steps
                .push((Field::parse(cx, kind, offset)?, Action::Add(args::int(amount)?, overflow)));
        }
    }
    Ok(steps)
}

/// The length that the string needs for the fields written, if any are.
fn written_len(steps: &[(Field, Action)]) -> Option<usize> {
    let writes = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    writes.map(|(field, _)| field.end_byte()).max()
}

/// A BITFIELD that only gets needs no permission to write.
pub fn find_key(args: Args, visit: &mut dyn FnMut(usize, Access)) {
    let mut options = Options(&args[2..]);
    while options.values::<2>("get").is_some() || options.value("overflow").is_some() {}
    visit(1, if options.is_empty() { Read } else { ReadWrite });
}

/// Even a malformed BITFIELD needs no permission to write unless it names a write.
pub fn access(args: Args) -> Option<Access> {
    (!args[2..].iter().any(|arg| is(arg, "set") || is(arg, "incrby"))).then_some(Read)
}

fn read_fields(cx: &mut DataContext, key: &[u8], steps: &[(Field, Action)]) -> CommandResult {
    let text = cx.db.text(key)?.unwrap_or(EMPTY);
    cx.reply.array(steps.len());
    steps.iter().for_each(|(field, _)| cx.reply.int(field.extract(field.window(text))));
    Ok(())
}

pub fn bitfield_ro(cx: &mut DataContext, args: Args) -> CommandResult {
    let steps = parse_steps(cx, args)?;
    match written_len(&steps) {
        Some(_) => Err(Error::new("BITFIELD_RO only supports the GET subcommand")),
        None => read_fields(cx, args[1], &steps),
    }
}

pub fn bitfield(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, steps) = (args[1], parse_steps(cx, args)?);
    let Some(len) = written_len(&steps) else { return read_fields(cx, key, &steps) };
    // The string grows even for a write that then fails on overflow.
    let added_bytes = len.saturating_sub(cx.db.text(key)?.unwrap_or(EMPTY).len());
    let grows = added_bytes > 0;
    if grows {
        cx.check_growth(added_bytes)?;
        cx.db.write_text(key, len - 1, &[0])?;
    }
    cx.reply.array(steps.len());
    let mut changes = 0;
    for (field, action) in steps {
        changes += usize::from(apply(cx, key, field, action)?);
    }
    cx.db.changed(key, BIT_SET, changes.max(grows.into()));
    Ok(())
}

/// Takes one step and writes its reply. Returns whether the field changed.
fn apply(cx: &mut DataContext, key: &[u8], field: Field, action: Action) -> Result<bool, Error> {
    let window = field.window(cx.db.text(key)?.unwrap_or(EMPTY));
    let old = field.extract(window);
    let new = match action {
        Action::Get => Some(old),
        Action::Set(value, overflow) => field.fit(field.widen(value), overflow),
        Action::Add(amount, overflow) => field.fit(i128::from(old) + i128::from(amount), overflow),
    };
    let Some(new) = new else {
        cx.reply.null();
        return Ok(false);
    };
    cx.reply.int(if matches!(action, Action::Set(..)) { old } else { new });
    if new != old {
        let (start, bytes) = (field.offset / 8, field.replace(window, new).to_be_bytes());
        cx.db.write_text(key, start, &bytes[..field.end_byte() - start])?;
    }
    Ok(new != old)
}
