//! Expiry times of hash fields, and the other commands with a FIELDS clause, as in Redis 8.2.
//! HSETEX also takes Valkey's NX and XX.
//!
//! All are logged as HSET, HDEL, HPERSIST and HPEXPIREAT, so a log without field TTLs stays
//! readable by Redis 7.0.

use crate::base::number::format_int;
use crate::codec::resp::Reply;
use crate::commands::data::expire::{Deadline, invalid_time};
use crate::commands::data::prelude::*;
use crate::types::{Edit, Element, Hash};

/// The latest time that a client can set, as in Redis. Other servers' logs may hold later ones.
const CLIENT_EXPIRY_MS_MAX: i64 = (1 << 46) - 1;
const BAD_COUNT: &str = "Number of fields must be a positive integer";

const NO_FIELD: i64 = -2;
const NO_TTL: i64 = -1;
const CONDITION_UNMET: i64 = 0;
const DONE: i64 = 1;
const DELETED: i64 = 2;

/// What a command does to a field.
#[derive(Clone, Copy)]
enum Change {
    Persist,
    ExpireAt(i64),
    Delete,
}

impl Change {
    /// Reads a time, which deletes if it has passed.
    fn parse(cx: &DataContext, name: &[u8], form: Deadline, time: &[u8]) -> Result<Change, Error> {
        let time = args::int(time)?;
        if time < 0 {
            return Err(Error::fixed("ERR invalid expire time, must be >= 0"));
        }
        let is_allowed = |at_ms: &i64| *at_ms <= CLIENT_EXPIRY_MS_MAX || cx.must_obey();
        let at_ms = form.resolve(time, cx.db.now_ms).filter(is_allowed);
        let at_ms = at_ms.ok_or_else(|| invalid_time(name))?;
        Ok(if cx.db.is_past(at_ms) { Change::Delete } else { Change::ExpireAt(at_ms) })
    }

    /// Applies to a field that exists. False if it changes nothing.
    fn apply(self, hash: &mut Edit<Hash>, field: &[u8]) -> bool {
        match self {
            Change::Persist if hash.read().expiry_ms(field).is_none() => return false,
            Change::Persist => hash.set_expiry_ms(field, None),
            Change::ExpireAt(at_ms) => hash.set_expiry_ms(field, Some(at_ms)),
            Change::Delete => return hash.remove(field),
        }
        true
    }

    /// Declares and logs that this was applied to `fields`.
    fn record(self, cx: &mut DataContext, key: &[u8], fields: Args) {
        if fields.is_empty() {
            return;
        }
        let event = match self {
            Change::Persist => {
                let count = format_int(fields.len());
                cx.log(&[&[b"HPERSIST", key, b"FIELDS", &count], fields].concat());
                "hpersist"
            }
            Change::ExpireAt(at_ms) => {
                log_expiry(cx, key, at_ms, fields);
                "hexpire"
            }
            Change::Delete => {
                cx.log(&[&[b"HDEL", key], fields].concat());
                "hdel"
            }
        };
        cx.db.changed(key, Event::hash(event), fields.len());
    }
}

pub fn log_expiry(cx: &mut DataContext, key: &[u8], at_ms: i64, fields: Args) {
    let (at_ms, count) = (format_int(at_ms), format_int(fields.len()));
    cx.log(&[&[b"HPEXPIREAT", key, &at_ms, b"FIELDS", &count], fields].concat());
}

/// Reads `FIELDS count field...`.
fn parse_fields<'a>(clause: Args<'a>, bad_count: &str) -> Result<Args<'a>, Error> {
    let mut options = Options(clause);
    let missing = "ERR Mandatory argument FIELDS is missing or not at the right position";
    let count = options.value("fields").ok_or(Error::fixed(missing))?;
    if args::int_in_or(count, 1..=i64::MAX, bad_count)? as usize != options.0.len() {
        return Err(Error::new("The `numfields` parameter must match the number of arguments"));
    }
    Ok(options.0)
}

