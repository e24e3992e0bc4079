//! Taking and holding the shards' locks.

use std::marker::PhantomData;
use std::time::Duration;

use spin::mutex::SpinMutexGuard;

use super::shard::Shard;
use super::{KeyHash, Keyspace, ShardSet};
use crate::base::threads::spin_until;

/// Invariant: it holds the lock of each shard in `set`. The set stands for the locks' guards,
/// since every command would otherwise build and move a list of them.
pub struct Locked<'a> {
    keyspace: &'a Keyspace,
    set: ShardSet,
    guards: PhantomData<SpinMutexGuard<'a, Shard>>,
}

impl Keyspace {
    /// Locks `set` in ascending order. `None` if a busy script holds the shards.
    #[inline]
    pub fn lock(&self, set: ShardSet) -> Option<Locked<'_>> {
        self.lock_noting_waits(set, &mut false)
    }

    /// As [`Keyspace::lock`]; sets `waited` if any of the shards was in use.
    #[inline]
    pub fn lock_noting_waits(&self, set: ShardSet, waited: &mut bool) -> Option<Locked<'_>> {
        let mut locked = Locked { keyspace: self, set: ShardSet::NONE, guards: PhantomData };
        for shard in set.iter() {
            std::mem::forget(self.shards[shard].try_lock().or_else(|| {
                *waited = true;
                self.wait_for(shard)
            })?);
            locked.set |= ShardSet::only(shard);
        }
        Some(locked)
    }

    /// As [`Keyspace::lock`], but outwaits a busy script. Not for workers: one of them runs it.
    #[inline]
    pub fn lock_patiently(&self, set: ShardSet) -> Locked<'_> {
        loop {
            match self.lock(set) {
                Some(locked) => return locked,
                None => std::thread::sleep(Duration::from_millis(1)),
            }
        }
    }

    #[cold]
    fn wait_for(&self, shard: usize) -> Option<SpinMutexGuard<'_, Shard>> {
        let shard = &self.shards[shard];
        spin_until(|| match self.is_busy() {
            true => Some(None),
            false if shard.is_locked() => None,
            false => shard.try_lock().map(Some),
        })
    }
}

impl<'a> Locked<'a> {
    #[inline]
    pub(super) fn keyspace(&self) -> &'a Keyspace {
        self.keyspace
    }

    #[inline]
    pub(super) fn set(&self) -> ShardSet {
        self.set
    }

    #[inline]
    fn address(&self, shard: usize) -> *mut Shard {
        let is_held = self.set.includes(ShardSet::only(shard));
        assert!(is_held, "a command used a key that its table entry omits");
        self.keyspace.shards[shard].as_mut_ptr()
    }

    #[inline]
    pub(super) fn shard(&self, shard: usize) -> &Shard {
        // SAFETY: its lock is held for as long as `self` is borrowed.
        unsafe { &*self.address(shard) }
    }

    #[inline]
    pub(super) fn shard_mut(&mut self, shard: usize) -> &mut Shard {
        // SAFETY: its lock is held, and `self` is borrowed exclusively.
        unsafe { &mut *self.address(shard) }
    }

    /// In ascending order.
    #[inline]
    pub(super) fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.set.iter().map(|shard| self.shard(shard))
    }

    #[inline]
    pub(super) fn shards_mut(&mut self) -> impl Iterator<Item = &mut Shard> {
        // SAFETY: as in `shard_mut`, and a set yields no shard twice.
        self.set.iter().map(|shard| unsafe { &mut *self.address(shard) })
    }

    /// These shards and all that the clients blocked on them would need to be served.
    #[inline]
    pub fn with_waiters(&self) -> ShardSet {
        let mut set = self.set;
        self.shards().for_each(|shard| set |= shard.interests.waiter_shards());
        set
    }

    /// Whether a client is blocked on a key with this hash, in any database.
    #[inline]
    pub fn has_waiters(&self, hash: KeyHash) -> bool {
        self.shard(hash.shard()).interests.has_waiters(hash)
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        for shard in self.set.iter() {
            // SAFETY: this holds the lock, whose guard was forgotten, and no borrow outlives it.
            unsafe { self.keyspace.shards[shard].force_unlock() }
        }
    }
}
