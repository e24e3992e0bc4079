//! Strings as arrays of bits.

mod field;
mod scan;

use std::ops::RangeInclusive;

use self::scan::Operator;
use super::prelude::*;
use crate::base::number::parse_i64;
use crate::types::{Text, Value, ValueRef};

const BITMAP: &[C] = &[C::BITMAP];
const GROWS: &[F] = &[F::WRITE, F::DENYOOM];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("setbit", 4, setbit, GROWS, BITMAP).key(1, ReadWrite),
    Command::new("getbit", 3, getbit, &[F::READONLY, F::FAST], BITMAP).key(1, Read),
    Command::new("bitcount", -2, bitcount, &[F::READONLY], BITMAP).key(1, Read),
    Command::new("bitpos", -3, bitpos, &[F::READONLY], BITMAP).key(1, Read),
    Command::new("bitop", -4, bitop, GROWS, BITMAP).key(2, Write).keys(3, -1, 1, Read),
    Command::new("bitfield", -2, field::bitfield, GROWS, BITMAP).found_keys(field::find_key).access_by_options(field::access),
    Command::new("bitfield_ro", -2, field::bitfield_ro, &[F::READONLY, F::FAST], BITMAP).key(1, Read),
];

const BIT_SET: Event = Event::string("setbit");
const EMPTY: Text = Text::Flat(b"");

/// A bit offset given as `arg` times `unit_bits`, within the longest string allowed.
fn parse_offset(cx: &DataContext, arg: &[u8], unit_bits: usize) -> Result<usize, Error> {
    // A log may come from a server with a higher limit.
    let floor_bytes = if cx.must_obey() { u32::MAX as usize } else { 0 };
    parse_i64(arg)
        .and_then(|units| usize::try_from(units).ok()?.checked_mul(unit_bits))
        .filter(|offset| offset / 8 < cx.config.proto_max_bulk_len.max(floor_bytes))
        .ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

fn setbit(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, offset) = (args[1], parse_offset(cx, args[2], 1)?);
    let on = args::int_in_or(args[3], 0..=1, "bit is not an integer or out of range")? == 1;
    let text = cx.db.text(key)?.unwrap_or(EMPTY);
    let (old, mask) = (scan::byte_at(text, offset / 8), 0x80 >> (offset % 8));
    let new = if on { old | mask } else { old & !mask };
    if new != old || offset / 8 >= text.len() {
        let len = text.len();
        cx.check_growth((offset / 8).saturating_sub(len))?;
        cx.db.write_text(key, offset / 8, &[new])?;
        cx.db.changed(key, BIT_SET, 1);
    }
    cx.reply.flag(old & mask != 0);
    Ok(())
}

fn getbit(cx: &mut DataContext, args: Args) -> CommandResult {
    let offset = parse_offset(cx, args[2], 1)?;
    let byte = scan::byte_at(cx.db.text(args[1])?.unwrap_or(EMPTY), offset / 8);
    cx.reply.flag(byte & 0x80 >> (offset % 8) != 0);
    Ok(())
}

fn parse_unit_bits(arg: Option<&&[u8]>) -> Result<usize, Error> {
    match arg {
        Some(unit) if is(unit, "bit") => Ok(1),
        Some(unit) if !is(unit, "byte") => Err(Error::SYNTAX),
        _ => Ok(8),
    }
}

/// The string's bits between two indices, which count from its end if negative.
fn bit_range(text: Text, first: i64, last: i64, unit_bits: usize) -> Option<RangeInclusive<usize>> {
    let units = text.len() * 8 / unit_bits;
    let resolve = |index: i64| {
        usize::try_from(index).unwrap_or_else(|_| units.saturating_add_signed(index as isize))
    };
    let (first, end) = (resolve(first), units.min(resolve(last) + 1));
    (first < end).then(|| first * unit_bits..=end * unit_bits - 1)
}

