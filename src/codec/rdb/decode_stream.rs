//! Streams from RDB form. Revision 2 added the history and groups' read counts, revision 3 the
//! time at which each consumer was last active. Revisions 4 (idempotent producers) and 5 (entries
//! released by XNACK) load as long as the stream makes no use of what they added.

use std::io::BufRead;

use super::decode::at;
use super::error::{Error, Problem, Result};
use super::format::{Packing, stream_flag};
use super::input::Input;
use super::packed::{Elements, Parsed, Spelled};
use crate::types::Stream;
use crate::types::stream::{Delivery, GroupBuilder, History, StreamBuilder, StreamId};

/// Field names up to this size may be repeated for each entry of a node.
const REPEATED_NAME_BYTES_MAX: usize = 256;

/// Also returns the length that the file states. In some old files that counts deleted entries.
pub fn read_stream<R: BufRead>(input: &mut Input<R>, revision: u8) -> Result<(Stream, u64)> {
    let (mut builder, mut entry_count) = (StreamBuilder::default(), 0);
    for _ in 0..input.length()? {
        let offset = input.offset();
        let base_id = input.string()?.try_into().map_err(|_| "a stream node's key is not an ID");
        let base_id = StreamId::from_bits(u128::from_be_bytes(at(offset, base_id)?));
        entry_count += at(offset, add_node(&mut builder, base_id, input.string()?))?;
    }
    let offset = input.offset();
    let stated_len = input.length()?;
    let len = stated_len.min(entry_count);
    let mut history =
        History { last_id: read_id(input)?, entries_added: len, ..History::default() };
    if revision >= 2 {
        let _first_id = read_id(input)?;
        history.max_deleted_id = read_id(input)?;
        history.entries_added = input.length()?;
    }
    let mut stream = at(offset, builder.finish(len, history))?;
    for _ in 0..input.length()? {
        read_group(input, revision, &mut stream)?;
    }
    if revision >= 4 {
        let _retention_limits = (input.length()?, input.length()?);
        expect_none(input, "a stream with idempotent producers")?;
        let _statistics = (input.length()?, input.length()?);
    }
    Ok((stream, stated_len))
}

/// Reads the count of something that a stream here cannot hold.
fn expect_none<R: BufRead>(input: &mut Input<R>, what: &str) -> Result<()> {
    let offset = input.offset();
    match input.length()? {
        0 => Ok(()),
        _ => Err(Error::new(offset, Problem::Unsupported(what.into()))),
    }
}

/// Returns how many entries it has.
fn add_node(builder: &mut StreamBuilder, base_id: StreamId, listpack: &[u8]) -> Parsed<u64> {
    let mut elements = Elements::new(Packing::Listpack, listpack)?;
    let (mut live, mut deleted) = (elements.integer()?, elements.integer()?);
    let entry_count = live as u64;
    let name_count = elements.integer()?;
    let (mut names, mut body) = (Vec::new(), Vec::new());
    take_strings(&mut elements, name_count, &mut names)?;
    let _end_of_names = elements.integer()?;
    // A node in memory shares the names of its first entry only. Long ones get a node that does.
    let mut split =
        names.iter().map(|name| name.len() + 1).sum::<usize>() > REPEATED_NAME_BYTES_MAX;
    builder.start_node();
    while let Some(flags) = elements.next()? {
        let flags = flags.integer()?;
        let same_fields = flags & stream_flag::SAME_FIELDS != 0;
        let ms = base_id.ms.wrapping_add_signed(elements.integer()?);
        let id = StreamId { ms, seq: base_id.seq.wrapping_add_signed(elements.integer()?) };
        let count = if same_fields { name_count } else { elements.integer()?.saturating_mul(2) };
        take_strings(&mut elements, count, &mut body)?;
        let _element_count = elements.integer()?;
        if flags & stream_flag::DELETED != 0 {
            deleted = deleted.wrapping_sub(1);
            continue;
        }
        live = live.wrapping_sub(1);
        if !same_fields {
            builder.push(id, body.as_chunks().0.iter().map(|[name, value]| (&**name, &**value)))?;
            continue;
        }
        if std::mem::take(&mut split) {
            builder.start_node();
        }
        builder.push(id, names.iter().zip(&body).map(|(name, value)| (&**name, &**value)))?;
    }
    (live == 0 && deleted == 0)
        .then_some(entry_count)
        .ok_or("wrong count of entries in a stream node")
}

fn take_strings<'a>(from: &mut Elements<'a>, count: i64, out: &mut Vec<Spelled<'a>>) -> Parsed<()> {
    out.clear();
    for _ in 0..count {
        out.push(from.required()?.spelled());
    }
    Ok(())
}

fn read_group<R: BufRead>(input: &mut Input<R>, revision: u8, stream: &mut Stream) -> Result<()> {
    let offset = input.offset();
    let name = input.string()?.to_vec();
    let last_id = read_id(input)?;
    let entries_read = match revision {
        1 => stream.entries.added_through(last_id),
        _ => i64::try_from(input.length()?).ok(),
    };
    let mut group = GroupBuilder::new(last_id, entries_read);
    for _ in 0..input.length()? {
        let (offset, id) = (input.offset(), read_raw_id(input)?);
        let delivery = Delivery { time_ms: input.time_ms()?, count: input.length()? };
        at(offset, group.add_pending(id, delivery))?;
    }
    for _ in 0..input.length()? {
        let (offset, consumer) = (input.offset(), input.string()?.to_vec());
        let seen_ms = input.time_ms()?;
        let active_ms = if revision >= 3 { input.time_ms()? } else { seen_ms };
        at(offset, group.add_consumer(&consumer, seen_ms, active_ms))?;
        for _ in 0..input.length()? {
            at(input.offset(), group.assign(read_raw_id(input)?, &consumer))?;
        }
    }
    if revision >= 5 {
        expect_none(input, "a stream with entries released by XNACK")?;
    }
    at(offset, group.finish(&name, stream))
}

fn read_id<R: BufRead>(input: &mut Input<R>) -> Result<StreamId> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}

fn read_raw_id<R: BufRead>(input: &mut Input<R>) -> Result<StreamId> {
    Ok(StreamId::from_bits(u128::from_be_bytes(input.array()?)))
}
