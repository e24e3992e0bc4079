//! XINFO.

use super::{limit_or_all, no_group, reply_each, reply_entry, reply_id};
use crate::codec::resp::Reply;
use crate::commands::data::prelude::*;
use crate::types::Stream;
use crate::types::stream::{Entries, Group, Pending, StreamId};

/// How many entries of each list FULL shows unless told otherwise.
const FULL_COUNT_DEFAULT: usize = 10;

/// Writes a field's name, so that its value can follow.
fn field<'a>(reply: &'a mut Reply, name: &str) -> &'a mut Reply {
    reply.bulk(name);
    reply
}

fn reply_known(reply: &mut Reply, number: Option<i64>) {
    match number {
        Some(number) => reply.int(number),
        None => reply.null(),
    }
}

/// The length of the lists in the FULL form, if that is asked for.
fn parse_full(args: Args) -> Result<Option<usize>, Error> {
    match args[3..] {
        [] => Ok(None),
        [full] if is(full, "full") => Ok(Some(FULL_COUNT_DEFAULT)),
        [full, option, count] if is(full, "full") && is(option, "count") => {
            let count = args::int(count)?;
            Ok(Some(if count < 0 { FULL_COUNT_DEFAULT } else { limit_or_all(count) }))
        }
        _ => Err(Error::subcommand_syntax(args)),
    }
}

pub fn stream(cx: &mut DataContext, args: Args) -> CommandResult {
    let stream = cx.db.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let (reply, entries, full) = (&mut *cx.reply, &stream.entries, parse_full(args)?);
    reply.map(if full.is_some() { 9 } else { 10 });
    field(reply, "length").count(entries.len());
    // The index is no radix tree: these are the packed nodes, without and with a root.
    field(reply, "radix-tree-keys").count(entries.node_count());
    field(reply, "radix-tree-nodes").count(entries.node_count() + 1);
    reply_id(field(reply, "last-generated-id"), entries.history.last_id);
    reply_id(field(reply, "max-deleted-entry-id"), entries.history.max_deleted_id);
    field(reply, "entries-added").int(entries.history.entries_added as i64);
    reply_id(field(reply, "recorded-first-entry-id"), entries.first_id());
    let mut oldest = entries.range(StreamId::MIN, StreamId::MAX);
    if let Some(count) = full {
        reply_each(field(reply, "entries"), oldest.take(count), reply_entry);
        field(reply, "groups").array(stream.groups().len());
        stream.groups().iter().for_each(|(name, it)| reply_group(reply, name, it, entries, count));
        return Ok(());
    }
    field(reply, "groups").count(stream.groups().len());
    for (name, entry) in [("first-entry", oldest.next()), ("last-entry", entries.last())] {
        match entry {
            Some(entry) => reply_entry(field(reply, name), entry),
            None => field(reply, name).null(),
        }
    }
    Ok(())
}

/// Three fields on how far a group has read.
fn reply_progress(reply: &mut Reply, group: &Group, entries: &Entries) {
    reply_id(field(reply, "last-delivered-id"), group.last_delivered_id);
    reply_known(field(reply, "entries-read"), group.entries_read);
    reply_known(field(reply, "lag"), group.lag(entries));
}

fn reply_pending(reply: &mut Reply, id: StreamId, pending: &Pending, with_consumer: bool) {
    reply.array(3 + usize::from(with_consumer));
    reply_id(reply, id);
    if with_consumer {
        reply.bulk(&pending.consumer);
    }
    reply.int(pending.delivery.time_ms);
    reply.int(pending.delivery.count as i64);
}

fn reply_group(reply: &mut Reply, name: &[u8], group: &Group, entries: &Entries, count: usize) {
    reply.map(7);
    field(reply, "name").bulk(name);
    reply_progress(reply, group, entries);
    field(reply, "pel-count").count(group.pending().len());
    reply_each(field(reply, "pending"), group.pending().iter().take(count), |reply, (&id, it)| {
        reply_pending(reply, id, it, true)
    });
    field(reply, "consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers().iter() {
        reply.map(5);
        field(reply, "name").bulk(name);
        field(reply, "seen-time").int(consumer.seen_ms);
        field(reply, "active-time").int(consumer.active_ms);
        field(reply, "pel-count").count(consumer.pending_len());
        let pending = group.pending_of(consumer, StreamId::MIN).take(count);
        reply_each(field(reply, "pending"), pending, |reply, (id, it)| {
            reply_pending(reply, id, it, false)
        });
    }
}

pub fn groups(cx: &mut DataContext, args: Args) -> CommandResult {
    let stream = cx.db.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    reply_each(cx.reply, stream.groups().iter(), |reply, (name, group)| {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending().len());
        reply_progress(reply, group, &stream.entries);
    });
    Ok(())
}

pub fn consumers(cx: &mut DataContext, args: Args) -> CommandResult {
    let now_ms = cx.db.now_ms;
    let stream = cx.db.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.groups().get(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    reply_each(cx.reply, group.consumers().iter(), |reply, (name, consumer)| {
        let since = |time_ms| now_ms.saturating_sub(time_ms).max(0);
        reply.map(4);
        field(reply, "name").bulk(name);
        field(reply, "pending").count(consumer.pending_len());
        field(reply, "idle").int(since(consumer.seen_ms));
        field(reply, "inactive").int(if consumer.active_ms < 0 {
            -1
        } else {
            since(consumer.active_ms)
        });
    });
    Ok(())
}

pub fn show_help(cx: &mut DataContext, _: Args) -> CommandResult {
    let lines = [
        "CONSUMERS <key> <group>",
        "    List a group's consumers.",
        "GROUPS <key>",
        "    List a stream's groups.",
        "STREAM <key> [FULL [COUNT <count>]]",
        "    Describe a stream. FULL adds its entries, groups and pending lists, <count> of each.",
    ];
    help(cx.reply, "XINFO", &lines)
}
