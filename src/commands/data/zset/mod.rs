//! The sorted-set commands.

pub(super) mod add;
mod combine;
mod range;

use std::ops::Range;

use self::add::{zadd, zincrby};
use self::combine::Operation::{Difference, Intersection, Union};
use self::combine::{combine, combine_and_store, zintercard};
use self::range::By::{Member, Rank, Score};
use self::range::{count, fixed_range, remove_range, zrange, zrangestore};
use super::list::pop::{Poppable, blocking_pop, blocking_pop_many, pop_many, pop_with};
use super::prelude::*;
use super::scan::{self, Scan};
use super::set::sample::Sample;
use crate::base::number::format_f64;
use crate::codec::resp::Reply;
use crate::types::list::End::{self, Back, Front};
use crate::types::{Edit, Element, Value, ZSet, ZSetRef};

const ZSET: &[C] = &[C::SORTEDSET];
const READ: &[F] = &[F::READONLY];
const FAST_READ: &[F] = &[F::READONLY, F::FAST];
const ADD: &[F] = &[F::WRITE, F::DENYOOM, F::FAST];
const STORE: &[F] = &[F::WRITE, F::DENYOOM];
const REMOVE: &[F] = &[F::WRITE];
const FAST_REMOVE: &[F] = &[F::WRITE, F::FAST];
const BLOCKING_POP: &[F] = &[F::WRITE, F::BLOCKING, F::FAST];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("zadd", -4, zadd, ADD, ZSET).key(1, Write).members(3, 2),
    Command::new("zincrby", 4, zincrby, ADD, ZSET).key(1, ReadWrite).members(3, 2),
    Command::new("zrem", -3, zrem, FAST_REMOVE, ZSET).key(1, Write).members(2, 1),
    Command::new("zcard", 2, zcard, FAST_READ, ZSET).key(1, Inspect),
    Command::new("zscore", 3, scores, FAST_READ, ZSET).key(1, Read).members(2, 1),
    Command::new("zmscore", -3, zmscore, FAST_READ, ZSET).key(1, Read).members(2, 1),
    Command::new("zrank", -3, |cx, args| rank(cx, args, Front), FAST_READ, ZSET).key(1, Read).members(2, 1),
    Command::new("zrevrank", -3, |cx, args| rank(cx, args, Back), FAST_READ, ZSET).key(1, Read).members(2, 1),
    Command::new("zrandmember", -2, zrandmember, READ, ZSET).key(1, Read),
    Command::new("zscan", -3, zscan, READ, ZSET).key(1, Read),
    Command::new("zcount", 4, |cx, args| count(cx, args, Score), FAST_READ, ZSET).key(1, Read),
    Command::new("zlexcount", 4, |cx, args| count(cx, args, Member), FAST_READ, ZSET).key(1, Read),
    Command::new("zrange", -4, zrange, READ, ZSET).key(1, Read),
    Command::new("zrevrange", -4, |cx, args| fixed_range(cx, args, Rank, Back), READ, ZSET).key(1, Read),
    Command::new("zrangebyscore", -4, |cx, args| fixed_range(cx, args, Score, Front), READ, ZSET).key(1, Read),
    Command::new("zrevrangebyscore", -4, |cx, args| fixed_range(cx, args, Score, Back), READ, ZSET).key(1, Read),
    Command::new("zrangebylex", -4, |cx, args| fixed_range(cx, args, Member, Front), READ, ZSET).key(1, Read),
    Command::new("zrevrangebylex", -4, |cx, args| fixed_range(cx, args, Member, Back), READ, ZSET).key(1, Read),
    Command::new("zrangestore", -5, zrangestore, STORE, ZSET).key(1, Write).key(2, Read),
    Command::new("zremrangebyrank", 4, |cx, args| remove_range(cx, args, Rank), REMOVE, ZSET).key(1, Write),
    Command::new("zremrangebyscore", 4, |cx, args| remove_range(cx, args, Score), REMOVE, ZSET).key(1, Write),
    Command::new("zremrangebylex", 4, |cx, args| remove_range(cx, args, Member), REMOVE, ZSET).key(1, Write),
    Command::new("zunion", -3, |cx, args| combine(cx, args, Union), READ, ZSET).counted_keys(1, Read),
    Command::new("zinter", -3, |cx, args| combine(cx, args, Intersection), READ, ZSET).counted_keys(1, Read),
    Command::new("zdiff", -3, |cx, args| combine(cx, args, Difference), READ, ZSET).counted_keys(1, Read),
    Command::new("zintercard", -3, zintercard, READ, ZSET).counted_keys(1, Read),
    Command::new("zunionstore", -4, |cx, args| combine_and_store(cx, args, Union), STORE, ZSET).key(1, Write).counted_keys(2, Read),
    Command::new("zinterstore", -4, |cx, args| combine_and_store(cx, args, Intersection), STORE, ZSET).key(1, Write).counted_keys(2, Read),
    Command::new("zdiffstore", -4, |cx, args| combine_and_store(cx, args, Difference), STORE, ZSET).key(1, Write).counted_keys(2, Read),
    Command::new("zpopmin", -2, |cx, args| pop(cx, args, Front), FAST_REMOVE, ZSET).key(1, ReadWrite),
    Command::new("zpopmax", -2, |cx, args| pop(cx, args, Back), FAST_REMOVE, ZSET).key(1, ReadWrite),
    Command::new("zmpop", -4, pop_many::<ZSet>, REMOVE, ZSET).counted_keys(1, ReadWrite),
    Command::new("bzpopmin", -3, |cx, args| blocking_pop::<ZSet>(cx, args, Front), BLOCKING_POP, ZSET).keys(1, -2, 1, ReadWrite),
    Command::new("bzpopmax", -3, |cx, args| blocking_pop::<ZSet>(cx, args, Back), BLOCKING_POP, ZSET).keys(1, -2, 1, ReadWrite),
    Command::new("bzmpop", -5, blocking_pop_many::<ZSet>, &[F::WRITE, F::BLOCKING], ZSET).counted_keys(2, ReadWrite),
];

