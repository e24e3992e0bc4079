//! Consumer groups: how far each has read, and what it has delivered but not had acknowledged.

use std::sync::Arc;

use super::ordered::OrderedMap;
use super::{Entries, StreamId};
use crate::base::relocation::{Movable, Mover};

/// The name of a group or a consumer.
pub type Name = Arc<[u8]>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Delivery {
    /// When the entry was last delivered.
    pub time_ms: i64,
    pub count: u64,
}

#[derive(Clone)]
pub struct Pending {
    pub consumer: Name,
    pub delivery: Delivery,
}

#[derive(Clone)]
pub struct Consumer {
    /// The last attempt to read or claim.
    pub seen_ms: i64,
    /// The last attempt that got something, or -1.
    pub active_ms: i64,
    name: Name,
    pending: OrderedMap<StreamId, ()>,
}

impl Consumer {
    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    /// The IDs pending for this consumer, from `first` up.
    pub fn pending_from(&self, first: StreamId) -> impl Iterator<Item = StreamId> {
        self.pending.iter_from(first).map(|(&id, ())| id)
    }
}

/// Each pending entry is listed both by the group and by exactly one of its consumers.
#[derive(Clone)]
pub struct Group {
    pub last_delivered_id: StreamId,
    /// Entries ever added up to `last_delivered_id`, where known.
    pub entries_read: Option<i64>,
    pending: OrderedMap<StreamId, Pending>,
    consumers: OrderedMap<Name, Consumer>,
    name_bytes: usize,
}

impl Group {
    pub fn new(last_delivered_id: StreamId, entries_read: Option<i64>) -> Self {
        let (pending, consumers) = Default::default();
        Group { last_delivered_id, entries_read, pending, consumers, name_bytes: 0 }
    }

    pub fn pending(&self) -> &OrderedMap<StreamId, Pending> {
        &self.pending
    }

    pub fn consumers(&self) -> &OrderedMap<Name, Consumer> {
        &self.consumers
    }

    /// The entries pending for one of this group's consumers, from `first` up.
    pub fn pending_of<'a>(
        &'a self,
        consumer: &'a Consumer,
        first: StreamId,
    ) -> impl Iterator<Item = (StreamId, &'a Pending)> {
        consumer.pending_from(first).filter_map(|id| Some((id, self.pending.get(&id)?)))
    }

    pub(super) fn memory_usage(&self) -> usize {
        size_of::<(Name, Group)>()
            + self.pending.len() * (size_of::<(StreamId, Pending)>() + size_of::<StreamId>())
            + self.consumers.len() * size_of::<(Name, Consumer)>()
            + self.name_bytes
    }

    pub(super) fn duplicate(&self) -> Self {
        let consumers = self.consumers.duplicate(|consumer| Consumer {
            pending: consumer.pending.duplicate(|()| ()),
            ..consumer.clone()
        });
        Group { pending: self.pending.duplicate(Pending::clone), consumers, ..*self }
    }

    /// Adds a consumer unless it exists. Returns whether it is new.
    pub fn add_consumer(&mut self, name: &[u8], seen_ms: i64) -> bool {
        if self.consumers.get(name).is_some() {
            return false;
        }
        self.name_bytes += name.len();
        let (name, pending) = (Name::from(name), OrderedMap::default());
        self.consumers.insert(name.clone(), Consumer { seen_ms, active_ms: -1, name, pending });
        true
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Removes a consumer with its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        self.name_bytes -= name.len();
        for id in consumer.pending_from(StreamId::MIN) {
            self.pending.remove(&id);
        }
        Some(consumer.pending_len())
    }

    /// Makes `id` pending for a consumer, which must exist, taking it from any other.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivery: Delivery) {
        let owner = self.consumers.get_mut(consumer).expect("the caller added the consumer");
        owner.pending.insert(id, ());
        let pending = Pending { consumer: owner.name.clone(), delivery };
        if let Some(previous) = self.pending.insert(id, pending)
            && *previous.consumer != *consumer
        {
            self.disown(id, &previous.consumer);
        }
    }

    /// Returns whether `id` was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).map(|pending| self.disown(id, &pending.consumer)).is_some()
    }

    fn disown(&mut self, id: StreamId, consumer: &[u8]) {
        if let Some(consumer) = self.consumers.get_mut(consumer) {
            consumer.pending.remove(&id);
        }
    }

    /// Moves the group on to `id`, the next entry after its last delivered one. The caller gives
    /// the stream's first ID, so that a long read decodes it only once.
    pub fn advance(&mut self, id: StreamId, entries: &Entries, first_id: StreamId) {
        let last_id = self.last_delivered_id;
        // Otherwise entries may have gone that the group never had.
        let is_in_step = last_id >= first_id && !entries.has_gap_from(last_id);
        match self.entries_read {
            Some(read) if is_in_step => self.entries_read = read.checked_add(1),
            _ if entries.history.entries_added == 0 => {}
            _ => self.entries_read = entries.added_through(id).filter(|&read| read >= 0),
        }
        self.last_delivered_id = id;
    }

    /// How many entries the group has yet to be given, where that can be known.
    pub fn lag(&self, entries: &Entries) -> Option<i64> {
        let read = match self.entries_read {
            _ if entries.history.entries_added == 0 || entries.is_empty() => return Some(0),
            _ if self.last_delivered_id < entries.first_id() && !entries.has_gap() => {
                return Some(entries.len() as i64);
            }
            Some(read) if !entries.has_gap_from(self.last_delivered_id) => read,
            _ => entries.added_through(self.last_delivered_id)?,
        };
        Some((entries.history.entries_added as i64).wrapping_sub(read))
    }
}

impl Movable for Group {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.parts(&mut [&mut self.pending, &mut self.consumers]);
    }
}

impl Movable for Consumer {
    fn relocate(&mut self, mover: &mut Mover) {
        self.pending.relocate(mover);
    }
}

impl Movable for Pending {
    /// Names are shared, so they stay.
    fn relocate(&mut self, _: &mut Mover) {}
}
