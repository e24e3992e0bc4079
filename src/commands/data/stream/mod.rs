//! Streams and their consumer groups.
//!
//! The log gets only what Redis 7.0 can replay to the same state: IDs in place of `*`, lengths in
//! place of approximate trims, and claims in place of deliveries.

mod add;
mod claim;
mod delete;
mod delivery;
mod group;
mod ids;
mod info;
mod pending;
mod read;
mod trim;

use super::prelude::*;
use crate::codec::resp::Reply;
use crate::store::keyspace::View;
use crate::types::Stream;
use crate::types::stream::{Entry, Group, StreamId};

const STREAM: &[C] = &[C::STREAM];
const READS: &[F] = &[F::READONLY];
const WRITES: &[F] = &[F::WRITE];
const WRITES_FAST: &[F] = &[F::WRITE, F::FAST];
const GROWS: &[F] = &[F::WRITE, F::DENYOOM];
const GROWS_FAST: &[F] = &[F::WRITE, F::DENYOOM, F::FAST];
const HELPS: &[F] = &[F::LOADING, F::STALE];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("xadd", -5, add::xadd, GROWS_FAST, STREAM).key(1, Write),
    Command::new("xsetid", -3, add::xsetid, GROWS_FAST, STREAM).key(1, Write),
    Command::new("xtrim", -4, trim::xtrim, WRITES, STREAM).key(1, Write),
    Command::new("xdel", -3, delete::xdel, WRITES_FAST, STREAM).key(1, Write),
    Command::new("xdelex", -5, delete::xdelex, WRITES_FAST, STREAM).key(1, Write),
    Command::new("xackdel", -6, delete::xackdel, WRITES_FAST, STREAM).key(1, Write),
    Command::new("xlen", 2, read::xlen, &[F::READONLY, F::FAST], STREAM).key(1, Inspect),
    Command::new("xrange", -4, read::xrange, READS, STREAM).key(1, Read),
    Command::new("xrevrange", -4, read::xrevrange, READS, STREAM).key(1, Read),
    Command::new("xread", -4, read::xread, &[F::READONLY, F::BLOCKING], STREAM).found_keys(read::find_keys),
    Command::new("xreadgroup", -7, read::xreadgroup, &[F::WRITE, F::BLOCKING], STREAM).found_keys(read::find_keys),
    Command::new("xack", -4, pending::xack, WRITES_FAST, STREAM).key(1, Write),
    Command::new("xpending", -3, pending::xpending, READS, STREAM).key(1, Read),
    Command::new("xclaim", -6, claim::xclaim, WRITES_FAST, STREAM).key(1, Write),
    Command::new("xautoclaim", -6, claim::xautoclaim, WRITES_FAST, STREAM).key(1, Write),
    Command::container("xgroup", &[
        Command::new("xgroup|create", -5, group::create, GROWS, STREAM).key(2, Write),
        Command::new("xgroup|setid", -5, group::set_id, WRITES, STREAM).key(2, Write),
        Command::new("xgroup|destroy", 4, group::destroy, WRITES, STREAM).key(2, Write),
        Command::new("xgroup|createconsumer", 5, group::create_consumer, GROWS, STREAM).key(2, Write),
        Command::new("xgroup|delconsumer", 5, group::delete_consumer, WRITES, STREAM).key(2, Write),
        Command::new("xgroup|help", 2, group::show_help, HELPS, STREAM),
    ]),
    Command::container("xinfo", &[
        Command::new("xinfo|stream", -3, info::stream, READS, STREAM).key(2, Read),
        Command::new("xinfo|groups", 3, info::groups, READS, STREAM).key(2, Read),
        Command::new("xinfo|consumers", 4, info::consumers, READS, STREAM).key(2, Read),
        Command::new("xinfo|help", 2, info::show_help, HELPS, STREAM),
    ]),
];

fn find_group<'a>(db: &'a mut View, key: &[u8], name: &[u8]) -> Result<&'a Group, Error> {
    let group = db.get::<Stream>(key)?.and_then(|stream| stream.groups().get(name));
    group.ok_or_else(|| no_key_or_group(key, name))
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> Error {
    Error::from_parts(&[b"NOGROUP No such key '", key, b"' or consumer group '", group, b"'"])
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    Error::from_parts(&[b"NOGROUP No such consumer group '", group, b"' for key name '", key, b"'"])
}

fn reply_id(reply: &mut Reply, id: StreamId) {
    reply.bulk(&*id.text());
}

fn reply_entry(reply: &mut Reply, entry: Entry) {
    reply.array(2);
    reply_id(reply, entry.id);
    reply.array(entry.pair_count * 2);
    for (name, value) in entry.pairs() {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// An array with one element, written by `write`, for each of `items`.
fn reply_each<T>(reply: &mut Reply, items: impl Iterator<Item = T>, write: impl Fn(&mut Reply, T)) {
    let header = reply.defer();
    let len = items.map(|item| write(reply, item)).count();
    reply.finish_array(header, len);
}

/// A limit for which zero or less means none.
fn limit_or_all(limit: i64) -> usize {
    if limit > 0 { limit as usize } else { usize::MAX }
}
