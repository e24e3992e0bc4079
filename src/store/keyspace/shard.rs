//! One lock's worth of the keyspace.

use std::collections::VecDeque;

use super::cached::CachedKeys;
use super::capture::Capture;
use super::entry::Entry;
use super::hash::KeyHash;
use super::interest::Interests;
use super::table::{Position, Table};
use crate::base::relocation::{Movable, Mover};
use crate::store::journal::Stamp;
use crate::types::ZSet;

/// Running totals, kept per shard because the lock is held anyway.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Tally {
    /// What save rules count. It is never reset.
    pub changes: u64,
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub expired_fields: u64,
    pub evicted_keys: u64,
}

/// What every command writes comes first and shares the lock's cache line, so that only that one
/// has to travel between cores.
#[repr(C)]
pub struct Shard {
    /// The last journal record made while this shard was held.
    pub stamp: Stamp,
    /// The batch of the last one that a reply could have to wait for, which expiry's is not.
    pub last_batch: u64,
    pub tables: Box<[Table]>,
    pub tally: Tally,
    pub capture: Option<Box<Capture>>,
    /// The time of the last snapshot's cut.
    pub cut_ms: i64,
    pub interests: Interests,
    pub unreleased: Unreleased,
    /// On a writable replica, the database and name of its clients' keys, scored by when they are due.
    pub own_deadlines: ZSet,
    pub cached: CachedKeys,
}

impl Shard {
    pub fn new(databases: usize) -> Self {
        Shard {
            tables: (0..databases).map(|_| Table::default()).collect(),
            capture: None,
            stamp: Stamp::default(),
            last_batch: 0,
            cut_ms: 0,
            unreleased: Unreleased::default(),
            tally: Tally::default(),
            interests: Interests::default(),
            own_deadlines: ZSet::default(),
            cached: CachedKeys::default(),
        }
    }

    /// The write hook: gives a running snapshot the entry before its first change.
    #[inline]
    pub fn preserve(&mut self, db: usize, at: Position, stays: bool) -> &mut Table {
        let table = &mut self.tables[db];
        if table.claim(at)
            && let Some(capture) = &mut self.capture
        {
            capture.emit_from(db, table.get(at), stays);
        }
        table
    }

    pub fn remove(&mut self, db: usize, at: Position) -> Entry {
        self.preserve(db, at, false).remove(at)
    }
}

/// The keys whose last write may not be durable yet, deleted ones included. Under `always`, a
/// read waits for exactly these.
#[derive(Default)]
pub struct Unreleased {
    /// Key identities with their batches, oldest first. The journal's limits bound the length.
    writes: VecDeque<(u64, u64)>,
    /// The batch of the last write that touched every key, such as a flush.
    pub barrier_batch: u64,
}

impl Unreleased {
    #[inline]
    fn identity(db: usize, hash: KeyHash) -> u64 {
        hash.0 ^ db as u64
    }

    #[inline]
    pub fn add(&mut self, db: usize, hash: KeyHash, batch: u64, released: u64) {
        while self.writes.pop_front_if(|&mut (_, batch)| batch <= released).is_some() {}
        let write = (Self::identity(db, hash), batch);
        if self.writes.back() != Some(&write) {
            self.writes.push_back(write);
        }
    }

    /// The batch that a reader of this key has to wait for; any at or below `released` if none.
    pub fn batch_of(&self, db: usize, hash: KeyHash, released: u64) -> u64 {
        let identity = Self::identity(db, hash);
        let mut pending = self.writes.iter().rev().take_while(|&&(_, batch)| batch > released);
        let last = pending.find(|&&(key, _)| key == identity).map_or(0, |&(_, batch)| batch);
        last.max(self.barrier_batch)
    }
}

impl Movable for Shard {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.each(&mut self.tables, Table::relocate);
    }
}
