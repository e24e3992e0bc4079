//! The hash commands.

mod ttl;

use super::expire::Deadline;
use super::prelude::*;
use super::scan::{self, Scan};
use super::set::sample::Sample;
use crate::base::long_double::LongDouble;
use crate::base::number::{format_int, parse_i64};
use crate::types::{Element, Hash, Unexpired};

const HASH: &[C] = &[C::HASH];
const FAST_READ: &[F] = &[F::READONLY, F::FAST];
const SLOW_READ: &[F] = &[F::READONLY];
const GROWS: &[F] = &[F::WRITE, F::DENYOOM, F::FAST];
const WRITES: &[F] = &[F::WRITE, F::FAST];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("hset", -4, hset, GROWS, HASH).key(1, Write).members(2, 2),
    Command::new("hmset", -4, hmset, GROWS, HASH).key(1, Write).members(2, 2),
    Command::new("hsetnx", 4, hsetnx, GROWS, HASH).key(1, Write).members(2, 2),
    Command::new("hdel", -3, hdel, WRITES, HASH).key(1, Write).members(2, 1),
    Command::new("hincrby", 4, hincrby, GROWS, HASH).key(1, ReadWrite).members(2, 2),
    Command::new("hincrbyfloat", 4, hincrbyfloat, GROWS, HASH).key(1, ReadWrite).members(2, 2),
    Command::new("hget", 3, hget, FAST_READ, HASH).key(1, Read).members(2, 1),
    Command::new("hmget", -3, |cx, args| reply_with_values(cx, args[1], &args[2..]), FAST_READ, HASH).key(1, Read).members(2, 1),
    Command::new("hexists", 3, hexists, FAST_READ, HASH).key(1, Inspect).members(2, 1),
    Command::new("hstrlen", 3, hstrlen, FAST_READ, HASH).key(1, Inspect).members(2, 1),
    Command::new("hlen", 2, hlen, FAST_READ, HASH).key(1, Inspect),
    Command::new("hkeys", 2, |cx, args| list(cx, args, |(field, _)| field), SLOW_READ, HASH).key(1, Read),
    Command::new("hvals", 2, |cx, args| list(cx, args, |(_, value)| value), SLOW_READ, HASH).key(1, Read),
    Command::new("hgetall", 2, hgetall, SLOW_READ, HASH).key(1, Read),
    Command::new("hrandfield", -2, hrandfield, SLOW_READ, HASH).key(1, Read),
    Command::new("hscan", -3, hscan, SLOW_READ, HASH).key(1, Read),
    Command::new("hexpire", -6, |cx, args| ttl::hexpire(cx, args, Deadline::IN_SECONDS), WRITES, HASH).key(1, Write),
    Command::new("hpexpire", -6, |cx, args| ttl::hexpire(cx, args, Deadline::IN_MS), WRITES, HASH).key(1, Write),
    Command::new("hexpireat", -6, |cx, args| ttl::hexpire(cx, args, Deadline::AT_SECONDS), WRITES, HASH).key(1, Write),
    Command::new("hpexpireat", -6, |cx, args| ttl::hexpire(cx, args, Deadline::AT_MS), WRITES, HASH).key(1, Write),
    Command::new("httl", -5, |cx, args| ttl::httl(cx, args, Deadline::IN_SECONDS), FAST_READ, HASH).key(1, Read),
    Command::new("hpttl", -5, |cx, args| ttl::httl(cx, args, Deadline::IN_MS), FAST_READ, HASH).key(1, Read),
    Command::new("hexpiretime", -5, |cx, args| ttl::httl(cx, args, Deadline::AT_SECONDS), FAST_READ, HASH).key(1, Read),
    Command::new("hpexpiretime", -5, |cx, args| ttl::httl(cx, args, Deadline::AT_MS), FAST_READ, HASH).key(1, Read),
    Command::new("hpersist", -5, ttl::hpersist, WRITES, HASH).key(1, Write),
    Command::new("hgetex", -5, ttl::hgetex, WRITES, HASH).key(1, ReadWrite),
    Command::new("hsetex", -6, ttl::hsetex, GROWS, HASH).key(1, Write),
    Command::new("hgetdel", -5, ttl::hgetdel, WRITES, HASH).key(1, ReadWrite),
];

/// Returns how many of the fields are new.
#[inline]
fn set_fields(cx: &mut DataContext, args: Args, name: &str) -> Result<usize, Error> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(name)) };
    cx.db.expire_named_fields(args[1], pairs.iter().map(|[field, _]| *field));
    let mut hash = cx.db.get_or_create::<Hash>(args[1])?;
    let added = pairs.iter().filter(|[field, value]| hash.insert(field, value)).count();
    cx.db.changed(args[1], Event::hash("hset"), pairs.len());
    Ok(added)
}

fn hset(cx: &mut DataContext, args: Args) -> CommandResult {
    set_fields(cx, args, "hset").map(|added| cx.reply.count(added))
}

fn hmset(cx: &mut DataContext, args: Args) -> CommandResult {
    set_fields(cx, args, "hmset").map(|_| cx.reply.ok())
}

fn hsetnx(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.db.expire_named_fields(args[1], [args[2]].into_iter());
    let mut hash = cx.db.get_or_create::<Hash>(args[1])?;
    let added = hash.read().get(args[2]).is_none() && hash.insert(args[2], args[3]);
    cx.db.changed(args[1], Event::hash("hset"), added.into());
    cx.reply.flag(added);
    Ok(())
}