type Entry<'a> = (Element<'a>, f64);

fn reply_with_entry(reply: &mut Reply, (member, score): Entry, nested: bool) {
    if nested {
        reply.array(2);
    }
    reply.bulk(member);
    reply.double(score);
}

/// An array of `len` members. With scores, RESP3 has pairs where RESP2 has one flat array.
fn reply_with_entries<'a>(
    reply: &mut Reply,
    len: usize,
    entries: impl Iterator<Item = Entry<'a>>,
    with_scores: bool,
) {
    let nested = reply.is_resp3();
    reply.array(if with_scores && !nested { 2 * len } else { len });
    if with_scores {
        entries.for_each(|entry| reply_with_entry(reply, entry, nested));
    } else {
        entries.for_each(|(member, _)| reply.bulk(member));
    }
}

/// Replaces `key` with a result, or deletes it if the result is empty, and replies with its size.
pub(super) fn store(cx: &mut DataContext, key: &[u8], result: ZSet, event: Event, changes: usize) {
    cx.reply.count(result.len());
    if result.is_empty() {
        cx.db.delete(key);
    } else {
        cx.db.put(key, Value::ZSet(result));
        cx.db.changed(key, event, changes);
    }
}

fn zrem(cx: &mut DataContext, args: Args) -> CommandResult {
    let zset = cx.db.get_mut::<ZSet>(args[1])?;
    let removed =
        zset.map_or(0, |mut zset| args[2..].iter().filter(|arg| zset.remove(arg)).count());
    cx.db.changed(args[1], Event::zset("zrem"), removed);
    cx.reply.count(removed);
    Ok(())
}

