//! Removing keys and hash fields that are past their time.

use super::effects::Event;
use super::hash::KeyHash;
use super::table::Position;
use super::view::{Expiry, View};
use crate::config::KeyspaceEvents;
use crate::types::Value;

/// The most keys, or fields of one hash, that a slice of active expiry removes.
const SLICE_LEN_MAX: usize = 64;

impl View<'_> {
    /// Deals with an entry whose key or first field is due, and returns it if it is still there.
    #[cold]
    pub(super) fn expire(
        &mut self,
        hash: KeyHash,
        key: &[u8],
        at: Position,
        fields_max: usize,
    ) -> Option<Position> {
        let alive = self.is_alive(self.table(hash).get(at));
        match self.expiry {
            Expiry::Ignore => return Some(at),
            Expiry::Hide if !self.writing => return alive.then_some(at),
            Expiry::Hide | Expiry::Delete => {}
        }
        if alive {
            self.expire_fields(hash, key, at, fields_max);
            return self.table(hash).find(hash, key);
        }
        self.remove_at(hash, at);
        self.locked.shard_mut(hash.shard()).tally.expired_keys += 1;
        self.log_expiry(&[b"DEL", key]);
        self.signal(hash, key);
        self.notify(key, Event { class: KeyspaceEvents::EXPIRED, name: "expired" });
        None
    }

    fn expire_fields(&mut self, hash: KeyHash, key: &[u8], at: Position, limit: usize) {
        let now_ms = self.now_ms;
        let entry = self.table_for_write(hash, at).get_mut(at);
        let Some(Value::Hash(fields)) = entry.as_object_mut() else { return };
        let expired = fields.remove_expired(now_ms, limit);
        if !expired.is_empty() {
            self.locked.shard_mut(hash.shard()).tally.expired_fields += expired.len() as u64;
            let names = expired.iter().map(Vec::as_slice);
            self.log_expiry(&[b"HDEL", key].into_iter().chain(names).collect::<Vec<_>>());
            self.signal(hash, key);
            self.notify(key, Event::hash("hexpired"));
        }
        self.tidy(hash, key);
    }

    /// Does one slice of active expiry in a locked shard, committing each removal by itself.
    /// Returns how many keys were due, or `None` once the shard has nothing more for now.
    pub fn expire_slice(&mut self, shard: usize, lane: usize) -> Option<usize> {
        let (now_ms, mut due) = (self.now_ms, Vec::new());
        let tables = &mut self.locked.shard_mut(shard).tables;
        // Starting anywhere keeps a database that always has something due from starving the rest.
        let (first, count) = (fastrand::usize(..tables.len()), tables.len());
        self.index = (first..first + count)
            .map(|db| db % count)
            .find(|&db| tables[db].collect_due(now_ms, SLICE_LEN_MAX, &mut due))?;
        for key in &due {
            let hash = KeyHash::of(key);
            if let Some(at) = self.table(hash).find(hash, key) {
                self.observe(hash);
                self.expire(hash, key, at, SLICE_LEN_MAX);
                self.commit(lane, None);
            }
        }
        Some(due.len())
    }
}
