//! Streams in RDB form: a listpack for each node, then the history and the groups.

use std::io;

use super::encode::{ValueEncoder, put_length};
use super::format::{Dialect, stream_flag};
use super::output::Output;
use super::packed::ListpackWriter;
use crate::types::Stream;
use crate::types::stream::{Entry, Group, History, Name, Node, OrderedMap, StreamId};

pub struct NodeEncoder {
    packed: ListpackWriter,
}

impl NodeEncoder {
    pub fn new(dialect: Dialect) -> Self {
        NodeEncoder { packed: ListpackWriter::new(dialect) }
    }

    /// The listpack begins with the counts of live and deleted entries and the first entry's field
    /// names, which later entries with the same names leave out.
    pub fn listpack(&mut self, node: &Node) -> &[u8] {
        let first = node.entries().next().expect("a node is never empty");
        self.packed.begin();
        self.packed.push_int(node.len() as i64);
        self.packed.push_int(0);
        self.packed.push_int(first.pair_count as i64);
        first.names().for_each(|name| self.packed.push(name));
        self.packed.push_int(0);
        for entry in node.entries() {
            self.push_entry(entry, node.base_id(), entry.names().eq(first.names()));
        }
        self.packed.finish()
    }

    fn push_entry(&mut self, entry: Entry, base_id: StreamId, same_fields: bool) {
        let pair_count = entry.pair_count as i64;
        self.packed.push_int(if same_fields { stream_flag::SAME_FIELDS } else { 0 });
        self.packed.push_int(entry.id.ms.wrapping_sub(base_id.ms) as i64);
        self.packed.push_int(entry.id.seq.wrapping_sub(base_id.seq) as i64);
        if !same_fields {
            self.packed.push_int(pair_count);
        }
        for (name, value) in entry.pairs() {
            if !same_fields {
                self.packed.push(name);
            }
            self.packed.push(&value);
        }
        // The number of elements just written, for readers that walk backwards.
        self.packed.push_int(if same_fields { 3 + pair_count } else { 4 + 2 * pair_count });
    }
}

/// All of a stream but its entries, kept while those are written and freed.
pub struct StreamTail {
    pub len: usize,
    pub first_id: StreamId,
    pub history: History,
    pub groups: OrderedMap<Name, Group>,
}

impl StreamTail {
    pub fn of(stream: &Stream) -> Self {
        StreamTail {
            len: stream.len(),
            first_id: stream.entries.first_id(),
            history: stream.entries.history,
            groups: stream.groups().clone(),
        }
    }

    pub fn write(self, encoder: &mut ValueEncoder, out: &mut Output) -> io::Result<()> {
        put_length(out.buffer, self.len as u64);
        for id in [self.history.last_id, self.first_id, self.history.max_deleted_id] {
            put_id(out.buffer, id);
        }
        put_length(out.buffer, self.history.entries_added);
        put_length(out.buffer, self.groups.len() as u64);
        self.groups.consume(&mut |name, group| {
            encoder.string(out, &name)?;
            put_group(encoder, out, &group)
        })
    }
}

fn put_group(encoder: &mut ValueEncoder, out: &mut Output, group: &Group) -> io::Result<()> {
    put_id(out.buffer, group.last_delivered_id);
    put_length(out.buffer, group.entries_read.unwrap_or(-1) as u64);
    put_length(out.buffer, group.pending().len() as u64);
    for (id, pending) in group.pending().iter() {
        out.put(&id.to_bits().to_be_bytes())?;
        out.buffer.extend(pending.delivery.time_ms.to_le_bytes());
        put_length(out.buffer, pending.delivery.count);
    }
    put_length(out.buffer, group.consumers().len() as u64);
    for (name, consumer) in group.consumers().iter() {
        encoder.string(out, name)?;
        out.buffer.extend(consumer.seen_ms.to_le_bytes());
        if encoder.dialect.has_active_times() {
            out.buffer.extend(consumer.active_ms.to_le_bytes());
        }
        put_length(out.buffer, consumer.pending_len() as u64);
        for id in consumer.pending_from(StreamId::MIN) {
            out.put(&id.to_bits().to_be_bytes())?;
        }
    }
    Ok(())
}

fn put_id(buffer: &mut Vec<u8>, id: StreamId) {
    put_length(buffer, id.ms);
    put_length(buffer, id.seq);
}
