//! Values as the RESP commands that rebuild them.

use std::collections::BTreeSet;
use std::io;

use super::encode_stream::StreamTail;
use super::output::{Item, Output, Source, earliest_field_expiry_ms};
use crate::base::number::{format_f64, format_int};
use crate::codec::resp::write_header;
use crate::types::stream::{Group, History, StreamId};
use crate::types::{Stream, ValueRef};

const ELEMENTS_PER_COMMAND_MAX: usize = 64;

pub fn put_entry(
    out: &mut Output,
    key: &[u8],
    source: Source,
    expiry_ms: Option<i64>,
) -> io::Result<()> {
    match source.value() {
        ValueRef::Text(_) => put_text(out, key, source)?,
        ValueRef::List(_) => put_collection(out, b"RPUSH", 1, key, source)?,
        ValueRef::Set(_) => put_collection(out, b"SADD", 1, key, source)?,
        ValueRef::ZSet(_) => put_collection(out, b"ZADD", 2, key, source)?,
        ValueRef::Hash(_) => put_collection(out, b"HSET", 2, key, source)?,
        ValueRef::Stream(stream) => {
            let (tail, placeholders) = (StreamTail::of(stream), placeholder_ids(stream));
            put_stream_entries(out, key, source, &placeholders)?;
            put_stream_tail(out, key, &tail, &placeholders)?;
        }
    }
    expiry_ms.map_or(Ok(()), |ms| put_command(out, &[b"PEXPIREAT", key, &format_int(ms)]))
}

pub fn put_command(out: &mut Output, arguments: &[&[u8]]) -> io::Result<()> {
    begin_command(out, arguments, 0)
}

fn begin_command(out: &mut Output, first: &[&[u8]], more: usize) -> io::Result<()> {
    write_header(out.buffer, b'*', first.len() + more);
    put_arguments(out, first)
}

fn put_arguments(out: &mut Output, arguments: &[&[u8]]) -> io::Result<()> {
    arguments.iter().try_for_each(|argument| {
        write_header(out.buffer, b'$', argument.len());
        out.put(argument)?;
        out.put(b"\r\n")
    })
}

/// A long string takes several commands, since logs are checksummed and read in whole commands.
fn put_text(out: &mut Output, key: &[u8], source: Source) -> io::Result<()> {
    if source.value().is_empty() {
        return put_command(out, &[b"SET", key, b""]);
    }
    let mut command: &[u8] = b"SET";
    source.walk(|item| {
        let Item::Block(block) = item else { return Ok(()) };
        put_command(out, &[std::mem::replace(&mut command, b"APPEND"), key, block])
    })
}

fn put_collection(
    out: &mut Output,
    command: &[u8],
    arguments_per_element: usize,
    key: &[u8],
    source: Source,
) -> io::Result<()> {
    // A field's TTL is a command of its own, straight after the field's.
    let has_ttls = earliest_field_expiry_ms(source.value()).is_some();
    let batch = if has_ttls { 1 } else { ELEMENTS_PER_COMMAND_MAX };
    let (len, mut written) = (source.value().len(), 0);
    source.walk(|item| {
        if written % batch == 0 {
            begin_command(out, &[command, key], batch.min(len - written) * arguments_per_element)?;
        }
        written += 1;
        match item {
            Item::Element(element) => put_arguments(out, &[element]),
            Item::Scored(member, score) => put_arguments(out, &[&format_f64(score), member]),
            Item::Field(name, value, None) => put_arguments(out, &[name, value]),
            Item::Field(name, value, Some(ms)) => {
                put_arguments(out, &[name, value])?;
                put_command(out, &[b"HPEXPIREAT", key, &format_int(ms), b"FIELDS", b"1", name])
            }
            Item::Block(_) | Item::Node(_) => Ok(()),
        }
    })
}

