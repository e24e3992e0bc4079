//! Commands on keys of any type, and on whole databases.

use super::prelude::*;
use super::scan::{self, Scan};
use crate::base::glob;
use crate::store::keyspace::Entry;

const KEYSPACE: &[C] = &[C::KEYSPACE];
const DANGEROUS: &[C] = &[C::KEYSPACE, C::DANGEROUS];
const FAST_READ: &[F] = &[F::READONLY, F::FAST];
const FAST_WRITE: &[F] = &[F::WRITE, F::FAST];

const NO_SUCH_DATABASE: Error = Error::fixed("ERR DB index is out of range");
const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("del", -2, del, &[F::WRITE], KEYSPACE).keys(1, -1, 1, Write),
    Command::new("unlink", -2, del, FAST_WRITE, KEYSPACE).keys(1, -1, 1, Write),
    Command::new("exists", -2, exists, FAST_READ, KEYSPACE).keys(1, -1, 1, Inspect),
    Command::new("touch", -2, touch, FAST_READ, KEYSPACE).keys(1, -1, 1, Inspect),
    Command::new("type", 2, type_of, FAST_READ, KEYSPACE).key(1, Inspect),
    Command::new("rename", 3, rename, &[F::WRITE], KEYSPACE).key(1, ReadWrite).key(2, Write),
    Command::new("renamenx", 3, renamenx, FAST_WRITE, KEYSPACE).key(1, ReadWrite).key(2, Write),
    Command::new("copy", -3, copy, &[F::WRITE, F::DENYOOM], KEYSPACE).key(1, Read).key(2, Write),
    Command::new("move", 3, move_key, FAST_WRITE, KEYSPACE).key(1, ReadWrite),
    Command::new("keys", 2, keys, &[F::READONLY], DANGEROUS).all_shards(),
    Command::new("scan", -2, scan, &[F::READONLY], KEYSPACE).all_shards(),
    Command::new("randomkey", 1, randomkey, &[F::READONLY], KEYSPACE).all_shards(),
    Command::new("dbsize", 1, dbsize, FAST_READ, KEYSPACE).all_shards(),
    Command::new("flushdb", -1, flushdb, &[F::WRITE], DANGEROUS).all_shards(),
    Command::new("swapdb", 3, swapdb, FAST_WRITE, DANGEROUS).all_shards(),
    Command::container("object", &[
        Command::new("object|encoding", 3, encoding, &[F::READONLY], KEYSPACE).key(2, Inspect),
        Command::new("object|refcount", 3, refcount, &[F::READONLY], KEYSPACE).key(2, Inspect),
        Command::new("object|idletime", 3, idletime, &[F::READONLY], KEYSPACE).key(2, Inspect),
        Command::new("object|freq", 3, freq, &[F::READONLY], KEYSPACE).key(2, Inspect),
        Command::new("object|help", 2, object_help, &[F::LOADING, F::STALE], KEYSPACE),
    ]),
];

pub fn database(cx: &DataContext, arg: &[u8]) -> Result<usize, Error> {
    existing_database(cx, args::int_in(arg, i32::MIN.into()..=i32::MAX.into())?)
}

fn existing_database(cx: &DataContext, index: i64) -> Result<usize, Error> {
    usize::try_from(index).ok().filter(|&index| index < cx.db.databases()).ok_or(NO_SUCH_DATABASE)
}

fn in_database<R>(cx: &mut DataContext, db: usize, work: impl FnOnce(&mut DataContext) -> R) -> R {
    let selected = std::mem::replace(&mut cx.db.index, db);
    let result = work(cx);
    cx.db.index = selected;
    result
}

fn del(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.count(args[1..].iter().filter(|key| cx.db.delete(key)).count());
    Ok(())
}

fn exists(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.count(args[1..].iter().filter(|key| cx.db.glance(key).is_some()).count());
    Ok(())
}

fn touch(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.count(args[1..].iter().filter(|key| cx.db.touch(key)).count());
    Ok(())
}

fn type_of(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.status(cx.db.glance(args[1]).map_or("none", |entry| entry.value().kind().name()));
    Ok(())
}

fn rename_to(cx: &mut DataContext, from: &[u8], to: &[u8]) {
    if let Some(entry) = cx.db.take(from) {
        cx.db.put_entry(entry.with_key(to));
        cx.db.touched(from, Event::generic("rename_from"));
        cx.db.changed(to, Event::generic("rename_to"), 1);
    }
}

fn rename(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.db.inspect(args[1]).ok_or(Error::NO_SUCH_KEY)?;
    if args[1] != args[2] {
        rename_to(cx, args[1], args[2]);
    }
    cx.reply.ok();
    Ok(())
}

fn renamenx(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.db.inspect(args[1]).ok_or(Error::NO_SUCH_KEY)?;
    let is_free = !cx.db.exists(args[2]);
    if is_free {
        rename_to(cx, args[1], args[2]);
    }
    cx.reply.flag(is_free);
    Ok(())
}

fn copy(cx: &mut DataContext, args: Args) -> CommandResult {
    let (from, to) = (args[1], args[2]);
    let (mut options, mut db, mut replaces) = (Options(&args[3..]), cx.db.index, false);
    while !options.is_empty() {
        if options.flag("replace") {
            replaces = true;
        } else {
            db = database(cx, options.value("db").ok_or(Error::SYNTAX)?)?;
        }
    }
    if db == cx.db.index && from == to {
        return Err(SAME_OBJECT);
    }
    let may_write = replaces || !in_database(cx, db, |cx| cx.db.exists(to));
    let source = cx.db.inspect(from).filter(|_| may_write);
    let duplicate =
        source.map(|entry| Entry::new(to, entry.value().duplicate(), entry.expiry_ms()));
    cx.reply.flag(duplicate.is_some());
    if let Some(entry) = duplicate {
        in_database(cx, db, |cx| {
            cx.db.put_entry(entry);
            cx.db.changed(to, Event::generic("copy_to"), 1);
        });
    }
    Ok(())
}

