//! All keys, in shards that each sit behind a short lock. Commands see them through a [`View`].

mod access;
mod cached;
mod capture;
mod commit;
mod effects;
mod entry;
mod epoch;
mod evict;
mod expire;
mod hash;
mod intake;
mod interest;
mod locked;
mod reclaim;
mod segment;
mod shard;
mod table;
mod upcoming;
mod usage;
mod view;
mod whole;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use spin::mutex::SpinMutex;

use crate::base::relocation::Mover;
pub use access::{Ttl, WrongType};
use cached::Caching;
pub use cached::{CachedSize, Cause, Reader, Stale};
pub use capture::{Frozen, SnapshotSink, Walk};
pub use effects::{Effects, Event, Notification};
pub use entry::Entry;
pub use hash::{KeyHash, SHARDS, ShardSet};
pub use intake::{DuplicateKey, Intake};
pub use interest::{DbKey, Interested};
pub use locked::Locked;
pub use reclaim::{dispose, freed_objects, pending_free, purge_soon, reset_freed_objects};
pub use segment::Counts;
use shard::Shard;
pub use upcoming::Upcoming;
pub use usage::UsageClock;
pub use view::{Expiry, View};

pub struct Keyspace {
    shards: Box<[CachePadded<SpinMutex<Shard>>; SHARDS]>,
    databases: usize,
    /// Set while a script has held all shards for too long; waiting for them is then pointless.
    busy: AtomicBool,
    last_epoch: AtomicU64,
    /// The shards that the running snapshot has not finished with.
    unwalked: AtomicU64,
    pub caching: Caching,
}

impl Keyspace {
    pub fn new(databases: usize) -> Self {
        let shard = |_| CachePadded::new(SpinMutex::new(Shard::new(databases)));
        Keyspace {
            shards: Box::new(std::array::from_fn(shard)),
            databases,
            busy: AtomicBool::new(false),
            last_epoch: AtomicU64::new(0),
            unwalked: AtomicU64::new(0),
            caching: Caching::default(),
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

    /// Goes on with a walk of one shard's blocks. True if that is over.
    pub fn relocate_slice(&self, shard: usize, mover: &mut Mover) -> bool {
        let locked = self.lock(ShardSet::only(shard));
        locked.is_some_and(|mut locked| mover.slice(locked.shard_mut(shard)))
    }

    /// Prepares an empty database for about `keys` keys. The caller bounds `keys`.
    pub fn reserve(&self, db: usize, keys: usize) {
        for shard in (0..SHARDS).filter(|_| keys >= SHARDS) {
            let mut locked = self.lock_patiently(ShardSet::only(shard));
            locked.shard_mut(shard).tables[db].reserve(keys / SHARDS);
        }
    }
}
