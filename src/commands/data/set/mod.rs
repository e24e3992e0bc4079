//! The set commands.

pub mod sample;

use std::cmp::Reverse;

use super::prelude::*;
use super::scan::{self, Scan};
use crate::codec::resp::Reply;
use crate::types::{Draft, Element, Set, SetRef};
use sample::Sample;

const SET: &[C] = &[C::SET];
const FAST_READ: &[F] = &[F::READONLY, F::FAST];
const SLOW_READ: &[F] = &[F::READONLY];
const FAST_WRITE: &[F] = &[F::WRITE, F::FAST];
const STORES: &[F] = &[F::WRITE, F::DENYOOM];
/// Popped members are logged in commands of at most this many.
const LOGGED_MEMBERS_MAX: usize = 1024;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("sadd", -3, sadd, &[F::WRITE, F::DENYOOM, F::FAST], SET).key(1, Write).members(2, 1),
    Command::new("srem", -3, srem, FAST_WRITE, SET).key(1, Write).members(2, 1),
    Command::new("smove", 4, smove, FAST_WRITE, SET).key(1, ReadWrite).key(2, Write).members(3, 1),
    Command::new("spop", -2, spop, FAST_WRITE, SET).key(1, ReadWrite),
    Command::new("scard", 2, scard, FAST_READ, SET).key(1, Inspect),
    Command::new("sismember", 3, sismember, FAST_READ, SET).key(1, Inspect).members(2, 1),
    Command::new("smismember", -3, smismember, FAST_READ, SET).key(1, Read).members(2, 1),
    Command::new("smembers", 2, smembers, SLOW_READ, SET).key(1, Read),
    Command::new("srandmember", -2, srandmember, SLOW_READ, SET).key(1, Read),
    Command::new("sscan", -3, sscan, SLOW_READ, SET).key(1, Read),
    Command::new("sinter", -2, |cx, args| combine(cx, args, intersection), SLOW_READ, SET).keys(1, -1, 1, Read),
    Command::new("sunion", -2, |cx, args| combine(cx, args, union), SLOW_READ, SET).keys(1, -1, 1, Read),
    Command::new("sdiff", -2, |cx, args| combine(cx, args, difference), SLOW_READ, SET).keys(1, -1, 1, Read),
    Command::new("sintercard", -3, sintercard, SLOW_READ, SET).counted_keys(1, Read),
    Command::new("sinterstore", -3, |cx, args| store(cx, args, intersection, "sinterstore"), STORES, SET).key(1, Write).keys(2, -1, 1, Read),
    Command::new("sunionstore", -3, |cx, args| store(cx, args, union, "sunionstore"), STORES, SET).key(1, Write).keys(2, -1, 1, Read),
    Command::new("sdiffstore", -3, |cx, args| store(cx, args, difference, "sdiffstore"), STORES, SET).key(1, Write).keys(2, -1, 1, Read),
];

fn add(cx: &mut DataContext, key: &[u8], members: Args) -> Result<usize, Error> {
    let mut set = cx.db.get_or_create::<Set>(key)?;
    let added = members.iter().filter(|member| set.insert(member)).count();
    cx.db.changed(key, Event::set("sadd"), added);
    Ok(added)
}

fn remove(cx: &mut DataContext, key: &[u8], members: Args) -> Result<usize, Error> {
    let set = cx.db.get_mut::<Set>(key)?;
    let removed =
        set.map_or(0, |mut set| members.iter().filter(|member| set.remove(member)).count());
    cx.db.changed(key, Event::set("srem"), removed);
    Ok(removed)
}

fn sadd(cx: &mut DataContext, args: Args) -> CommandResult {
    add(cx, args[1], &args[2..]).map(|added| cx.reply.count(added))
}

fn srem(cx: &mut DataContext, args: Args) -> CommandResult {
    remove(cx, args[1], &args[2..]).map(|removed| cx.reply.count(removed))
}

fn smove(cx: &mut DataContext, args: Args) -> CommandResult {
    let (source, destination, member) = (args[1], args[2], &args[3..]);
    let found = cx.db.get::<Set>(source)?.map(|set| set.contains(member[0]));
    if found.is_some() {
        cx.db.get::<Set>(destination)?;
    }
    if found == Some(true) && source != destination {
        remove(cx, source, member)?;
        add(cx, destination, member)?;
    }
    cx.reply.flag(found == Some(true));
    Ok(())
}

fn reply_with_members(reply: &mut Reply, set: SetRef) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(member));
}

fn spop(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, count) = match args {
        [_, key] => (*key, None),
        [_, key, count] => (*key, Some(args::count(count)?)),
        _ => return Err(Error::SYNTAX),
    };
    let popped = match (cx.db.get_mut::<Set>(key)?, count) {
        (None, None) => {
            cx.reply.null();
            0
        }
        (None, Some(_)) => {
            cx.reply.set(0);
            0
        }
        (Some(mut set), Some(count)) if count >= set.read().len() => {
            let len = set.read().len();
            reply_with_members(cx.reply, set.read());
            set.clear();
            cx.log(&[b"DEL", key]);
            len
        }
        (Some(mut set), _) => {
            let mut rng = fastrand::Rng::new();
            let members: Vec<_> =
                (0..count.unwrap_or(1)).map_while(|_| set.pop(&mut rng)).collect();
            count.inspect(|&count| cx.reply.set(count));
            members.iter().for_each(|member| cx.reply.bulk(member));
            for batch in members.chunks(LOGGED_MEMBERS_MAX) {
                let batch = batch.iter().map(Vec::as_slice);
                cx.log(&[b"SREM", key].into_iter().chain(batch).collect::<Vec<_>>());
            }
            members.len()
        }
    };
    cx.db.changed(key, Event::set("spop"), popped);
    Ok(())
}

