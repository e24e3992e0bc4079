//! A run of neighbouring entries packed into one allocation.
//!
//! The bytes begin with the field names of the first entry, which later entries with the same
//! names do not repeat. An entry is three varints (milliseconds since the base ID; sequence,
//! relative within the base's millisecond; body length with a flag for "has its own names") and a
//! body: its values, or a pair count and alternating names and values. Values that are integers
//! are stored as such.

use std::ops::Range;

use super::StreamId;
use super::coding::{
    Strings, put_string, put_value, put_varint, string_bytes, take_value, take_varint, value_bytes,
    varint_bytes,
};
use crate::base::memory::block_bytes;
use crate::base::number::parse_i64;
use crate::base::relocation::{Movable, Mover};
use crate::types::Element;
use crate::types::chunk::Payload;

/// The most that an entry's names and values may add up to, as in Redis.
pub const ENTRY_BYTES_MAX: usize = 1 << 30;

const STEPPED_BYTES_MAX: usize = 64 * 1024;

/// The names and values of an entry that is being added.
pub trait Pairs<'a>: Iterator<Item = (&'a [u8], &'a [u8])> + Clone {}

impl<'a, T: Iterator<Item = (&'a [u8], &'a [u8])> + Clone> Pairs<'a> for T {}

/// `stream-node-max-entries` and `stream-node-max-bytes`. Zero means no limit.
#[derive(Clone, Copy)]
pub struct NodeLimits {
    pub entries_max: usize,
    pub bytes_max: usize,
}

#[derive(Clone)]
pub struct Node {
    bytes: Vec<u8>,
    base_id: StreamId,
    /// The last ID appended, even if it has since been deleted.
    last_id: StreamId,
    name_count: usize,
    names_end: usize,
    /// Trimming moves this forward instead of moving the entries.
    entries_start: usize,
    len: usize,
    /// Entries ever appended, and their size in a Redis listpack. Nodes end where Redis's would,
    /// because approximate trimming, which drops whole nodes, shows clients where that is.
    appended: usize,
    listpack_bytes: usize,
}

impl Payload for Node {
    fn heap_bytes(&self) -> usize {
        self.bytes.len()
    }
}

impl Node {
    /// A node holding one entry.
    pub(super) fn new<'a>(id: StreamId, pairs: impl Pairs<'a>, capacity_bytes: usize) -> Self {
        const LISTPACK_FRAME_BYTES: usize = 7;
        let mut bytes = Vec::with_capacity(capacity_bytes);
        let (mut name_count, mut listpack_bytes) = (0, LISTPACK_FRAME_BYTES);
        for (name, _) in pairs.clone() {
            put_string(&mut bytes, name);
            name_count += 1;
            listpack_bytes += listpack_string_bytes(name);
        }
        listpack_bytes += listpack_int_bytes(name_count as i64) + listpack_int_bytes(0);
        let names_end = bytes.len();
        let mut node = Node {
            bytes,
            base_id: id,
            last_id: id,
            name_count,
            names_end,
            entries_start: names_end,
            len: 0,
            appended: 0,
            listpack_bytes,
        };
        node.push(id, pairs);
        node
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The ID the node began with: above those of earlier nodes, and at most its first entry's.
    pub fn base_id(&self) -> StreamId {
        self.base_id
    }

    pub(super) fn last_id(&self) -> StreamId {
        self.last_id
    }

    pub(super) fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.bytes.capacity()
    }

    pub fn entries(&self) -> NodeEntries<'_> {
        NodeEntries { node: self, rest: &self.bytes[self.entries_start..] }
    }

    pub(super) fn has_room(&self, entry_bytes: usize, limits: NodeLimits) -> bool {
        let bytes_max = match limits.bytes_max {
            0 => ENTRY_BYTES_MAX,
            bytes_max => bytes_max.min(ENTRY_BYTES_MAX),
        };
        let counters_bytes = listpack_int_bytes(self.len as i64)
            + listpack_int_bytes((self.appended - self.len) as i64);
        self.listpack_bytes + counters_bytes + entry_bytes < bytes_max
            && (limits.entries_max == 0 || self.appended < limits.entries_max)
    }

    /// Appends an entry whose ID is above all the others'.
    pub(super) fn push<'a>(&mut self, id: StreamId, pairs: impl Pairs<'a>) {
        let shared = Strings(&self.bytes[..self.names_end]);
        let own_names = !pairs.clone().map(|(name, _)| name).eq(shared);
        let (mut pair_count, mut body_bytes) = (0, 0);
        for (name, value) in pairs.clone() {
            pair_count += 1;
            body_bytes += value_bytes(value) + if own_names { string_bytes(name) } else { 0 };
            self.listpack_bytes += listpack_string_bytes(value);
            self.listpack_bytes += if own_names { listpack_string_bytes(name) } else { 0 };
        }
        body_bytes += if own_names { varint_bytes(pair_count) } else { 0 };

        let ms_delta = id.ms - self.base_id.ms;
        let seq_delta = id.seq.wrapping_sub(self.base_id.seq);
        let header = [
            ms_delta,
            if ms_delta == 0 { seq_delta } else { id.seq },
            (body_bytes as u64) << 1 | u64::from(own_names),
        ];
        let needed =
            self.bytes.len() + header.into_iter().map(varint_bytes).sum::<usize>() + body_bytes;
        if needed > self.bytes.capacity() {
            // Blocks grow geometrically only up to a size that a node passes by configuration.
            let spare = if needed > STEPPED_BYTES_MAX { self.bytes.len() / 4 } else { 0 };
            self.bytes.reserve_exact(block_bytes(needed + spare) - self.bytes.len());
        }
        header.into_iter().for_each(|number| put_varint(&mut self.bytes, number));
        if own_names {
            put_varint(&mut self.bytes, pair_count);
        }
        for (name, value) in pairs {
            if own_names {
                put_string(&mut self.bytes, name);
            }
            put_value(&mut self.bytes, value);
        }

        self.listpack_bytes += listpack_framing_bytes(ms_delta, seq_delta, pair_count, own_names);
        self.last_id = id;
        self.len += 1;
        self.appended += 1;
    }

    /// Where the entry with this ID lies, for [`Node::remove`].
    pub(super) fn locate(&self, id: StreamId) -> Option<Range<usize>> {
        let mut entries = self.entries();
        loop {
            let start = entries.offset();
            let found = entries.next()?.id;
            if found >= id {
                return (found == id).then(|| start..entries.offset());
            }
        }
    }

    pub(super) fn remove(&mut self, place: Range<usize>) {
        if place.start == self.entries_start {
            self.entries_start = place.end;
        } else {
            self.bytes.drain(place);
        }
        self.len -= 1;
    }

    pub(super) fn remove_first(&mut self, count: usize) {
        let mut entries = self.entries();
        let removed = entries.by_ref().take(count).count();
        self.entries_start = entries.offset();
        self.len -= removed;
    }

    /// Whether [`Node::shrink`] would find a smaller block.
    pub(super) fn has_slack(&self) -> bool {
        block_bytes(self.bytes.len()) < self.bytes.capacity()
    }

    pub(super) fn shrink(&mut self) {
        // Not `shrink_to_fit`: the allocator would keep the same block unless it were half empty.
        self.bytes = self.bytes.clone();
    }
}