/// `[first [last [BYTE|BIT]]]`
struct Span {
    first: i64,
    last: Option<i64>,
    unit_bits: usize,
}

impl Span {
    fn parse(args: Args) -> Result<Span, Error> {
        if args.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let first = args.first().map_or(Ok(0), |arg| args::int(arg))?;
        let unit_bits = parse_unit_bits(args.get(2))?;
        let last = args.get(1).map(|arg| args::int(arg)).transpose()?;
        Ok(Span { first, last, unit_bits })
    }

    fn bits(&self, text: Text) -> Option<RangeInclusive<usize>> {
        bit_range(text, self.first, self.last.unwrap_or(-1), self.unit_bits)
    }
}

fn bitcount(cx: &mut DataContext, args: Args) -> CommandResult {
    // Unlike BITPOS, it finds fault with the last index before the unit.
    if let [_, _, _, last, _] = args {
        args::int(last)?;
    }
    let span = Span::parse(&args[2..])?;
    let text = cx.db.text(args[1])?.unwrap_or(EMPTY);
    let is_reversed = span.first < 0 && span.last.is_some_and(|last| span.first > last);
    let bits = span.bits(text).filter(|_| !is_reversed);
    cx.reply.count(bits.map_or(0, |bits| scan::count_ones(text, bits)));
    Ok(())
}

fn bitpos(cx: &mut DataContext, args: Args) -> CommandResult {
    let wanted = match args::int(args[2])? {
        bit @ 0..=1 => bit == 1,
        _ => return Err(Error::new("The bit argument must be 1 or 0.")),
    };
    let span = Span::parse(&args[3..])?;
    let found = match cx.db.text(args[1])? {
        Some(text) => span.bits(text).and_then(|bits| {
            // With no end given, the string counts as followed by zeros.
            let padding = (!wanted && span.last.is_none()).then_some(text.len() * 8);
            scan::find(text, bits, wanted).or(padding)
        }),
        None => (!wanted).then_some(0),
    };
    cx.reply.int(found.map_or(-1, |offset| offset as i64));
    Ok(())
}

fn parse_operator(name: &[u8], source_count: usize) -> Result<Operator, Error> {
    use Operator::*;
    let (name, operator) = [
        ("AND", And),
        ("OR", Or),
        ("XOR", Xor),
        ("NOT", Not),
        ("DIFF", Diff),
        ("DIFF1", Diff1),
        ("ANDOR", AndOr),
        ("ONE", One),
    ]
    .into_iter()
    .find(|(keyword, _)| is(name, keyword))
    .ok_or(Error::SYNTAX)?;
    let needed = match (operator, source_count) {
        (Not, 2..) => "a single source key",
        (Diff | Diff1 | AndOr, 1) => "at least two source keys",
        _ => return Ok(operator),
    };
    Err(Error::new(format!("BITOP {name} must be called with {needed}.")))
}

fn bitop(cx: &mut DataContext, args: Args) -> CommandResult {
    let (target, keys) = (args[2], &args[3..]);
    let operator = parse_operator(args[1], keys.len())?;
    keys.iter().try_for_each(|key| cx.db.text(key).map(drop))?;
    let source = |key: &&[u8]| match cx.db.peek(key) {
        Some(ValueRef::Text(text)) => text,
        _ => EMPTY,
    };
    let sources: Vec<_> = keys.iter().map(source).collect();
    let result = scan::combine(operator, &sources);
    cx.reply.count(result.len());
    if result.is_empty() {
        if cx.db.delete(target) {
            cx.log(&[b"DEL", target]);
        }
        return Ok(());
    }
    // Redis 7.0, which has to be able to read the log, knows only the first four operators.
    if !matches!(operator, Operator::And | Operator::Or | Operator::Xor | Operator::Not) {
        cx.log(&[b"SET", target, &Text::Chunked(&result).contiguous()]);
    }
    cx.db.put(target, Value::Text(result));
    cx.db.changed(target, Event::string("set"), 1);
    Ok(())
}
