//! The list commands.

mod moves;
pub(super) mod pop;

use std::ops::Range;

use self::moves::{blmove, brpoplpush, lmove, rpoplpush};
use self::pop::{Poppable, blocking_pop, blocking_pop_many, pop_many, pop_with};
use super::prelude::*;
use crate::codec::resp::Reply;
use crate::types::list::End::{self, Back, Front};
use crate::types::{List, ListRef};

const LIST: &[C] = &[C::LIST];
const READ: &[F] = &[F::READONLY];
const PUSH: &[F] = &[F::WRITE, F::DENYOOM, F::FAST];
const GROW: &[F] = &[F::WRITE, F::DENYOOM];
const POP: &[F] = &[F::WRITE, F::FAST];
const BLOCKING_POP: &[F] = &[F::WRITE, F::BLOCKING];
const BLOCKING_MOVE: &[F] = &[F::WRITE, F::DENYOOM, F::BLOCKING];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("lpush", -3, |cx, args| push(cx, args, Front), PUSH, LIST).key(1, Write),
    Command::new("rpush", -3, |cx, args| push(cx, args, Back), PUSH, LIST).key(1, Write),
    Command::new("lpushx", -3, |cx, args| push_if_present(cx, args, Front), PUSH, LIST).key(1, Write),
    Command::new("rpushx", -3, |cx, args| push_if_present(cx, args, Back), PUSH, LIST).key(1, Write),
    Command::new("llen", 2, llen, &[F::READONLY, F::FAST], LIST).key(1, Inspect),
    Command::new("lindex", 3, lindex, READ, LIST).key(1, Read),
    Command::new("lrange", 4, lrange, READ, LIST).key(1, Read),
    Command::new("lpos", -3, lpos, READ, LIST).key(1, Read),
    Command::new("lset", 4, lset, GROW, LIST).key(1, Write),
    Command::new("linsert", 5, linsert, GROW, LIST).key(1, Write),
    Command::new("lrem", 4, lrem, &[F::WRITE], LIST).key(1, Write),
    Command::new("ltrim", 4, ltrim, &[F::WRITE], LIST).key(1, Write),
    Command::new("lpop", -2, |cx, args| pop(cx, args, Front), POP, LIST).key(1, ReadWrite),
    Command::new("rpop", -2, |cx, args| pop(cx, args, Back), POP, LIST).key(1, ReadWrite),
    Command::new("lmpop", -4, pop_many::<List>, &[F::WRITE], LIST).counted_keys(1, ReadWrite),
    Command::new("blpop", -3, |cx, args| blocking_pop::<List>(cx, args, Front), BLOCKING_POP, LIST).keys(1, -2, 1, ReadWrite),
    Command::new("brpop", -3, |cx, args| blocking_pop::<List>(cx, args, Back), BLOCKING_POP, LIST).keys(1, -2, 1, ReadWrite),
    Command::new("blmpop", -5, blocking_pop_many::<List>, &[F::WRITE, F::BLOCKING], LIST).counted_keys(2, ReadWrite),
    Command::new("lmove", 5, lmove, GROW, LIST).key(1, ReadWrite).key(2, Write),
    Command::new("rpoplpush", 3, rpoplpush, GROW, LIST).key(1, ReadWrite).key(2, Write),
    Command::new("blmove", 6, blmove, BLOCKING_MOVE, LIST).key(1, ReadWrite).key(2, Write),
    Command::new("brpoplpush", 4, brpoplpush, BLOCKING_MOVE, LIST).key(1, ReadWrite).key(2, Write),
];

/// The indexes from `first` to `last` inclusive that exist; negative ones count from the end.
pub(super) fn index_range(first: i64, last: i64, len: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = resolve(last).saturating_add(1).clamp(0, len as i64);
    resolve(first).clamp(0, end) as usize..end as usize
}

fn existing_index(arg: &[u8], list: ListRef) -> Result<Option<usize>, Error> {
    let index = args::int(arg)?;
    Ok(index_range(index, index, list.len()).next())
}

fn push_event(end: End) -> Event {
    Event::list(if end == Front { "lpush" } else { "rpush" })
}

fn push(cx: &mut DataContext, args: Args, end: End) -> CommandResult {
    let (key, items) = (args[1], &args[2..]);
    let mut list = cx.db.get_or_create::<List>(key)?;
    items.iter().for_each(|item| list.push(end, item));
    cx.reply.count(list.read().len());
    cx.db.changed(key, push_event(end), items.len());
    Ok(())
}

fn push_if_present(cx: &mut DataContext, args: Args, end: End) -> CommandResult {
    if cx.db.exists(args[1]) {
        return push(cx, args, end);
    }
    cx.reply.count(0);
    Ok(())
}

fn llen(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.count(cx.db.get::<List>(args[1])?.map_or(0, ListRef::len));
    Ok(())
}

fn lindex(cx: &mut DataContext, args: Args) -> CommandResult {
    let item = match cx.db.get::<List>(args[1])? {
        Some(list) => existing_index(args[2], list)?.and_then(|index| list.get(index)),
        None => None,
    };
    cx.reply.optional_bulk(item);
    Ok(())
}

fn lrange(cx: &mut DataContext, args: Args) -> CommandResult {
    let (first, last) = (args::int(args[2])?, args::int(args[3])?);
    let list = cx.db.get::<List>(args[1])?.unwrap_or_default();
    let items = list.range(index_range(first, last, list.len()));
    cx.reply.array(items.len());
    items.for_each(|item| cx.reply.bulk(item));
    Ok(())
}