fn hdel(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.db.expire_named_fields(args[1], args[2..].iter().copied());
    let hash = cx.db.get_mut::<Hash>(args[1])?;
    let removed =
        hash.map_or(0, |mut hash| args[2..].iter().filter(|name| hash.remove(name)).count());
    cx.db.changed(args[1], Event::hash("hdel"), removed);
    cx.reply.count(removed);
    Ok(())
}

fn hincrby(cx: &mut DataContext, args: Args) -> CommandResult {
    let increment = args::int(args[3])?;
    cx.db.expire_named_fields(args[1], [args[2]].into_iter());
    let mut hash = cx.db.get_or_create::<Hash>(args[1])?;
    let old = hash.read().get(args[2]).as_deref().map_or(Some(0), parse_i64);
    let old = old.ok_or(Error::fixed("ERR hash value is not an integer"))?;
    let sum = old.checked_add(increment).ok_or(Error::OVERFLOW)?;
    hash.insert_keeping_ttl(args[2], &format_int(sum));
    cx.db.changed(args[1], Event::hash("hincrby"), 1);
    cx.reply.int(sum);
    Ok(())
}

fn hincrbyfloat(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, field) = (args[1], args[2]);
    let increment = LongDouble::parse(args[3]).ok_or(Error::NOT_FLOAT)?;
    if !increment.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    cx.db.expire_named_fields(key, [field].into_iter());
    let mut hash = cx.db.get_or_create::<Hash>(key)?;
    let old = hash.read().get(field).as_deref().map_or(Some(LongDouble::ZERO), LongDouble::parse);
    let old = old.ok_or(Error::fixed("ERR hash value is not a float"))?;
    let sum = old.checked_add(increment).ok_or(Error::NOT_FINITE)?.format();
    hash.insert_keeping_ttl(field, &sum);
    let expiry_ms = hash.read().expiry_ms(field);
    cx.db.changed(key, Event::hash("hincrbyfloat"), 1);
    cx.log(&[b"HSET", key, field, &sum]);
    if let Some(expiry_ms) = expiry_ms {
        ttl::log_expiry(cx, key, expiry_ms, &[field]);
    }
    cx.reply.bulk(sum);
    Ok(())
}

fn hget(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.optional_bulk(cx.db.unexpired_fields(args[1])?.and_then(|hash| hash.get(args[2])));
    Ok(())
}

fn reply_with_values(cx: &mut DataContext, key: &[u8], fields: Args) -> CommandResult {
    let hash = cx.db.unexpired_fields(key)?;
    cx.reply.array(fields.len());
    for field in fields {
        cx.reply.optional_bulk(hash.and_then(|hash| hash.get(field)));
    }
    Ok(())
}

fn hexists(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.flag(cx.db.unexpired_fields(args[1])?.is_some_and(|hash| hash.get(args[2]).is_some()));
    Ok(())
}

fn hstrlen(cx: &mut DataContext, args: Args) -> CommandResult {
    let value = cx.db.unexpired_fields(args[1])?.and_then(|hash| hash.get(args[2]));
    cx.reply.count(value.map_or(0, |value| value.len()));
    Ok(())
}

fn hlen(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.count(cx.db.unexpired_fields(args[1])?.map_or(0, Unexpired::len));
    Ok(())
}

fn pairs(hash: Option<Unexpired<'_>>) -> impl Iterator<Item = (Element<'_>, Element<'_>)> {
    hash.into_iter().flat_map(Unexpired::iter)
}

fn list(
    cx: &mut DataContext,
    args: Args,
    part: impl for<'a> Fn((Element<'a>, Element<'a>)) -> Element<'a>,
) -> CommandResult {
    let hash = cx.db.unexpired_fields(args[1])?;
    cx.reply.array(hash.map_or(0, Unexpired::len));
    pairs(hash).for_each(|pair| cx.reply.bulk(part(pair)));
    Ok(())
}

fn hgetall(cx: &mut DataContext, args: Args) -> CommandResult {
    let hash = cx.db.unexpired_fields(args[1])?;
    cx.reply.map(hash.map_or(0, Unexpired::len));
    pairs(hash).for_each(|(field, value)| {
        cx.reply.bulk(field);
        cx.reply.bulk(value);
    });
    Ok(())
}

fn hrandfield(cx: &mut DataContext, args: Args) -> CommandResult {
    let sample = Sample::parse(&args[2..], "withvalues")?;
    match cx.db.unexpired_fields(args[1])? {
        Some(all) => sample.reply(cx.reply, all.len(), all.iter(), |rng| all.random(rng))?,
        None => sample.reply_empty(cx.reply),
    }
    Ok(())
}

fn hscan(cx: &mut DataContext, args: Args) -> CommandResult {
    let cursor = scan::cursor(args[2])?;
    let Some(hash) = cx.db.unexpired_fields(args[1])? else {
        scan::reply_empty(cx.reply);
        return Ok(());
    };
    let mut with_values = true;
    let scan = Scan::parse(&args[3..], |options| {
        let names_only = options.flag("novalues");
        with_values &= !names_only;
        names_only
    })?;
    let (next, found) = scan.collect(cursor, |cursor, visit| hash.scan(cursor, visit));
    scan::reply_header(cx.reply, next);
    cx.reply.array(if with_values { 2 * found.len() } else { found.len() });
    for (field, value) in found {
        cx.reply.bulk(field);
        if with_values {
            cx.reply.bulk(value);
        }
    }
    Ok(())
}
