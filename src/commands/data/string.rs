//! Strings and counters.

use super::expire::Deadline;
use super::prelude::*;
use crate::base::long_double::LongDouble;
use crate::base::number::format_int;
use crate::engine::table::Access;
use crate::store::keyspace::Ttl;
use crate::types::{Text, Value};

const STRING: &[C] = &[C::STRING];
const FAST_READ: &[F] = &[F::READONLY, F::FAST];
const FAST_WRITE: &[F] = &[F::WRITE, F::DENYOOM, F::FAST];
const SLOW_WRITE: &[F] = &[F::WRITE, F::DENYOOM];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("get", 2, get, FAST_READ, STRING).key(1, Read),
    Command::new("getdel", 2, getdel, &[F::WRITE, F::FAST], STRING).key(1, ReadWrite),
    Command::new("getex", -2, getex, &[F::WRITE, F::FAST], STRING).key(1, ReadWrite),
    Command::new("getset", 3, getset, FAST_WRITE, STRING).key(1, ReadWrite).long_value(2),
    Command::new("mget", -2, mget, FAST_READ, STRING).keys(1, -1, 1, Read),
    Command::new("set", -3, set, SLOW_WRITE, STRING).key(1, Write).access_by_options(set_access).long_value(2),
    Command::new("setnx", 3, msetnx, FAST_WRITE, STRING).key(1, Write).long_value(2),
    Command::new("setex", 4, |cx, args| setex(cx, args, Deadline::IN_SECONDS), SLOW_WRITE, STRING).key(1, Write).long_value(3),
    Command::new("psetex", 4, |cx, args| setex(cx, args, Deadline::IN_MS), SLOW_WRITE, STRING).key(1, Write).long_value(3),
    Command::new("mset", -3, mset, SLOW_WRITE, STRING).keys(1, -1, 2, Write),
    Command::new("msetnx", -3, msetnx, SLOW_WRITE, STRING).keys(1, -1, 2, Write),
    Command::new("msetex", -4, msetex, SLOW_WRITE, STRING).counted_pairs(1, Write),
    Command::new("delifeq", 3, delifeq, &[F::WRITE, F::FAST], STRING).key(1, Write),
    Command::new("append", 3, append, FAST_WRITE, STRING).key(1, Write),
    Command::new("strlen", 2, strlen, FAST_READ, STRING).key(1, Inspect),
    Command::new("getrange", 4, getrange, &[F::READONLY], STRING).key(1, Read),
    Command::new("substr", 4, getrange, &[F::READONLY], STRING).key(1, Read),
    Command::new("setrange", 4, setrange, SLOW_WRITE, STRING).key(1, Write),
    Command::new("incr", 2, |cx, args| add(cx, args[1], 1), FAST_WRITE, STRING).key(1, ReadWrite),
    Command::new("decr", 2, |cx, args| add(cx, args[1], -1), FAST_WRITE, STRING).key(1, ReadWrite),
    Command::new("incrby", 3, |cx, args| add(cx, args[1], args::int(args[2])?), FAST_WRITE, STRING).key(1, ReadWrite),
    Command::new("decrby", 3, decrby, FAST_WRITE, STRING).key(1, ReadWrite),
    Command::new("incrbyfloat", 3, incrbyfloat, FAST_WRITE, STRING).key(1, ReadWrite),
    Command::new("lcs", -3, super::lcs::lcs, &[F::READONLY], STRING).keys(1, 2, 1, Read),
];

/// Replies with the string at `key`, and returns whether there was one.
#[inline]
fn reply_with_value(cx: &mut DataContext, key: &[u8]) -> Result<bool, Error> {
    let text = cx.db.text(key)?;
    match text {
        Some(text) => cx.reply.text(text),
        None => cx.reply.null(),
    }
    Ok(text.is_some())
}

fn get(cx: &mut DataContext, args: Args) -> CommandResult {
    reply_with_value(cx, args[1]).map(drop)
}

fn getdel(cx: &mut DataContext, args: Args) -> CommandResult {
    if reply_with_value(cx, args[1])? {
        cx.db.delete(args[1]);
        cx.log(&[b"DEL", args[1]]);
    }
    Ok(())
}

/// Whether `key` holds exactly this string.
fn holds(cx: &mut DataContext, key: &[u8], mut expected: &[u8]) -> Result<bool, Error> {
    let text = cx.db.text(key)?.filter(|text| text.len() == expected.len());
    let is_next = |piece: &[u8]| expected.split_off(..piece.len()) == Some(piece);
    Ok(text.is_some_and(|text| text.range(0..text.len()).all(is_next)))
}