/// The options of LPOS.
struct Search {
    rank: i64,
    count: Option<usize>,
    compared_max: usize,
}

impl Search {
    fn parse(mut options: Options) -> Result<Search, Error> {
        let mut search = Search { rank: 1, count: None, compared_max: usize::MAX };
        while !options.is_empty() {
            if let Some(rank) = options.value("RANK") {
                search.rank = args::int_in(rank, -i64::MAX..=i64::MAX)?;
                if search.rank == 0 {
                    return Err(Error::new(
                        "RANK can't be zero: use 1 to start from the first match, 2 from the \
                         second ... or use negative to start from the end of the list",
                    ));
                }
            } else if let Some(count) = options.value("COUNT") {
                search.count = Some(limit(count, "COUNT can't be negative")?);
            } else if let Some(len) = options.value("MAXLEN") {
                search.compared_max = limit(len, "MAXLEN can't be negative")?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(search)
    }

    fn indexes(&self, items: impl Iterator<Item = (usize, bool)>) -> Vec<usize> {
        let matches = items.take(self.compared_max).filter(|&(_, is_match)| is_match);
        let skipped = self.rank.unsigned_abs() as usize - 1;
        matches.skip(skipped).take(self.count.unwrap_or(1)).map(|(index, _)| index).collect()
    }
}

/// A count in which zero stands for no limit.
pub(super) fn limit(arg: &[u8], message: &str) -> Result<usize, Error> {
    let limit = args::int_in_or(arg, 0..=i64::MAX, message)?;
    Ok(if limit == 0 { usize::MAX } else { limit as usize })
}

fn lpos(cx: &mut DataContext, args: Args) -> CommandResult {
    let search = Search::parse(Options(&args[3..]))?;
    let list = cx.db.get::<List>(args[1])?.unwrap_or_default();
    let items = list.matches(0..list.len(), args[2]).enumerate();
    let indexes = if search.rank > 0 { search.indexes(items) } else { search.indexes(items.rev()) };
    if search.count.is_some() {
        cx.reply.array(indexes.len());
    } else if indexes.is_empty() {
        cx.reply.null();
    }
    indexes.into_iter().for_each(|index| cx.reply.count(index));
    Ok(())
}

fn lset(cx: &mut DataContext, args: Args) -> CommandResult {
    let mut list = cx.db.get_mut::<List>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let index =
        existing_index(args[2], list.read())?.ok_or(Error::fixed("ERR index out of range"))?;
    list.set(index, args[3]);
    cx.db.changed(args[1], Event::list("lset"), 1);
    cx.reply.ok();
    Ok(())
}

fn linsert(cx: &mut DataContext, args: Args) -> CommandResult {
    let offset = ["BEFORE", "AFTER"].iter().position(|side| is(args[2], side));
    let offset = offset.ok_or(Error::SYNTAX)?;
    let Some(mut list) = cx.db.get_mut::<List>(args[1])? else {
        cx.reply.count(0);
        return Ok(());
    };
    let Some(pivot) = list.read().matches(0..usize::MAX, args[3]).position(|is_match| is_match)
    else {
        cx.reply.int(-1);
        return Ok(());
    };
    list.insert(pivot + offset, args[4]);
    cx.reply.count(list.read().len());
    cx.db.changed(args[1], Event::list("linsert"), 1);
    Ok(())
}

fn lrem(cx: &mut DataContext, args: Args) -> CommandResult {
    // A log may come from a version that allowed the lowest number.
    let lowest = if cx.must_obey() { i64::MIN } else { -i64::MAX };
    let (end, limit) = match args::int_in(args[2], lowest..=i64::MAX)? {
        0 => (Front, usize::MAX),
        count => (if count < 0 { Back } else { Front }, count.unsigned_abs() as usize),
    };
    let list = cx.db.get_mut::<List>(args[1])?;
    let removed = list.map_or(0, |mut list| list.remove_equal(args[3], end, limit));
    cx.db.changed(args[1], Event::list("lrem"), removed);
    cx.reply.count(removed);
    Ok(())
}

fn ltrim(cx: &mut DataContext, args: Args) -> CommandResult {
    let (first, last) = (args::int(args[2])?, args::int(args[3])?);
    if let Some(mut list) = cx.db.get_mut::<List>(args[1])? {
        let len = list.read().len();
        let kept = index_range(first, last, len);
        list.remove_range(kept.end..len);
        list.remove_range(0..kept.start);
        match len - kept.len() {
            0 => cx.db.touched(args[1], Event::list("ltrim")),
            removed => cx.db.changed(args[1], Event::list("ltrim"), removed),
        }
    }
    cx.reply.ok();
    Ok(())
}

fn pop(cx: &mut DataContext, args: Args, end: End) -> CommandResult {
    let count = match args {
        [_, _] => None,
        [_, _, count] => Some(args::count(count)?),
        _ => return Err(Error::arity(List::pop_event(end).name)),
    };
    let header = |reply: &mut Reply, len| count.iter().for_each(|_| reply.array(len));
    match (pop_with::<List>(cx, args[1], end, count.unwrap_or(1), false, header)?, count) {
        (Some(_), _) => {}
        (None, Some(_)) => cx.reply.null_array(),
        (None, None) => cx.reply.null(),
    }
    Ok(())
}