/// Entries to add and remove again: XCLAIM ignores a pending ID whose entry is gone, and no
/// command creates a stream that has neither entries nor groups.
fn placeholder_ids(stream: &Stream) -> BTreeSet<StreamId> {
    let first_possible = StreamId { ms: 0, seq: 1 };
    let pending = stream.groups().iter().flat_map(|(_, group)| group.pending().iter());
    let mut ids: BTreeSet<_> = pending
        .map(|(&id, _)| id)
        .filter(|id| *id >= first_possible && stream.entries.get(*id).is_none())
        .collect();
    ids.extend(stream.is_empty().then_some(first_possible));
    ids
}

fn put_stream_entries(
    out: &mut Output,
    key: &[u8],
    source: Source,
    placeholders: &BTreeSet<StreamId>,
) -> io::Result<()> {
    let add_placeholder =
        |out: &mut Output, id: &StreamId| put_command(out, &[b"XADD", key, &id.text(), b"", b""]);
    let mut placeholders = placeholders.iter().peekable();
    source.walk(|item| {
        let Item::Node(node) = item else { return Ok(()) };
        node.entries().try_for_each(|entry| {
            while let Some(id) = placeholders.next_if(|&&id| id < entry.id) {
                add_placeholder(out, id)?;
            }
            begin_command(out, &[b"XADD", key, &entry.id.text()], 2 * entry.pair_count)?;
            entry.pairs().try_for_each(|(name, value)| put_arguments(out, &[name, &value]))
        })
    })?;
    placeholders.try_for_each(|id| add_placeholder(out, id))
}

fn put_stream_tail(
    out: &mut Output,
    key: &[u8],
    tail: &StreamTail,
    placeholders: &BTreeSet<StreamId>,
) -> io::Result<()> {
    for (name, group) in tail.groups.iter() {
        put_group(out, key, name, group)?;
    }
    // XDEL leaves a trace that XSETID cannot clear, so whatever can be trimmed instead is.
    let mut trim = false;
    for id in placeholders {
        if tail.len == 0 || *id < tail.first_id {
            trim = true;
        } else {
            put_command(out, &[b"XDEL", key, &id.text()])?;
        }
    }
    if trim {
        put_command(out, &[b"XTRIM", key, b"MAXLEN", &format_int(tail.len)])?;
    }
    put_history(out, key, tail)
}

/// A stream may have a history that one XSETID would refuse, which would stop the replay.
fn put_history(out: &mut Output, key: &[u8], tail: &StreamTail) -> io::Result<()> {
    let History { last_id, max_deleted_id, entries_added } = tail.history;
    let entries_added = entries_added.clamp(tail.len as u64, i64::MAX as u64);
    begin_command(out, &[b"XSETID", key, &last_id.max(max_deleted_id).text()], 4)?;
    put_arguments(out, &[b"ENTRIESADDED", &format_int(entries_added)])?;
    put_arguments(out, &[b"MAXDELETEDID", &max_deleted_id.text()])?;
    if last_id < max_deleted_id {
        put_command(out, &[b"XSETID", key, &last_id.text()])?;
    }
    Ok(())
}

fn put_group(out: &mut Output, key: &[u8], name: &[u8], group: &Group) -> io::Result<()> {
    begin_command(out, &[b"XGROUP", b"CREATE", key, name, &group.last_delivered_id.text()], 2)?;
    put_arguments(out, &[b"ENTRIESREAD", &format_int(group.entries_read.unwrap_or(-1))])?;
    for (consumer, _) in group.consumers().iter() {
        put_command(out, &[b"XGROUP", b"CREATECONSUMER", key, name, consumer])?;
    }
    for (id, pending) in group.pending().iter() {
        begin_command(out, &[b"XCLAIM", key, name, &pending.consumer, b"0", &id.text()], 6)?;
        put_arguments(out, &[b"TIME", &format_int(pending.delivery.time_ms)])?;
        put_arguments(
            out,
            &[b"RETRYCOUNT", &format_int(pending.delivery.count.min(i64::MAX as u64))],
        )?;
        put_arguments(out, &[b"JUSTID", b"FORCE"])?;
    }
    Ok(())
}