fn delifeq(cx: &mut DataContext, args: Args) -> CommandResult {
    let is_equal = holds(cx, args[1], args[2])?;
    if is_equal {
        cx.db.delete(args[1]);
        cx.log(&[b"DEL", args[1]]);
    }
    cx.reply.flag(is_equal);
    Ok(())
}

fn getset(cx: &mut DataContext, args: Args) -> CommandResult {
    reply_with_value(cx, args[1])?;
    if !cx.has_long_value() {
        cx.log(&[b"SET", args[1], args[2]]);
    }
    store(cx, args[1], args[2], Ttl::Clear);
    Ok(())
}

fn mget(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.array(args.len() - 1);
    for key in &args[1..] {
        if reply_with_value(cx, key).is_err() {
            cx.reply.null();
        }
    }
    Ok(())
}

/// The commands that share [`SetOptions`].
#[derive(Clone, Copy, PartialEq)]
enum Taker {
    Set,
    Msetex,
    Getex,
}

#[derive(Clone, Copy, Default)]
enum Condition<'a> {
    #[default]
    Always,
    Absent,
    Present,
    Equal(&'a [u8]),
}

impl Condition<'_> {
    #[inline]
    fn is_met(self, cx: &mut DataContext, key: &[u8]) -> Result<bool, Error> {
        match self {
            Condition::Always => Ok(true),
            Condition::Absent => Ok(!cx.db.exists(key)),
            Condition::Present => Ok(cx.db.exists(key)),
            Condition::Equal(expected) => holds(cx, key, expected),
        }
    }
}

#[derive(Default)]
struct SetOptions<'a> {
    condition: Condition<'a>,
    get: bool,
    /// PERSIST for GETEX, KEEPTTL for the others.
    has_ttl_word: bool,
    deadline: Option<(Deadline, &'a [u8])>,
}

impl<'a> SetOptions<'a> {
    fn parse(args: Args<'a>, taker: Taker) -> Result<Self, Error> {
        use Condition::{Absent, Always, Equal, Present};
        let (mut options, mut parsed) = (Options(args), SetOptions::default());
        let (stores, is_set) = (taker != Taker::Getex, taker == Taker::Set);
        while !options.is_empty() {
            if stores && matches!(parsed.condition, Always | Absent) && options.flag("nx") {
                parsed.condition = Absent;
            } else if stores && matches!(parsed.condition, Always | Present) && options.flag("xx") {
                parsed.condition = Present;
            } else if is_set && options.flag("get") {
                parsed.get = true;
            } else if is_set
                && matches!(parsed.condition, Always)
                && let Some(expected) = options.value("ifeq")
            {
                parsed.condition = Equal(expected);
            } else if parsed.deadline.is_none()
                && options.flag(if stores { "keepttl" } else { "persist" })
            {
                parsed.has_ttl_word = true;
            } else {
                let mut forms = Deadline::OPTIONS.into_iter();
                let (form, time) = forms
                    .find_map(|(word, form)| Some((form, options.value(word)?)))
                    .ok_or(Error::SYNTAX)?;
                if parsed.has_ttl_word
                    || parsed.deadline.is_some_and(|(earlier, _)| earlier != form)
                {
                    return Err(Error::SYNTAX);
                }
                parsed.deadline = Some((form, time));
            }
        }
        Ok(parsed)
    }

    fn expiry_ms(&self, cx: &DataContext, command: &[u8]) -> Result<Option<i64>, Error> {
        self.deadline
            .map(|(form, time)| form.parse_positive(time, cx.db.now_ms, command))
            .transpose()
    }

    fn ttl(&self, cx: &DataContext, command: &[u8]) -> Result<Ttl, Error> {
        let otherwise = if self.has_ttl_word { Ttl::Keep } else { Ttl::Clear };
        Ok(self.expiry_ms(cx, command)?.map_or(otherwise, Ttl::At))
    }
}

/// Stores a string. One with an expiry time is logged with that time, whatever form it came in.
#[inline]
fn store(cx: &mut DataContext, key: &[u8], value: &[u8], ttl: Ttl) {
    if cx.has_long_value() {
        return store_long(cx, key, ttl);
    }
    cx.db.set_text(key, value, ttl);
    cx.db.changed(key, Event::string("set"), 1);
    if let Ttl::At(at_ms) = ttl {
        cx.db.notify(key, Event::generic("expire"));
        cx.log(&[b"SET", key, value, b"PXAT", &format_int(at_ms)]);
    }
}

