//! Sampling keys, and removing one to make room.

use super::Keyspace;
use super::cached::Cause;
use super::effects::Event;
use super::entry::Entry;
use super::hash::{KeyHash, ShardSet};
use super::view::View;
use crate::config::KeyspaceEvents;

impl Keyspace {
    /// Shows up to `count` random entries of each database of a shard, or only ones with a TTL, and
    /// at least one if there is any. `None` if a script is busy.
    pub fn sample(
        &self,
        shard: usize,
        expiring: bool,
        count: usize,
        mut visit: impl FnMut(usize, &Entry),
    ) -> Option<()> {
        let mut locked = self.lock(ShardSet::only(shard))?;
        for (db, table) in locked.shard_mut(shard).tables.iter_mut().enumerate() {
            if expiring {
                table.sample_expiring(count, |entry| visit(db, entry));
            } else if table.counts().keys > 0 {
                table.sample(usize::MAX).take(count).for_each(|entry| visit(db, entry));
            }
        }
        Some(())
    }
}

impl View<'_> {
    /// Removes a key to make room, if `still_fits` agrees with what it holds now.
    pub fn evict(&mut self, key: &[u8], still_fits: impl FnOnce(&Entry) -> bool) -> bool {
        let hash = KeyHash::of(key);
        let table = self.table(hash);
        let Some(at) = table.find(hash, key).filter(|&at| still_fits(table.get(at))) else {
            return false;
        };
        self.remove_at(hash, at);
        self.locked.shard_mut(hash.shard()).tally.evicted_keys += 1;
        self.count_change(hash, 0);
        self.log(&[b"DEL", key]);
        self.signal(hash, key, Cause::Removed);
        self.notify(key, Event { class: KeyspaceEvents::EVICTED, name: "evicted" });
        true
    }
}
