//! Rebuilds a stream from the parts that an RDB file holds, refusing any that contradict another.

use std::collections::BTreeMap;

use super::{COUNTER_MAX, Delivery, Group, History, Pairs, Stream, StreamId};

/// What is wrong with the parts.
pub type Flaw = &'static str;

#[derive(Default)]
pub struct StreamBuilder {
    stream: Stream,
    top_id: Option<StreamId>,
    node_open: bool,
}

impl StreamBuilder {
    /// Makes the next entry begin a new node. Nodes that get no entry are left out.
    pub fn start_node(&mut self) {
        self.node_open = false;
    }

    /// Adds an entry that is not deleted.
    pub fn push<'a>(&mut self, id: StreamId, pairs: impl Pairs<'a>) -> Result<(), Flaw> {
        if self.top_id.is_some_and(|top_id| id <= top_id) {
            return Err("stream entries are out of order");
        }
        if pairs.clone().next().is_none() {
            return Err("a stream entry has no fields");
        }
        self.stream.entries.push(id, pairs, |_| self.node_open);
        (self.top_id, self.node_open) = (Some(id), true);
        Ok(())
    }

    /// The stream, without groups. `len` is the length that the file states.
    pub fn finish(mut self, len: u64, history: History) -> Result<Stream, Flaw> {
        if len != self.stream.len() as u64 {
            return Err("a stream's length differs from its number of entries");
        }
        if self.top_id.is_some_and(|top_id| top_id > history.last_id) {
            return Err("a stream's last ID is below that of an entry");
        }
        self.stream.entries.shrink_tail();
        let entries_added = history.entries_added.clamp(len, COUNTER_MAX);
        self.stream.entries.history = History { entries_added, ..history };
        Ok(self.stream)
    }
}

pub struct GroupBuilder {
    group: Group,
    unowned: BTreeMap<StreamId, Delivery>,
}

impl GroupBuilder {
    pub fn new(last_delivered_id: StreamId, entries_read: Option<i64>) -> Self {
        let group = Group::new(last_delivered_id, entries_read.filter(|&read| read >= 0));
        GroupBuilder { group, unowned: BTreeMap::new() }
    }

    pub fn add_pending(&mut self, id: StreamId, delivery: Delivery) -> Result<(), Flaw> {
        let delivery = Delivery { count: delivery.count.min(COUNTER_MAX), ..delivery };
        match self.unowned.insert(id, delivery) {
            Some(_) => Err("a stream entry is pending twice in one group"),
            None => Ok(()),
        }
    }

    pub fn add_consumer(&mut self, name: &[u8], seen_ms: i64, active_ms: i64) -> Result<(), Flaw> {
        let is_new = self.group.add_consumer(name, seen_ms);
        let consumer = self.group.consumer_mut(name).filter(|_| is_new);
        consumer.ok_or("a stream consumer appears twice in one group")?.active_ms = active_ms;
        Ok(())
    }

    /// Gives an entry from `add_pending` to a consumer from `add_consumer`.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8]) -> Result<(), Flaw> {
        let delivery = self.unowned.remove(&id);
        let delivery = delivery.ok_or("a stream consumer holds an entry that is not pending")?;
        self.group.assign(id, consumer, delivery);
        Ok(())
    }

    /// Adds the group to `stream`.
    pub fn finish(self, name: &[u8], stream: &mut Stream) -> Result<(), Flaw> {
        if !self.unowned.is_empty() {
            return Err("a pending stream entry has no consumer");
        }
        stream.add_group(name, self.group).then_some(()).ok_or("a stream group appears twice")
    }
}
