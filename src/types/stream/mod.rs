//! The stream type: entries in ID order, and the consumer groups that read them.

use crate::base::relocation::{Movable, Mover};

mod build;
mod coding;
mod entries;
mod group;
mod id;
mod node;
mod ordered;
#[cfg(test)]
mod tests;

pub use build::{GroupBuilder, StreamBuilder};
pub use entries::{Entries, History, Keep, Trim};
pub use group::{Delivery, Group, Name, Pending};
pub use id::{IdText, StreamId};
pub use node::{ENTRY_BYTES_MAX, Entry, Node, NodeLimits, Pairs};
pub use ordered::OrderedMap;

/// Counters stop at the most that XSETID and XCLAIM can restore, so that any stream can be logged.
pub const COUNTER_MAX: u64 = i64::MAX as u64;

#[derive(Clone, Default)]
pub struct Stream {
    pub entries: Entries,
    groups: OrderedMap<Name, Group>,
    group_bytes: usize,
}

impl Stream {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Heap bytes, estimated in constant time.
    pub fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.entries.memory_usage() + self.group_bytes
    }

    /// What OBJECT ENCODING reports.
    pub fn encoding(&self) -> &'static str {
        "stream"
    }

    /// A copy that shares no chunk with this one.
    pub fn duplicate(&self) -> Self {
        let groups = self.groups.duplicate(Group::duplicate);
        Stream { entries: self.entries.duplicate(), groups, group_bytes: self.group_bytes }
    }

    pub fn groups(&self) -> &OrderedMap<Name, Group> {
        &self.groups
    }

    /// Adds a group unless the name is taken. Returns whether it did.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        if self.groups.get(name).is_some() {
            return false;
        }
        self.group_bytes += name.len() + group.memory_usage();
        self.groups.insert(name.into(), group);
        true
    }

    /// Returns whether the group existed.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let Some(group) = self.groups.remove(name) else { return false };
        self.group_bytes -= name.len() + group.memory_usage();
        true
    }

    /// Lets `change` write to a group while it reads the entries. `None` if there is no such group.
    pub fn update_group<T>(
        &mut self,
        name: &[u8],
        change: impl FnOnce(&mut Group, &Entries) -> T,
    ) -> Option<T> {
        let group = self.groups.get_mut(name)?;
        self.group_bytes -= group.memory_usage();
        let result = change(group, &self.entries);
        self.group_bytes += group.memory_usage();
        Some(result)
    }
}

impl Movable for Stream {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.parts(&mut [&mut self.entries, &mut self.groups]);
    }
}