/// Replies with an array of one element for each field, and applies `change` to some of them.
/// `answer` gets the field's value and expiry time, writes its element and says whether to apply.
fn change_each(
    cx: &mut DataContext,
    key: &[u8],
    fields: Args,
    change: Change,
    answer: impl Fn(&mut Reply, Option<(Element, Option<i64>)>) -> bool,
) -> CommandResult {
    cx.db.expire_named_fields(key, fields.iter().copied());
    let (mut hash, mut changed) = (cx.db.get_mut::<Hash>(key)?, Vec::new());
    cx.reply.array(fields.len());
    for &field in fields {
        let found = hash
            .as_ref()
            .map(Edit::read)
            .and_then(|hash| Some((hash.get(field)?, hash.expiry_ms(field))));
        if answer(cx.reply, found) && hash.as_mut().is_some_and(|hash| change.apply(hash, field)) {
            changed.push(field);
        }
    }
    change.record(cx, key, &changed);
    Ok(())
}

fn answer_with_value(reply: &mut Reply, found: Option<(Element, Option<i64>)>) -> bool {
    reply.optional_bulk(found.map(|(value, _)| value));
    found.is_some()
}

pub fn hexpire(cx: &mut DataContext, args: Args, form: Deadline) -> CommandResult {
    cx.db.get::<Hash>(args[1])?;
    let change = Change::parse(cx, args[0], form, args[2])?;
    let condition = ["nx", "xx", "gt", "lt"].into_iter().find(|word| is(args[3], word));
    let clause = &args[3 + usize::from(condition.is_some())..];
    let fields = parse_fields(clause, "Parameter `numFields` should be greater than 0")?;
    // A time that has passed is before that of every field still here.
    let (at_ms, success) = match change {
        Change::ExpireAt(at_ms) => (at_ms, DONE),
        _ => (i64::MIN, DELETED),
    };
    change_each(cx, args[1], fields, change, |reply, found| {
        let applies = found.map(|(_, current_ms)| match condition {
            Some("nx") => current_ms.is_none(),
            Some("xx") => current_ms.is_some(),
            Some("gt") => current_ms.is_some_and(|current_ms| at_ms > current_ms),
            Some(_) => current_ms.is_none_or(|current_ms| at_ms < current_ms),
            None => true,
        });
        reply.int(applies.map_or(NO_FIELD, |yes| if yes { success } else { CONDITION_UNMET }));
        applies == Some(true)
    })
}

pub fn httl(cx: &mut DataContext, args: Args, form: Deadline) -> CommandResult {
    let origin_ms = if form.is_relative { cx.db.now_ms } else { 0 };
    let hash = cx.db.unexpired_fields(args[1])?;
    let fields = parse_fields(&args[2..], BAD_COUNT)?;
    cx.reply.array(fields.len());
    for field in fields {
        let holder = hash.filter(|hash| hash.get(field).is_some());
        cx.reply.int(match holder.map(|hash| hash.expiry_ms(field)) {
            None => NO_FIELD,
            Some(None) => NO_TTL,
            Some(Some(at_ms)) => ((at_ms - origin_ms).max(0) + form.unit_ms - 1) / form.unit_ms,
        });
    }
    Ok(())
}

pub fn hpersist(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.db.get::<Hash>(args[1])?;
    let fields = parse_fields(&args[2..], BAD_COUNT)?;
    change_each(cx, args[1], fields, Change::Persist, |reply, found| {
        reply.int(found.map_or(NO_FIELD, |(_, expiry_ms)| expiry_ms.map_or(NO_TTL, |_| DONE)));
        found.is_some()
    })
}

pub fn hgetdel(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.db.get::<Hash>(args[1])?;
    let fields = parse_fields(&args[2..], BAD_COUNT)?;
    change_each(cx, args[1], fields, Change::Delete, answer_with_value)
}

fn time_option(word: &[u8]) -> Option<Deadline> {
    Deadline::OPTIONS.into_iter().find(|(name, _)| is(word, name)).map(|(_, form)| form)
}

