//! Clients that watch a key or are blocked on it.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hashbrown::HashTable;

use super::View;
use super::hash::{KeyHash, ShardSet};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DbKey {
    pub db: usize,
    pub key: Box<[u8]>,
}

#[derive(Clone)]
pub enum Interested {
    /// A flag that is set when the key changes.
    Watcher(Arc<AtomicBool>),
    /// A blocked command, which only the engine can look into.
    Waiter(Arc<dyn Any + Send + Sync>),
}

pub(super) struct Interest {
    pub key: DbKey,
    hash: KeyHash,
    watchers: Vec<Arc<AtomicBool>>,
    /// In order of arrival.
    waiters: VecDeque<Arc<dyn Any + Send + Sync>>,
}

impl Interest {
    /// Tells the watchers that the key changed.
    pub fn touch(&self) {
        self.watchers.iter().for_each(|changed| changed.store(true, Relaxed));
    }

    pub fn has_waiters(&self) -> bool {
        !self.waiters.is_empty()
    }

    fn is_for(&self, db: usize, key: &[u8]) -> bool {
        self.key.db == db && *self.key.key == *key
    }
}

#[derive(Default)]
pub struct Interests {
    by_key: HashTable<Interest>,
    waiters: usize,
    waiter_shards: ShardSet,
}

impl Interests {
    /// At least the shards that serving any waiter here would lock.
    #[inline]
    pub fn waiter_shards(&self) -> ShardSet {
        self.waiter_shards
    }

    #[inline]
    pub(super) fn get(&self, db: usize, hash: KeyHash, key: &[u8]) -> Option<&Interest> {
        if self.by_key.is_empty() {
            return None;
        }
        self.by_key.find(hash.0, |interest| interest.is_for(db, key))
    }

    #[inline]
    pub(super) fn has_waiters(&self, hash: KeyHash) -> bool {
        self.by_key.find(hash.0, |other| other.hash == hash && other.has_waiters()).is_some()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Interest> {
        self.by_key.iter()
    }
}

impl View<'_> {
    /// Registers interest in a key. A waiter names the shards that its command `needs`.
    /// False for a watcher that was watching the key already.
    pub fn add_interest(&mut self, key: &DbKey, who: Interested, needs: ShardSet) -> bool {
        let hash = KeyHash::of(&key.key);
        let interests = &mut self.locked.shard_mut(hash.shard()).interests;
        let entry = interests.by_key.entry(hash.0, |other| other.key == *key, |other| other.hash.0);
        let new =
            || Interest { key: key.clone(), hash, watchers: Vec::new(), waiters: VecDeque::new() };
        let interest = entry.or_insert_with(new).into_mut();
        match who {
            Interested::Watcher(changed)
                if interest.watchers.iter().any(|other| Arc::ptr_eq(other, &changed)) =>
            {
                return false;
            }
            Interested::Watcher(changed) => interest.watchers.push(changed),
            Interested::Waiter(waiter) => {
                interest.waiters.push_back(waiter);
                interests.waiters += 1;
                interests.waiter_shards |= needs;
            }
        }
        true
    }

    /// Does nothing if `who` is not registered for the key.
    pub fn remove_interest(&mut self, key: &DbKey, who: &Interested) {
        let hash = KeyHash::of(&key.key);
        let interests = &mut self.locked.shard_mut(hash.shard()).interests;
        let Ok(mut entry) = interests.by_key.find_entry(hash.0, |other| other.key == *key) else {
            return;
        };
        let interest = entry.get_mut();
        match who {
            Interested::Watcher(changed) => {
                interest.watchers.retain(|other| !Arc::ptr_eq(other, changed))
            }
            Interested::Waiter(waiter) => {
                if let Some(at) =
                    interest.waiters.iter().position(|other| Arc::ptr_eq(other, waiter))
                {
                    interest.waiters.remove(at);
                    interests.waiters -= 1;
                }
            }
        }
        if interest.watchers.is_empty() && interest.waiters.is_empty() {
            entry.remove();
        }
        if interests.waiters == 0 {
            interests.waiter_shards = ShardSet::NONE;
        }
    }

    /// How many keys are watched, and how many are waited for. All shards must be locked.
    pub fn interest_counts(&self) -> (usize, usize) {
        let all = || self.all_shards().flat_map(|shard| shard.interests.iter());
        let watched = all().filter(|interest| !interest.watchers.is_empty());
        (watched.count(), all().filter(|interest| interest.has_waiters()).count())
    }

    /// The waiter with `place` others ahead of it on this key.
    pub fn waiter(&self, key: &DbKey, place: usize) -> Option<Arc<dyn Any + Send + Sync>> {
        let hash = KeyHash::of(&key.key);
        let interest = self.locked.shard(hash.shard()).interests.get(key.db, hash, &key.key)?;
        interest.waiters.get(place).cloned()
    }
}