fn scard(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.count(cx.db.get::<Set>(args[1])?.map_or(0, SetRef::len));
    Ok(())
}

fn sismember(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.flag(cx.db.get::<Set>(args[1])?.is_some_and(|set| set.contains(args[2])));
    Ok(())
}

fn smismember(cx: &mut DataContext, args: Args) -> CommandResult {
    let set = cx.db.get::<Set>(args[1])?;
    cx.reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| cx.reply.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smembers(cx: &mut DataContext, args: Args) -> CommandResult {
    reply_with_members(cx.reply, cx.db.get::<Set>(args[1])?.unwrap_or_default());
    Ok(())
}

fn srandmember(cx: &mut DataContext, args: Args) -> CommandResult {
    if args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let sample = Sample::parse(&args[2..], "")?;
    let Some(set) = cx.db.get::<Set>(args[1])? else {
        sample.reply_empty(cx.reply);
        return Ok(());
    };
    let all = set.iter().map(|member| (member, ()));
    sample.reply(cx.reply, set.len(), all, |rng| Some((set.random(rng)?, ())))
}

fn sscan(cx: &mut DataContext, args: Args) -> CommandResult {
    let cursor = scan::cursor(args[2])?;
    let Some(set) = cx.db.get::<Set>(args[1])? else {
        scan::reply_empty(cx.reply);
        return Ok(());
    };
    let (next, found) = Scan::parse(&args[3..], |_| false)?
        .collect(cursor, |cursor, visit| set.scan(cursor, |member| visit(member, ())));
    scan::reply_header(cx.reply, next);
    cx.reply.bulks(found.into_iter().map(|(member, ())| member));
    Ok(())
}

/// Combines sets, where a missing key is `None`.
type Operation = fn(Vec<Option<SetRef>>) -> Draft<Set>;

fn common_members(sets: Vec<Option<SetRef<'_>>>) -> impl Iterator<Item = Element<'_>> {
    let mut sets: Vec<_> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| Reverse(set.len()));
    let candidates = sets.pop().into_iter().flat_map(SetRef::iter);
    candidates.filter(move |member| sets.iter().rev().all(|set| set.contains(member)))
}

fn intersection(sets: Vec<Option<SetRef>>) -> Draft<Set> {
    common_members(sets).collect()
}

fn union(sets: Vec<Option<SetRef>>) -> Draft<Set> {
    sets.into_iter().flatten().flat_map(SetRef::iter).collect()
}

fn difference(sets: Vec<Option<SetRef>>) -> Draft<Set> {
    let Some(first) = sets[0] else { return Draft::default() };
    let others: Vec<SetRef> = sets[1..].iter().copied().flatten().collect();
    // Either each member is looked up in every other set, or each of theirs is removed.
    if first.len().saturating_mul(others.len()) <= others.iter().map(|set| set.len()).sum() {
        return first
            .iter()
            .filter(|member| !others.iter().any(|set| set.contains(member)))
            .collect();
    }
    let mut rest = Draft::<Set>::copy_of(first);
    for member in others.into_iter().flat_map(SetRef::iter) {
        rest.edit().remove(&member);
    }
    rest
}

fn combine(cx: &mut DataContext, args: Args, operation: Operation) -> CommandResult {
    reply_with_members(cx.reply, operation(cx.db.get_all::<Set>(&args[1..])?).read());
    Ok(())
}

fn store(
    cx: &mut DataContext,
    args: Args,
    operation: Operation,
    event: &'static str,
) -> CommandResult {
    let result = operation(cx.db.get_all::<Set>(&args[2..])?);
    cx.reply.count(result.read().len());
    if result.read().is_empty() {
        cx.db.delete(args[1]);
    } else {
        cx.db.put(args[1], result.into_value());
        cx.db.changed(args[1], Event::set(event), 1);
    }
    Ok(())
}

fn sintercard(cx: &mut DataContext, args: Args) -> CommandResult {
    let key_count = args::int_in_or(args[1], 1..=i64::MAX, "numkeys should be greater than 0")?;
    let too_many = Error::fixed("ERR Number of keys can't be greater than number of args");
    let (keys, options) = args[2..].split_at_checked(key_count as usize).ok_or(too_many)?;
    let (mut options, mut limit) = (Options(options), 0);
    while !options.is_empty() {
        let value = options.value("limit").ok_or(Error::SYNTAX)?;
        limit = args::int_in_or(value, 0..=i64::MAX, "LIMIT can't be negative")? as usize;
    }
    let members = common_members(cx.db.get_all::<Set>(keys)?);
    cx.reply.count(members.take(if limit == 0 { usize::MAX } else { limit }).count());
    Ok(())
}