pub struct NodeEntries<'a> {
    node: &'a Node,
    rest: &'a [u8],
}

impl NodeEntries<'_> {
    fn offset(&self) -> usize {
        self.node.bytes.len() - self.rest.len()
    }
}

impl<'a> Iterator for NodeEntries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        let base = self.node.base_id;
        let id = match (take_varint(&mut self.rest)?, take_varint(&mut self.rest)?) {
            (0, seq_delta) => StreamId { ms: base.ms, seq: base.seq + seq_delta },
            (ms_delta, seq) => StreamId { ms: base.ms + ms_delta, seq },
        };
        let header = take_varint(&mut self.rest)?;
        let mut body = self.rest.split_off(..(header >> 1) as usize)?;
        Some(if header & 1 == 1 {
            Entry { id, pair_count: take_varint(&mut body)? as usize, shared_names: None, body }
        } else {
            let shared_names = Some(&self.node.bytes[..self.node.names_end]);
            Entry { id, pair_count: self.node.name_count, shared_names, body }
        })
    }
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: StreamId,
    pub pair_count: usize,
    shared_names: Option<&'a [u8]>,
    body: &'a [u8],
}

impl<'a> Entry<'a> {
    /// Reads no value, if the names are the node's.
    pub fn names(self) -> impl Iterator<Item = &'a [u8]> {
        let own = self.shared_names.is_none().then(|| self.pairs().map(|(name, _)| name));
        Strings(self.shared_names.unwrap_or_default()).chain(own.into_iter().flatten())
    }

    pub fn pairs(self) -> impl Iterator<Item = (&'a [u8], Element<'a>)> + Clone {
        let (mut names, mut body) = (self.shared_names.map(Strings), Strings(self.body));
        std::iter::from_fn(move || {
            let name = names.as_mut().unwrap_or(&mut body).next()?;
            Some((name, take_value(&mut body.0)?))
        })
    }
}

/// What a listpack spends on an entry besides its strings: flags, ID, pair count, element count.
fn listpack_framing_bytes(ms_delta: u64, seq_delta: u64, pairs: u64, own_names: bool) -> usize {
    let bytes = |number: u64| listpack_int_bytes(number as i64);
    let counts = if own_names { bytes(pairs) + bytes(2 * pairs + 4) } else { bytes(pairs + 3) };
    bytes(0) + bytes(ms_delta) + bytes(seq_delta) + counts
}

fn listpack_int_bytes(number: i64) -> usize {
    match number {
        0..128 => 2,
        _ if (-4096..4096).contains(&number) => 3,
        _ if i16::try_from(number).is_ok() => 4,
        _ if (-(1 << 23)..1 << 23).contains(&number) => 5,
        _ if i32::try_from(number).is_ok() => 6,
        _ => 10,
    }
}

fn listpack_string_bytes(string: &[u8]) -> usize {
    if let Some(number) = parse_i64(string) {
        return listpack_int_bytes(number);
    }
    let element_bytes = match string.len() {
        len @ ..64 => len + 1,
        len @ 64..4096 => len + 2,
        len => len + 5,
    };
    element_bytes + varint_bytes(element_bytes as u64)
}

impl Movable for Node {
    fn relocate(&mut self, mover: &mut Mover) {
        self.bytes.relocate(mover);
    }
}