/// As [`store`], for a command that Redis does not know. It is logged as a plain SET.
fn store_as_set(cx: &mut DataContext, key: &[u8], value: &[u8], ttl: Ttl) {
    let logs_itself = cx.has_long_value();
    store(cx, key, value, ttl);
    match ttl {
        Ttl::Clear if !logs_itself => cx.log(&[b"SET", key, value]),
        Ttl::Keep if !logs_itself => cx.log(&[b"SET", key, value, b"KEEPTTL"]),
        _ => {}
    }
}

/// As [`store`], for the value that was taken aside while it arrived.
#[cold]
fn store_long(cx: &mut DataContext, key: &[u8], ttl: Ttl) {
    let Some(rope) = cx.take_long_value() else { return };
    let current_ms = cx.db.inspect(key).and_then(|entry| entry.expiry_ms());
    let expiry_ms = match ttl {
        Ttl::Clear => None,
        Ttl::Keep => current_ms,
        Ttl::At(at_ms) => Some(at_ms),
    };
    let time = format_int(expiry_ms.unwrap_or(0));
    let options: &[&[u8]] = if expiry_ms.is_some() { &[b"PXAT", &time] } else { &[] };
    cx.db.log_around(&[b"SET", key], Text::Chunked(&rope), options);
    cx.db.put(key, Value::Text(rope));
    if expiry_ms.is_some() {
        cx.db.set_expiry_ms(key, expiry_ms);
    }
    cx.db.changed(key, Event::string("set"), 1);
    if let Ttl::At(_) = ttl {
        cx.db.notify(key, Event::generic("expire"));
    }
}

fn set(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, value) = (args[1], args[2]);
    if args.len() == 3 {
        store(cx, key, value, Ttl::Clear);
        cx.reply.ok();
        return Ok(());
    }
    let options = SetOptions::parse(&args[3..], Taker::Set)?;
    let ttl = options.ttl(cx, args[0])?;
    if options.get {
        reply_with_value(cx, key)?;
    }
    let stores = options.condition.is_met(cx, key)?;
    match options.condition {
        _ if !stores => {}
        Condition::Equal(_) => store_as_set(cx, key, value, ttl),
        _ => store(cx, key, value, ttl),
    }
    match (options.get, stores) {
        (true, _) => {}
        (false, true) => cx.reply.ok(),
        (false, false) => cx.reply.null(),
    }
    Ok(())
}

fn setex(cx: &mut DataContext, args: Args, form: Deadline) -> CommandResult {
    store(cx, args[1], args[3], Ttl::At(form.parse_positive(args[2], cx.db.now_ms, args[0])?));
    cx.reply.ok();
    Ok(())
}

fn getex(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, options) = (args[1], SetOptions::parse(&args[2..], Taker::Getex)?);
    if !reply_with_value(cx, key)? {
        return Ok(());
    }
    if let Some(at_ms) = options.expiry_ms(cx, args[0])? {
        super::expire::expire_at(cx, key, at_ms);
    } else if options.has_ttl_word && super::expire::remove_expiry(cx, key) {
        cx.log(&[b"PERSIST", key]);
    }
    Ok(())
}

fn pairs<'a>(args: Args<'a>, command: &str) -> Result<&'a [[&'a [u8]; 2]], Error> {
    match args[1..].as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Error::arity(command)),
    }
}

fn mset(cx: &mut DataContext, args: Args) -> CommandResult {
    pairs(args, "mset")?.iter().for_each(|[key, value]| store(cx, key, value, Ttl::Clear));
    cx.reply.ok();
    Ok(())
}

fn msetnx(cx: &mut DataContext, args: Args) -> CommandResult {
    let pairs = pairs(args, "msetnx")?;
    let all_new = !pairs.iter().any(|[key, _]| cx.db.exists(key));
    if all_new {
        pairs.iter().for_each(|[key, value]| store(cx, key, value, Ttl::Clear));
    }
    cx.reply.flag(all_new);
    Ok(())
}

fn msetex(cx: &mut DataContext, args: Args) -> CommandResult {
    let bad_count = "invalid numkeys value or out of range";
    let count = args::int_in_or(args[1], 1..=i32::MAX.into(), bad_count)? as usize;
    let (pairs, options) = args[2..].split_at_checked(2 * count).ok_or(Error::SYNTAX)?;
    let (pairs, options) = (pairs.as_chunks().0, SetOptions::parse(options, Taker::Msetex)?);
    let ttl = options.ttl(cx, args[0])?;
    let stores = pairs.iter().all(|[key, _]| options.condition.is_met(cx, key) == Ok(true));
    if stores {
        pairs.iter().for_each(|[key, value]| store_as_set(cx, key, value, ttl));
    }
    cx.reply.flag(stores);
    Ok(())
}

