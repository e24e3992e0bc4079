//! Sampling keys, and removing one to make room.

use super::effects::Event;
use super::entry::Entry;
use super::hash::KeyHash;
use super::view::View;
use crate::config::KeyspaceEvents;

/// Segments searched for a key with a TTL before giving a shard up.
const SAMPLED_SEGMENTS_MAX: usize = 64;

impl View<'_> {
    /// Shows about `count` random entries of each database of a locked shard, or only ones with a TTL.
    pub fn sample(
        &self,
        shard: usize,
        expiring: bool,
        count: usize,
        mut visit: impl FnMut(usize, &Entry),
    ) {
        for (db, table) in self.locked.shard(shard).tables.iter().enumerate() {
            if (if expiring { table.counts().expiring } else { table.counts().keys }) > 0 {
                let sampled = table.sample(SAMPLED_SEGMENTS_MAX);
                let eligible = sampled.filter(|entry| !expiring || entry.expiry_ms().is_some());
                eligible.take(count).for_each(|entry| visit(db, entry));
            }
        }
    }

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
        self.signal(hash, key);
        self.notify(key, Event { class: KeyspaceEvents::EVICTED, name: "evicted" });
        true
    }
}
