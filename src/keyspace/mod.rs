//! All keys, in shards that each sit behind a short lock. Commands see them through a [`View`].

mod access;
mod capture;
mod effects;
mod entry;
mod expire;
mod hash;
mod interest;
mod reclaim;
mod segment;
mod shard;
#[cfg(test)]
mod snapshot_model;
mod table;
mod usage;
mod view;
mod whole;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;
use spin::mutex::{SpinMutex, SpinMutexGuard};

pub use access::{Ttl, WrongType};
pub use capture::{Frozen, SnapshotSink, Walk};
pub use effects::{Effects, Event, Notification};
pub use entry::Entry;
use entry::Lines;
pub use hash::{KeyHash, SHARDS, ShardSet};
pub use interest::{DbKey, Interested};
pub use reclaim::{dispose, pending_free};
pub use segment::Counts;
use shard::Shard;
use table::Table;
pub use usage::UsageClock;
pub use view::{Expiry, View};

pub struct Keyspace {
    shards: Box<[CachePadded<SpinMutex<Shard>>]>,
    databases: usize,
    /// Set while a script has held all shards for too long; waiting for them is then pointless.
    busy: AtomicBool,
    last_epoch: AtomicU64,
    /// The shards that the running snapshot has not finished with.
    unwalked: AtomicU64,
}

/// Locked shards, in ascending order.
pub struct Locked<'a> {
    keyspace: &'a Keyspace,
    set: ShardSet,
    waited: bool,
    guards: SmallVec<[SpinMutexGuard<'a, Shard>; 1]>,
}

/// A key that a file holds twice.
#[derive(Debug)]
pub struct DuplicateKey(pub Vec<u8>);

impl Keyspace {
    pub fn new(databases: usize) -> Self {
        let shard = |_| CachePadded::new(SpinMutex::new(Shard::new(databases)));
        Keyspace {
            shards: (0..SHARDS).map(shard).collect(),
            databases,
            busy: AtomicBool::new(false),
            last_epoch: AtomicU64::new(0),
            unwalked: AtomicU64::new(0),
        }
    }

    pub fn databases(&self) -> usize {
        self.databases
    }

    pub fn set_busy(&self, busy: bool) {
        self.busy.store(busy, Relaxed);
    }

    #[inline]
    pub fn is_busy(&self) -> bool {
        self.busy.load(Relaxed)
    }

    /// Locks `set` in ascending order. `None` if a busy script holds the shards.
    #[inline]
    pub fn lock(&self, set: ShardSet) -> Option<Locked<'_>> {
        let (mut guards, mut waited) = (SmallVec::new(), false);
        for shard in set.iter() {
            guards.push(self.shards[shard].try_lock().or_else(|| {
                waited = true;
                self.wait_for(shard)
            })?);
        }
        Some(Locked { keyspace: self, set, waited, guards })
    }

    /// As [`Keyspace::lock`], but outwaits a busy script. Not for workers: one of them runs it.
    pub fn lock_patiently(&self, set: ShardSet) -> Locked<'_> {
        loop {
            match self.lock(set) {
                Some(locked) => return locked,
                None => std::thread::sleep(Duration::from_millis(1)),
            }
        }
    }

    /// Locks are held for microseconds, so this spins; it sleeps only behind a script or the like.
    #[cold]
    fn wait_for(&self, shard: usize) -> Option<SpinMutexGuard<'_, Shard>> {
        let shard = &self.shards[shard];
        let mut attempts = 0u32;
        while !self.is_busy() {
            if !shard.is_locked()
                && let Some(guard) = shard.try_lock()
            {
                return Some(guard);
            }
            attempts = attempts.saturating_add(1);
            match attempts {
                0..200 => std::hint::spin_loop(),
                200..400 => std::thread::yield_now(),
                _ => std::thread::sleep(Duration::from_micros(50)),
            }
        }
        None
    }

    /// Pulls the slots and entries of keys into cache together, so that their misses overlap.
    pub fn prefetch(&self, db: usize, hashes: &[KeyHash]) {
        self.prefetch_with(db, hashes, Table::slot_lines);
        self.prefetch_with(db, hashes, Table::entry_lines);
    }

    #[inline]
    fn prefetch_with(
        &self,
        db: usize,
        hashes: &[KeyHash],
        locate: impl Fn(&Table, KeyHash) -> Option<Lines>,
    ) {
        const BURST_LEN: usize = 64;
        for hashes in hashes.chunks(BURST_LEN) {
            let (mut lines, mut count) = ([Lines::NONE; BURST_LEN], 0);
            for &hash in hashes {
                if let Some(shard) = self.shards[hash.shard()].try_lock()
                    && let Some(found) = locate(&shard.tables[db], hash)
                {
                    lines[count] = found;
                    count += 1;
                }
            }
            Lines::prefetch(&lines[..count]);
        }
    }

    /// Prepares an empty database for about `keys` keys. The caller bounds `keys`.
    pub fn reserve(&self, db: usize, keys: usize) {
        for shard in (0..SHARDS).filter(|_| keys >= SHARDS) {
            let mut locked = self.lock_patiently(ShardSet::only(shard));
            locked.guards[0].tables[db].reserve(keys / SHARDS);
        }
    }

    /// Moves entries read from a file into `db`, unlogged. Several threads may call this at once;
    /// a few dozen entries a call make the best use of the cache.
    pub fn load(
        &self,
        db: usize,
        entries: &mut Vec<Entry>,
        clock: UsageClock,
    ) -> Result<(), DuplicateKey> {
        let hashes: SmallVec<[_; 64]> =
            entries.iter().map(|entry| KeyHash::of(entry.key())).collect();
        self.prefetch_with(db, &hashes, Table::slot_lines);
        for (mut entry, hash) in entries.drain(..).zip(hashes) {
            if entry.usage() == 0 {
                entry.set_usage(clock.fresh());
            }
            let mut locked = self.lock_patiently(ShardSet::only(hash.shard()));
            let table = &mut locked.guards[0].tables[db];
            if table.find(hash, entry.key()).is_some() {
                return Err(DuplicateKey(entry.key().to_vec()));
            }
            table.insert(hash, entry);
        }
        Ok(())
    }
}

impl Locked<'_> {
    #[inline]
    fn index(&self, shard: usize) -> usize {
        let wanted = ShardSet::only(shard);
        if self.set == wanted {
            return 0;
        }
        assert!(self.set.includes(wanted), "a command used a key that its table entry omits");
        self.set.rank(shard)
    }

    #[inline]
    fn shard(&self, shard: usize) -> &Shard {
        &self.guards[self.index(shard)]
    }

    #[inline]
    fn shard_mut(&mut self, shard: usize) -> &mut Shard {
        let index = self.index(shard);
        &mut self.guards[index]
    }

    #[inline]
    pub fn had_to_wait(&self) -> bool {
        self.waited
    }

    /// These shards and all that the clients blocked on them would need to be served.
    #[inline]
    pub fn with_waiters(&self) -> ShardSet {
        let mut set = self.set;
        self.guards.iter().for_each(|shard| set |= shard.interests.waiter_shards());
        set
    }
}