fn move_key(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, db) = (args[1], database(cx, args[2])?);
    if db == cx.db.index {
        return Err(SAME_OBJECT);
    }
    let is_free = !in_database(cx, db, |cx| cx.db.exists(key));
    let moved = is_free.then(|| cx.db.take(key)).flatten();
    cx.reply.flag(moved.is_some());
    if let Some(entry) = moved {
        in_database(cx, db, |cx| cx.db.put_entry(entry));
        cx.db.touched(key, Event::generic("move_from"));
        in_database(cx, db, |cx| cx.db.changed(key, Event::generic("move_to"), 1));
    }
    Ok(())
}

fn keys(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.db.observe_all();
    let keys = cx.db.entries(cx.db.index).map(Entry::key);
    cx.reply.bulks(keys.filter(|key| args[1] == b"*" || glob::matches(args[1], key)));
    Ok(())
}

fn scan(cx: &mut DataContext, args: Args) -> CommandResult {
    let (cursor, mut kind) = (scan::cursor(args[1])?, None);
    let options = Scan::parse(&args[2..], |options| {
        options.value("type").map(|name| kind = Some(name)).is_some()
    })?;
    cx.db.observe_all();
    let mut found = Vec::new();
    let next = cx.db.scan(cursor, options.count, |entry| {
        if options.wants(entry.key())
            && kind.is_none_or(|name| is(name, entry.value().kind().name()))
        {
            found.push(entry.key());
        }
    });
    scan::reply_header(cx.reply, next);
    cx.reply.bulks(found);
    Ok(())
}

fn randomkey(cx: &mut DataContext, _: Args) -> CommandResult {
    cx.db.observe_all();
    cx.reply.optional_bulk(cx.db.random_entry().map(Entry::key));
    Ok(())
}

fn dbsize(cx: &mut DataContext, _: Args) -> CommandResult {
    cx.db.observe_all();
    cx.reply.count(cx.db.counts(cx.db.index).keys);
    Ok(())
}

/// ASYNC and SYNC come to the same: the keys are gone at once, and freed in the background.
pub fn flush(cx: &mut DataContext, args: Args, databases: std::ops::Range<usize>) -> CommandResult {
    if args.len() > 1 && !matches!(args[1..], [mode] if is(mode, "async") || is(mode, "sync")) {
        return Err(Error::SYNTAX);
    }
    let keys = databases.map(|db| cx.db.flush(db)).sum();
    cx.db.changed_globally(keys);
    cx.log(args);
    cx.reply.ok();
    Ok(())
}

fn flushdb(cx: &mut DataContext, args: Args) -> CommandResult {
    flush(cx, args, cx.db.index..cx.db.index + 1)
}

fn swapdb(cx: &mut DataContext, args: Args) -> CommandResult {
    let index = |arg, message| args::int_in_or(arg, i32::MIN.into()..=i32::MAX.into(), message);
    let (first, second) =
        (index(args[1], "invalid first DB index")?, index(args[2], "invalid second DB index")?);
    let (first, second) = (existing_database(cx, first)?, existing_database(cx, second)?);
    if first != second {
        cx.db.swap_databases(first, second);
    }
    cx.db.changed_globally(1);
    cx.reply.ok();
    Ok(())
}

fn encoding(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.optional_bulk(cx.db.glance(args[2]).map(|entry| entry.value().encoding()));
    Ok(())
}

fn refcount(cx: &mut DataContext, args: Args) -> CommandResult {
    match cx.db.glance(args[2]) {
        Some(_) => cx.reply.count(1),
        None => cx.reply.null(),
    }
    Ok(())
}

fn idletime(cx: &mut DataContext, args: Args) -> CommandResult {
    reply_with_usage(cx, args[2], false)
}

fn freq(cx: &mut DataContext, args: Args) -> CommandResult {
    reply_with_usage(cx, args[2], true)
}

fn reply_with_usage(cx: &mut DataContext, key: &[u8], wants_frequency: bool) -> CommandResult {
    let clock = cx.db.usage_clock();
    let untracked = |problem: &str| {
        Err(Error::new(format!(
            "An LFU maxmemory policy is {problem} not tracked. Please note that when switching between \
             policies at runtime LRU and LFU data will take some time to adjust."
        )))
    };
    match (
        cx.db.glance(key).map(Entry::usage),
        wants_frequency,
        cx.config.maxmemory_policy.is_lfu(),
    ) {
        (None, ..) => cx.reply.null(),
        (Some(usage), true, true) => cx.reply.int(clock.frequency(usage).into()),
        (Some(usage), false, false) => cx.reply.int(clock.idle_seconds(usage).into()),
        (_, true, false) => return untracked("not selected, access frequency"),
        (_, false, true) => return untracked("selected, idle time"),
    }
    Ok(())
}

fn object_help(cx: &mut DataContext, _: Args) -> CommandResult {
    let lines = [
        "ENCODING <key>",
        "    The name of the Redis encoding nearest to how the value is stored.",
        "FREQ <key>",
        "    The key's logarithmic access counter, under an LFU policy.",
        "IDLETIME <key>",
        "    Seconds since the key was last used, under any other policy.",
        "REFCOUNT <key>",
        "    Always 1: keys do not share values.",
    ];
    help(cx.reply, "OBJECT", &lines)
}
