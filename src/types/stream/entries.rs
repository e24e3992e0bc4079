//! A stream's entries, and what it remembers of those that are gone.

use std::io;

use super::node::{Entry, Node, NodeLimits, Pairs};
use super::ordered::OrderedMap;
use super::{COUNTER_MAX, StreamId};
use crate::base::memory::block_bytes;
use crate::base::relocation::{Movable, Mover};
use crate::types::chunk::{Chunk, Payload};

/// The most that a new node allocates ahead of need.
const NODE_CAPACITY_BYTES_MAX: usize = 4096;

/// The state that XSETID sets.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct History {
    /// New entries must have a greater ID.
    pub last_id: StreamId,
    /// The greatest ID that XDEL has removed. Trimming does not count.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

/// What trimming keeps.
#[derive(Clone, Copy)]
pub enum Keep {
    Newest(usize),
    From(StreamId),
}

impl Keep {
    /// Whether all of `node` is to go, if it is the first of a stream of `len` entries.
    pub fn excludes(self, node: &Node, len: usize) -> bool {
        match self {
            Keep::Newest(len_max) => len - node.len() >= len_max,
            Keep::From(id) => node.last_id() < id,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Trim {
    pub keep: Keep,
    /// Drop whole nodes only.
    pub approximate: bool,
    pub removed_max: usize,
}

#[derive(Clone, Default)]
pub struct Entries {
    pub history: History,
    /// All nodes but the last, by base ID, so that a short stream needs no tree. No node is empty.
    nodes: OrderedMap<StreamId, Chunk<Node>>,
    /// Missing only if there is no entry.
    tail: Option<Chunk<Node>>,
    len: usize,
    heap_bytes: usize,
}

impl Entries {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len() + usize::from(self.tail.is_some())
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().map(|(_, node)| &**node).chain(self.tail.as_deref())
    }

    /// Visits the nodes in order, giving up each once it is passed.
    pub fn consume(self, visit: &mut impl FnMut(&Node) -> io::Result<()>) -> io::Result<()> {
        self.nodes.consume(&mut |_, node| visit(&node))?;
        self.tail.map_or(Ok(()), |tail| visit(&tail))
    }

    pub(super) fn memory_usage(&self) -> usize {
        self.heap_bytes + self.nodes.len() * size_of::<(StreamId, Chunk<Node>)>()
    }

    pub(super) fn duplicate(&self) -> Self {
        let copy = |node: &Chunk<Node>| Chunk::new(Node::clone(node));
        let (nodes, tail) = (self.nodes.duplicate(copy), self.tail.as_ref().map(copy));
        let entries = Entries { nodes, tail, ..*self };
        Entries { heap_bytes: entries.nodes().map(Node::memory_usage).sum(), ..entries }
    }

    /// The oldest entry's ID, or 0-0 if there is none.
    pub fn first_id(&self) -> StreamId {
        self.nodes().flat_map(Node::entries).next().map_or(StreamId::MIN, |entry| entry.id)
    }

    pub fn last(&self) -> Option<Entry<'_>> {
        self.node_for(StreamId::MAX)?.entries().last()
    }

    pub fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        self.node_for(id)?.entries().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    fn node_for(&self, id: StreamId) -> Option<&Node> {
        let tail = self.tail.as_deref().filter(|tail| tail.base_id() <= id);
        tail.or_else(|| self.nodes.last_where(|&base_id| base_id <= id).map(|(_, node)| &**node))
    }

    /// The entries from `first` to `last` inclusive, oldest first.
    pub fn range(&self, first: StreamId, last: StreamId) -> impl Iterator<Item = Entry<'_>> {
        let base_id = self.node_for(first).map_or(first, Node::base_id);
        let nodes = self.nodes.iter_from(base_id).map(|(_, node)| &**node);
        (nodes.chain(self.tail.as_deref()).flat_map(Node::entries))
            .skip_while(move |entry| entry.id < first)
            .take_while(move |entry| entry.id <= last)
    }