fn length(cx: &mut DataContext, key: &[u8]) -> Result<usize, Error> {
    Ok(cx.db.text(key)?.map_or(0, Text::len))
}

fn strlen(cx: &mut DataContext, args: Args) -> CommandResult {
    let len = length(cx, args[1])?;
    cx.reply.count(len);
    Ok(())
}

fn write_at(
    cx: &mut DataContext,
    key: &[u8],
    offset: usize,
    bytes: &[u8],
    event: &'static str,
) -> CommandResult {
    // A log may come from a server with a higher limit, but no file holds a longer string than this.
    let len_max = if cx.must_obey() {
        cx.config.proto_max_bulk_len.max(u32::MAX as usize)
    } else {
        cx.config.proto_max_bulk_len
    };
    if offset.saturating_add(bytes.len()) > len_max {
        return Err(Error::STRING_TOO_LONG);
    }
    cx.reply.count(cx.db.write_text(key, offset, bytes)?);
    cx.db.changed(key, Event::string(event), 1);
    Ok(())
}

fn append(cx: &mut DataContext, args: Args) -> CommandResult {
    let end = length(cx, args[1])?;
    write_at(cx, args[1], end, args[2], "append")
}

fn setrange(cx: &mut DataContext, args: Args) -> CommandResult {
    let offset =
        usize::try_from(args::int(args[2])?).map_err(|_| Error::new("offset is out of range"))?;
    let len = length(cx, args[1])?;
    if args[3].is_empty() {
        cx.reply.count(len);
        return Ok(());
    }
    if offset <= cx.config.proto_max_bulk_len {
        cx.check_growth(offset.saturating_sub(len))?;
    }
    write_at(cx, args[1], offset, args[3], "setrange")
}

fn getrange(cx: &mut DataContext, args: Args) -> CommandResult {
    let (start, end) = (args::int(args[2])?, args::int(args[3])?);
    let text = cx.db.text(args[1])?.unwrap_or(Text::Flat(b""));
    let resolve = |index: i64| {
        if index < 0 { text.len().saturating_add_signed(index as isize) } else { index as usize }
    };
    let is_reversed = start < 0 && end < 0 && start > end;
    let range = if is_reversed { 0..0 } else { resolve(start)..text.len().min(resolve(end) + 1) };
    cx.reply.bulk_from_pieces(range.len(), text.range(range));
    Ok(())
}

/// The text of a stored number. A rope is far too long to be one.
fn stored_number<'a>(cx: &'a mut DataContext, key: &[u8]) -> Result<&'a [u8], Error> {
    Ok(match cx.db.text(key)? {
        None => b"0",
        Some(Text::Flat(bytes)) => bytes,
        Some(Text::Chunked(_)) => b"",
    })
}

fn add(cx: &mut DataContext, key: &[u8], amount: i64) -> CommandResult {
    let sum = args::int(stored_number(cx, key)?)?.checked_add(amount).ok_or(Error::OVERFLOW)?;
    cx.db.set_text(key, &format_int(sum), Ttl::Keep);
    cx.db.changed(key, Event::string("incrby"), 1);
    cx.reply.int(sum);
    Ok(())
}

fn decrby(cx: &mut DataContext, args: Args) -> CommandResult {
    let amount =
        args::int(args[2])?.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?;
    add(cx, args[1], amount)
}

fn incrbyfloat(cx: &mut DataContext, args: Args) -> CommandResult {
    let key = args[1];
    let value = LongDouble::parse(stored_number(cx, key)?).ok_or(Error::NOT_FLOAT)?;
    let amount = LongDouble::parse(args[2]).ok_or(Error::NOT_FLOAT)?;
    let sum = value.checked_add(amount).ok_or(Error::NOT_FINITE)?.format();
    cx.db.set_text(key, &sum, Ttl::Keep);
    cx.db.changed(key, Event::string("incrbyfloat"), 1);
    cx.log(&[b"SET", key, &sum, b"KEEPTTL"]);
    cx.reply.bulk(sum);
    Ok(())
}

/// With GET, SET reveals what it replaces.
fn set_access(args: Args) -> Option<Access> {
    args[3..].iter().any(|arg| is(arg, "get")).then_some(ReadWrite)
}