fn zcard(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.count(cx.db.get::<ZSet>(args[1])?.map_or(0, ZSetRef::len));
    Ok(())
}

fn scores(cx: &mut DataContext, args: Args) -> CommandResult {
    let zset = cx.db.get::<ZSet>(args[1])?;
    for member in &args[2..] {
        match zset.and_then(|zset| zset.score(member)) {
            Some(score) => cx.reply.double(score),
            None => cx.reply.null(),
        }
    }
    Ok(())
}

fn zmscore(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.array(args.len() - 2);
    scores(cx, args)
}

fn rank(cx: &mut DataContext, args: Args, from: End) -> CommandResult {
    let with_score = match args[3..] {
        [] => false,
        [option] if is(option, "withscore") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(if from == Front { "zrank" } else { "zrevrank" })),
    };
    let zset = cx.db.get::<ZSet>(args[1])?.unwrap_or_default();
    let rank = zset.rank(args[2]).map(|at| if from == Front { at } else { zset.len() - 1 - at });
    match (rank, with_score.then(|| zset.score(args[2])).flatten()) {
        (Some(rank), Some(score)) => {
            cx.reply.array(2);
            cx.reply.count(rank);
            cx.reply.double(score);
        }
        (Some(rank), None) => cx.reply.count(rank),
        (None, _) if with_score => cx.reply.null_array(),
        (None, _) => cx.reply.null(),
    }
    Ok(())
}

fn zrandmember(cx: &mut DataContext, args: Args) -> CommandResult {
    let sample = Sample::parse(&args[2..], "WITHSCORES")?;
    let Some(zset) = cx.db.get::<ZSet>(args[1])? else {
        sample.reply_empty(cx.reply);
        return Ok(());
    };
    sample.reply(cx.reply, zset.len(), zset.iter(), |rng| zset.get(rng.usize(..zset.len())))
}

fn zscan(cx: &mut DataContext, args: Args) -> CommandResult {
    let cursor = scan::cursor(args[2])?;
    let Some(zset) = cx.db.get::<ZSet>(args[1])? else {
        scan::reply_empty(cx.reply);
        return Ok(());
    };
    let mut with_scores = true;
    let scan = Scan::parse(&args[3..], |options| {
        let names_only = options.flag("noscores");
        with_scores &= !names_only;
        names_only
    })?;
    let (next, found) = scan.collect(cursor, |cursor, visit| zset.scan(cursor, visit));
    scan::reply_header(cx.reply, next);
    cx.reply.array(if with_scores { 2 * found.len() } else { found.len() });
    for (member, score) in found {
        cx.reply.bulk(member);
        if with_scores {
            cx.reply.bulk(&*format_f64(score));
        }
    }
    Ok(())
}

impl Poppable for ZSet {
    const END_NAMES: [&str; 2] = ["MIN", "MAX"];
    const FIELDS: usize = 2;

    fn pop_event(end: End) -> Event {
        Event::zset(if end == Front { "zpopmin" } else { "zpopmax" })
    }

    fn element_count(zset: &Edit<ZSet>) -> usize {
        zset.read().len()
    }

    fn drain(mut zset: Edit<ZSet>, ranks: Range<usize>, end: End, nested: bool, reply: &mut Reply) {
        end.walk(zset.read().range(ranks.clone()))
            .for_each(|entry| reply_with_entry(reply, entry, nested));
        zset.remove_range(ranks);
    }
}

fn pop(cx: &mut DataContext, args: Args, end: End) -> CommandResult {
    let (count, nested) = match args {
        [_, _] => (1, false),
        [_, _, count] => (args::count(count)?, cx.reply.is_resp3()),
        _ => return Err(Error::SYNTAX),
    };
    let header = |reply: &mut Reply, len| reply.array(if nested { len } else { 2 * len });
    if pop_with::<ZSet>(cx, args[1], end, count, nested, header)?.is_none() {
        cx.reply.array(0);
    }
    Ok(())
}
