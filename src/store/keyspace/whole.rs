//! Operations on whole databases. Unless one says otherwise, it needs every shard locked.

use super::entry::Entry;
use super::hash::{KeyHash, SHARDS, ShardSet};
use super::segment::Counts;
use super::shard::{Shard, Tally};
use super::table::{ScanCursor, Table};
use super::{Keyspace, View, dispose};

/// A flush of no more keys than this frees them itself, so that memory drops at once.
const INLINE_FREE_KEYS_MAX: usize = 1024;

impl Shard {
    /// Takes out a table, unless the running snapshot still needs it and so gets it.
    fn replace_table(&mut self, db: usize, new: Table) -> Option<Table> {
        let old = std::mem::replace(&mut self.tables[db], new);
        match &mut self.capture {
            Some(capture) if old.pending() > 0 => {
                capture.retired.push((capture.databases[db], old))
            }
            _ => return Some(old),
        }
        None
    }
}

impl View<'_> {
    pub fn databases(&self) -> usize {
        self.locked.keyspace().databases
    }

    pub fn counts(&self, db: usize) -> Counts {
        self.all_shards().fold(Counts::default(), |sum, shard| sum + shard.tables[db].counts())
    }

    pub fn tally(&self) -> Tally {
        self.all_shards().fold(Tally::default(), |sum, Shard { tally, .. }| Tally {
            changes: sum.changes + tally.changes,
            hits: sum.hits + tally.hits,
            misses: sum.misses + tally.misses,
            expired_keys: sum.expired_keys + tally.expired_keys,
            expired_fields: sum.expired_fields + tally.expired_fields,
            evicted_keys: sum.evicted_keys + tally.evicted_keys,
        })
    }

    pub fn reset_tally(&mut self) {
        for Shard { tally, .. } in self.all_shards_mut() {
            *tally = Tally { changes: tally.changes, ..Tally::default() };
        }
    }

    /// Every entry of a database that is alive.
    pub fn entries(&self, db: usize) -> impl Iterator<Item = &Entry> {
        let entries = self.all_shards().flat_map(move |shard| shard.tables[db].entries());
        entries.filter(|entry| self.is_alive(entry))
    }

    /// A random live entry of the selected database.
    pub fn random_entry(&self) -> Option<&Entry> {
        let tables: Vec<&Table> =
            self.all_shards().map(|shard| &shard.tables[self.index]).collect();
        let mut rank = fastrand::usize(..self.counts(self.index).keys.max(1));
        let first = tables.iter().position(|table| {
            rank.checked_sub(table.counts().keys).map(|rest| rank = rest).is_none()
        })?;
        let candidates =
            (first..first + SHARDS).flat_map(|shard| tables[shard % SHARDS].sample(usize::MAX));
        // Skipping a few evens out the advantage of an entry that follows empty slots.
        let skipped = fastrand::usize(..tables[first].counts().keys.min(16));
        candidates.filter(|entry| self.is_alive(entry)).take(skipped + 1).last()
    }

    /// Visits about `count` entries of the selected database, and returns the next SCAN cursor.
    pub fn scan<'v>(
        &'v self,
        cursor: u64,
        mut count: usize,
        mut visit: impl FnMut(&'v Entry),
    ) -> u64 {
        // shard (6 bits) | route (32) | home slot (9) | depth (6): a JavaScript number holds it.
        let first = (cursor >> 47) as usize;
        let (route, home, depth) =
            ((cursor >> 15) as u32, (cursor >> 6) as u16 & 511, cursor as u8 & 63);
        let mut from = ScanCursor { route, home, depth };
        let mut visit = |entry: &'v Entry| {
            if self.is_alive(entry) {
                visit(entry)
            }
        };
        for (index, shard) in self.all_shards().enumerate().skip(first) {
            if let Some(next) =
                shard.tables[self.index].scan(std::mem::take(&mut from), &mut count, &mut visit)
            {
                let place = (u64::from(next.route) << 15) | (u64::from(next.home) << 6);
                return ((index as u64) << 47) | place | u64::from(next.depth);
            }
        }
        0
    }

    /// Tells the watchers, waiters and caches of `db` that all its keys may be gone, or new.
    fn signal_database(&mut self, db: usize) {
        self.effects.barrier = true;
        self.invalidate_all();
        for shard in self.locked.shards() {
            for interest in shard.interests.iter().filter(|interest| interest.key.db == db) {
                let (table, key) = (&shard.tables[db], &interest.key.key);
                if table.find(KeyHash::of(key), key).is_some() {
                    interest.touch();
                    if interest.has_waiters() {
                        self.effects.ready.push_back(interest.key.clone());
                    }
                }
            }
        }
    }

    /// Empties a database, and returns how many keys it had.
    pub fn flush(&mut self, db: usize) -> usize {
        let keys = self.counts(db).keys;
        self.signal_database(db);
        let old: Vec<Table> = self
            .all_shards_mut()
            .filter_map(|shard| shard.replace_table(db, Table::default()))
            .collect();
        if keys > INLINE_FREE_KEYS_MAX {
            super::reclaim::dispose_values(old, 0, keys);
        } else {
            old.into_iter().flat_map(Table::into_entries).for_each(super::reclaim::dispose_entry);
        }
        keys
    }

    pub fn swap_databases(&mut self, first: usize, second: usize) {
        [first, second].into_iter().for_each(|db| self.signal_database(db));
        for shard in self.all_shards_mut() {
            shard.tables.swap(first, second);
            if let Some(capture) = &mut shard.capture {
                capture.databases.swap(first, second);
            }
        }
        [first, second].into_iter().for_each(|db| self.signal_database(db));
    }

    /// Replaces all data with that of `loaded`, which has as many databases. Nothing is logged.
    pub fn replace_all(&mut self, loaded: Keyspace) {
        let databases = 0..self.databases();
        databases.clone().for_each(|db| self.signal_database(db));
        let mut old = Vec::new();
        let loaded: Box<[_]> = loaded.shards;
        for (shard, loaded) in self.all_shards_mut().zip(loaded) {
            let tables = loaded.into_inner().into_inner().tables.into_iter().enumerate();
            old.extend(tables.filter_map(|(db, table)| shard.replace_table(db, table)));
        }
        dispose(old, 0);
        databases.for_each(|db| self.signal_database(db));
    }
}

impl Keyspace {
    /// The change counter, read one shard at a time. Not for workers.
    pub fn changes(&self) -> u64 {
        (0..SHARDS)
            .map(|shard| self.lock_patiently(ShardSet::only(shard)).shard(shard).tally.changes)
            .sum()
    }
}