pub fn hgetex(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.db.get::<Hash>(args[1])?;
    let (change, clause) = match time_option(args[2]) {
        Some(_) if args.len() < 6 => return Err(Error::arity("hgetex")),
        Some(form) => (Change::parse(cx, args[0], form, args[3])?, &args[4..]),
        None if is(args[2], "persist") => (Change::Persist, &args[3..]),
        None => return super::reply_with_values(cx, args[1], parse_fields(&args[2..], BAD_COUNT)?),
    };
    change_each(cx, args[1], parse_fields(clause, BAD_COUNT)?, change, answer_with_value)
}

#[derive(Default)]
struct SetOptions<'a> {
    /// Whether the key must exist, or may not.
    key_must_exist: Option<bool>,
    /// Whether all the fields must exist, or none may.
    must_exist: Option<bool>,
    keep_ttl: bool,
    expiry: Option<Change>,
    pairs: &'a [[&'a [u8]; 2]],
}

impl<'a> SetOptions<'a> {
    fn parse(cx: &DataContext, mut rest: Args<'a>) -> Result<Self, Error> {
        let mut options = SetOptions::default();
        while let Some(word) = rest.split_off_first() {
            let form = time_option(word);
            if is(word, "fields") {
                let [count, pairs @ ..] = rest else { break };
                if pairs.len() < 2 {
                    break;
                }
                let count =
                    args::int_in_or(count, 1..=i32::MAX.into(), "invalid number of fields")?;
                if pairs.len() == 2 * count as usize {
                    return Ok(SetOptions { pairs: pairs.as_chunks().0, ..options });
                }
                break;
            } else if is(word, "fnx") || is(word, "fxx") {
                if options.must_exist.replace(is(word, "fxx")).is_some() {
                    return Err(Error::new("Only one of FXX or FNX arguments can be specified"));
                }
            } else if is(word, "nx") || is(word, "xx") {
                let must_exist = is(word, "xx");
                if options.key_must_exist.replace(must_exist) == Some(!must_exist) {
                    return Err(Error::SYNTAX);
                }
            } else if form.is_none() && !is(word, "keepttl") {
                let shown = &word[..memchr::memchr(0, word).unwrap_or(word.len())];
                return Err(Error::from_parts(&[b"ERR unknown argument: ", shown]));
            } else if options.keep_ttl || options.expiry.is_some() {
                let text = "Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified";
                return Err(Error::new(text));
            } else if let Some(form) = form {
                let time =
                    rest.split_off_first().ok_or_else(|| Error::new("missing expire time"))?;
                options.expiry = Some(Change::parse(cx, b"hsetex", form, time)?);
            } else {
                options.keep_ttl = true;
            }
        }
        Err(Error::arity("hsetex"))
    }
}

pub fn hsetex(cx: &mut DataContext, args: Args) -> CommandResult {
    let SetOptions { key_must_exist, must_exist, keep_ttl, expiry, pairs } =
        SetOptions::parse(cx, &args[2..])?;
    let (key, fields) = (args[1], pairs.iter().map(|[field, _]| *field).collect::<Vec<_>>());
    cx.db.expire_named_fields(key, fields.iter().copied());
    let key_qualifies = key_must_exist.is_none_or(|must| cx.db.exists(key) == must);
    let mut hash = cx.db.get_or_create::<Hash>(key)?;
    let allowed = key_qualifies
        && must_exist
            .is_none_or(|must| fields.iter().all(|field| hash.read().get(field).is_some() == must));
    cx.reply.flag(allowed);
    if !allowed {
        return Ok(());
    }
    let mut kept = Vec::new();
    for &[field, value] in pairs {
        if keep_ttl {
            hash.insert_keeping_ttl(field, value);
            kept.extend(hash.read().expiry_ms(field).map(|at_ms| (field, at_ms)));
        } else {
            hash.insert(field, value);
        }
    }
    cx.db.changed(key, Event::hash("hset"), pairs.len());
    cx.log(&[&[b"HSET", key], pairs.as_flattened()].concat());
    kept.into_iter().for_each(|(field, at_ms)| log_expiry(cx, key, at_ms, &[field]));
    if let Some(change) = expiry {
        let mut hash = cx.db.get_or_create::<Hash>(key)?;
        let changed: Vec<_> =
            fields.into_iter().filter(|name| change.apply(&mut hash, name)).collect();
        change.record(cx, key, &changed);
    }
    Ok(())
}