    /// The entries from `first` to `last` inclusive, newest first.
    pub fn range_rev(&self, first: StreamId, last: StreamId) -> impl Iterator<Item = Entry<'_>> {
        let before = |node: &&Node| self.node_for(node.base_id().predecessor()?);
        std::iter::successors(self.node_for(last), before)
            .flat_map(move |node| {
                let mut entries = Vec::with_capacity(node.len());
                entries.extend(node.entries().take_while(|entry| entry.id <= last));
                entries.into_iter().rev()
            })
            .take_while(move |entry| entry.id >= first)
    }

    /// The entries with IDs above `id`, oldest first.
    pub fn after(&self, id: StreamId) -> impl Iterator<Item = Entry<'_>> {
        let first = id.successor().filter(|_| id < self.history.last_id);
        first.into_iter().flat_map(|first| self.range(first, StreamId::MAX))
    }

    /// Adds an entry. `id` must be above `history.last_id`.
    pub fn append<'a>(&mut self, id: StreamId, pairs: impl Pairs<'a>, limits: NodeLimits) {
        debug_assert!(id > self.history.last_id);
        let entry_bytes = pairs.clone().map(|(name, value)| name.len() + value.len()).sum();
        self.push(id, pairs, |tail| tail.has_room(entry_bytes, limits));
        self.history.last_id = id;
        self.history.entries_added = COUNTER_MAX.min(self.history.entries_added + 1);
    }

    /// Stores an entry in the last node if `fits` agrees, or else in a new one.
    pub(super) fn push<'a>(
        &mut self,
        id: StreamId,
        pairs: impl Pairs<'a>,
        fits: impl FnOnce(&Node) -> bool,
    ) {
        self.len += 1;
        let mut capacity_bytes = 0;
        if let Some(tail) = self.tail.as_mut() {
            if fits(tail) {
                return edit(tail, &mut self.heap_bytes, |tail| tail.push(id, pairs));
            }
            // The next node is likely to come out much like this one.
            capacity_bytes = block_bytes(tail.heap_bytes()).min(NODE_CAPACITY_BYTES_MAX);
        }
        self.shrink_tail();
        let node = Node::new(id, pairs, capacity_bytes);
        self.heap_bytes += node.memory_usage();
        if let Some(full) = self.tail.replace(Chunk::new(node)) {
            self.nodes.insert(full.base_id(), full);
        }
    }

    /// Gives back the room that the last node has to spare.
    pub(super) fn shrink_tail(&mut self) {
        if let Some(tail) = self.tail.as_mut().filter(|tail| tail.has_slack()) {
            edit(tail, &mut self.heap_bytes, Node::shrink);
        }
    }

    /// Removes an entry and records that in the history. Returns whether it was there.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let Some(node) = self.node_for(id) else { return false };
        let Some(place) = node.locate(id) else { return false };
        self.remove_from_node(node.base_id(), node.len(), 1, |node| node.remove(place));
        self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        true
    }

    /// Removes entries from the old end, and returns how many.
    pub fn trim(&mut self, trim: Trim) -> usize {
        let len_before = self.len;
        while let Some((base_id, node_len, count)) = self.next_cut(trim, len_before - self.len) {
            self.remove_from_node(base_id, node_len, count, |node| node.remove_first(count));
        }
        len_before - self.len
    }

    /// The first node's base ID and length, and how many of its entries `trim` takes, if any.
    fn next_cut(&self, trim: Trim, removed: usize) -> Option<(StreamId, usize, usize)> {
        let node = self.nodes().next().filter(|node| removed + node.len() <= trim.removed_max)?;
        let count = match trim.keep {
            keep if keep.excludes(node, self.len) => node.len(),
            _ if trim.approximate => 0,
            Keep::Newest(len_max) => self.len.saturating_sub(len_max),
            Keep::From(id) => node.entries().take_while(|entry| entry.id < id).count(),
        };
        (count > 0).then(|| (node.base_id(), node.len(), count))
    }

    /// Drops a node that loses all its entries; lets `remove` take them from any other.
    fn remove_from_node(
        &mut self,
        base_id: StreamId,
        node_len: usize,
        count: usize,
        remove: impl FnOnce(&mut Node),
    ) {
        self.len -= count;
        let is_tail = self.tail.as_ref().is_some_and(|tail| tail.base_id() == base_id);
        if count < node_len {
            let node = if is_tail { self.tail.as_mut() } else { self.nodes.get_mut(&base_id) };
            if let Some(node) = node {
                edit(node, &mut self.heap_bytes, remove);
            }
        } else if let Some(node) =
            if is_tail { self.pop_tail() } else { self.nodes.remove(&base_id) }
        {
            self.heap_bytes -= node.memory_usage();
            node.discard();
        }
    }

    fn pop_tail(&mut self) -> Option<Chunk<Node>> {
        let previous_id = self.nodes.last_where(|_| true).map(|(&base_id, _)| base_id);
        std::mem::replace(&mut self.tail, previous_id.and_then(|id| self.nodes.remove(&id)))
    }

    /// Whether XDEL has left a gap at or after `id`.
    pub(super) fn has_gap_from(&self, id: StreamId) -> bool {
        let deleted = self.history.max_deleted_id;
        deleted != StreamId::MIN && !self.is_empty() && id <= deleted
    }

    pub(super) fn has_gap(&self) -> bool {
        let deleted = self.history.max_deleted_id;
        deleted != StreamId::MIN && !self.is_empty() && self.first_id() <= deleted
    }

    /// How many entries were ever added up to and including `id`, where that can be known.
    pub fn added_through(&self, id: StreamId) -> Option<i64> {
        let History { last_id, entries_added, max_deleted_id } = self.history;
        let gone = entries_added.wrapping_sub(self.len as u64);
        let added = match id {
            _ if entries_added == 0 => 0,
            _ if id > last_id => return None,
            _ if self.is_empty() => entries_added,
            _ if id != StreamId::MIN && id < max_deleted_id => return None,
            _ if id == last_id => entries_added,
            _ if self.has_gap() || id > self.first_id() => return None,
            _ => gone.wrapping_add(u64::from(id == self.first_id())),
        };
        Some(added as i64)
    }
}

/// Changes a node, keeping the stream's byte count in step.
fn edit(node: &mut Chunk<Node>, heap_bytes: &mut usize, change: impl FnOnce(&mut Node)) {
    *heap_bytes -= node.memory_usage();
    let node = node.make_mut();
    change(node);
    *heap_bytes += node.memory_usage();
}

impl Movable for Entries {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.parts(&mut [&mut self.nodes, &mut self.tail]);
    }
}
