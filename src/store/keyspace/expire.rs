//! Removing keys and hash fields that are past their time.

use super::access::WrongType;
use super::cached::Cause;
use super::effects::Event;
use super::entry::Entry;
use super::hash::KeyHash;
use super::segment::deadline_ms;
use super::table::Position;
use super::view::{Expiry, View};
use crate::config::KeyspaceEvents;
use crate::types::{Hash, Unexpired, Value, ValueRef};

/// The most keys that a slice of active expiry looks at.
const SLICE_KEYS_MAX: usize = 64;
/// The fields that a slice removes, shared among its hashes, and the least for each of them.
const SLICE_FIELDS: usize = 256;
const SLICE_FIELDS_EACH_MIN: usize = 16;
/// The most due fields that a command removes from a hash, besides those that it names.
pub(super) const LOOKUP_FIELDS_MAX: usize = 128;

impl View<'_> {
    /// Whatever expires before this time is due.
    #[inline]
    pub fn due_before_ms(&self) -> i64 {
        if self.expiry == Expiry::Ignore { i64::MIN } else { self.now_ms }
    }

    fn has_lapsed(&self, entry: &Entry) -> bool {
        entry.expiry_ms().is_some_and(|at_ms| at_ms < self.due_before_ms())
    }

    /// False for a key that is due, and for a hash whose fields all are.
    pub(super) fn is_alive(&self, entry: &Entry) -> bool {
        let now_ms = self.due_before_ms();
        let has_only_due_fields =
            || matches!(entry.value(), ValueRef::Hash(hash) if hash.unexpired(now_ms).is_empty());
        deadline_ms(entry) >= now_ms || !(self.has_lapsed(entry) || has_only_due_fields())
    }

    /// A hash for reading, which may still hold fields that are due.
    #[inline]
    pub fn unexpired_fields(&mut self, key: &[u8]) -> Result<Option<Unexpired<'_>>, WrongType> {
        let now_ms = self.due_before_ms();
        Ok(self.get::<Hash>(key)?.map(|hash| hash.unexpired(now_ms)))
    }

    /// Removes those of `fields` that are due. A command does this before it changes them.
    #[inline]
    pub fn expire_named_fields<'f>(&mut self, key: &[u8], fields: impl Iterator<Item = &'f [u8]>) {
        let (hash, now_ms) = (self.hash(key), self.due_before_ms());
        let table = self.table(hash);
        let is_due = |at: &Position| deadline_ms(table.get(*at)) < now_ms;
        if let Some(at) = table.find(hash, key).filter(is_due)
            && let Some(at) = self.expire(hash, key, at, LOOKUP_FIELDS_MAX)
        {
            self.expire_fields(hash, key, at, |all| {
                let due = fields.filter(|field| all.is_due(field, now_ms) && all.remove(field));
                due.map(Vec::from).collect()
            });
        }
    }

    /// Deals with an entry whose key or first field is due, and returns it if it is still there.
    #[cold]
    pub(super) fn expire(
        &mut self,
        hash: KeyHash,
        key: &[u8],
        at: Position,
        fields_max: usize,
    ) -> Option<Position> {
        let entry = self.table(hash).get(at);
        let (alive, len) = (self.is_alive(entry), entry.value().len());
        match self.expiry {
            Expiry::Ignore => return Some(at),
            Expiry::Hide if !self.writing => return alive.then_some(at),
            Expiry::Hide | Expiry::Delete => {}
        }
        if self.has_lapsed(entry) {
            self.locked.shard_mut(hash.shard()).tally.expired_keys += 1;
            self.remove_due(hash, key, at);
            self.notify(key, Event { class: KeyspaceEvents::EXPIRED, name: "expired" });
            None
        } else if alive || len <= fields_max {
            let now_ms = self.now_ms;
            self.expire_fields(hash, key, at, |all| all.remove_expired(now_ms, fields_max));
            self.table(hash).find(hash, key)
        } else {
            self.locked.shard_mut(hash.shard()).tally.expired_fields += len as u64;
            self.remove_due(hash, key, at);
            self.notify(key, Event::hash("hexpired"));
            self.notify(key, Event::generic("del"));
            None
        }
    }

    fn remove_due(&mut self, hash: KeyHash, key: &[u8], at: Position) {
        self.remove_at(hash, at);
        self.log_expiry(&[b"DEL", key]);
        self.signal(hash, key, Cause::Removed);
    }

    /// `remove` takes fields out and returns their names.
    fn expire_fields(
        &mut self,
        hash: KeyHash,
        key: &[u8],
        at: Position,
        remove: impl FnOnce(&mut Hash) -> Vec<Vec<u8>>,
    ) {
        let entry = self.table_for_write(hash, at).get_mut(at);
        let Some(Value::Hash(fields)) = entry.as_object_mut() else { return };
        let expired = remove(fields);
        if !expired.is_empty() {
            self.locked.shard_mut(hash.shard()).tally.expired_fields += expired.len() as u64;
            let names = expired.iter().map(Vec::as_slice);
            self.log_expiry(&[b"HDEL", key].into_iter().chain(names).collect::<Vec<_>>());
            self.signal(hash, key, Cause::Removed);
            self.notify(key, Event::hash("hexpired"));
        }
        self.tidy(hash, key);
    }

    /// Expires a key or some of its fields as a unit of its own. Returns how many went.
    fn expire_and_commit(&mut self, key: &[u8], fields_max: usize, lane: usize) -> usize {
        let hash = KeyHash::of(key);
        let is_due = |view: &Self, at| deadline_ms(view.table(hash).get(at)) < view.now_ms;
        let Some(at) = self.table(hash).find(hash, key).filter(|&at| is_due(self, at)) else {
            return 0;
        };
        self.observe(hash);
        let left = self.expire(hash, key, at, fields_max).filter(|&at| is_due(self, at));
        if let Some(at) = left {
            self.locked.shard_mut(hash.shard()).tables[self.index].revisit_due(at);
        }
        self.commit(lane, None);
        if left.is_some() { fields_max } else { 1 }
    }

    /// Does one slice of active expiry in a locked shard. Returns how many keys and fields were
    /// due, or `None` once the shard has nothing more for now.
    pub fn expire_slice(&mut self, shard: usize, lane: usize) -> Option<usize> {
        let (now_ms, mut due) = (self.now_ms, Vec::new());
        let tables = &mut self.locked.shard_mut(shard).tables;
        // Starting anywhere keeps a database that always has something due from starving the rest.
        let (first, count) = (fastrand::usize(..tables.len()), tables.len());
        self.index = (first..first + count)
            .map(|db| db % count)
            .find(|&db| tables[db].collect_due(now_ms, SLICE_KEYS_MAX, &mut due))?;
        let fields_max = (SLICE_FIELDS / due.len().max(1)).max(SLICE_FIELDS_EACH_MIN);
        Some(due.iter().map(|key| self.expire_and_commit(key, fields_max, lane)).sum())
    }

    /// Notes when a key that a replica's own client wrote falls due, which no primary will tell it.
    #[cold]
    pub(super) fn note_own_deadline(&mut self, hash: KeyHash, key: &[u8]) {
        let table = self.table(hash);
        let at_ms = table.find(hash, key).map_or(i64::MAX, |at| deadline_ms(table.get(at)));
        let name = [&self.index.to_be_bytes(), key].concat();
        let deadlines = &mut self.locked.shard_mut(hash.shard()).own_deadlines;
        if at_ms == i64::MAX {
            deadlines.remove(&name);
        } else {
            deadlines.insert(&name, at_ms as f64);
        }
    }

    /// How many such keys there are. All shards must be locked.
    pub fn own_deadline_count(&self) -> usize {
        self.all_shards().map(|shard| shard.own_deadlines.len()).sum()
    }

    /// As [`View::expire_slice`], for one of the keys that a replica's own clients wrote.
    pub fn expire_own_slice(&mut self, shard: usize, lane: usize) -> Option<usize> {
        let (name, _) = (self.locked.shard(shard).own_deadlines.get(0))
            .filter(|(_, at_ms)| *at_ms < self.now_ms as f64)?;
        let (db, key) = name.split_first_chunk()?;
        let key = key.to_vec();
        (self.index, self.writing) = (usize::from_be_bytes(*db), true);
        let due = self.expire_and_commit(&key, SLICE_FIELDS, lane);
        self.note_own_deadline(KeyHash::of(&key), &key);
        Some(due)
    }
}
