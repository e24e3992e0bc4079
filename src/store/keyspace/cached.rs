//! The keys that clients have cached, which a change has to invalidate.
//!
//! A key is listed by its name alone, whatever the database, and only until its next change.

use std::any::Any;
use std::sync::Weak;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use hashbrown::HashTable;
use smallvec::SmallVec;

use super::hash::{KeyHash, ShardSet};
use super::{Keyspace, View, dispose};

/// A client that caches, which only the engine can look into. It is dead once it has stopped.
pub type Reader = Weak<dyn Any + Send + Sync>;
/// In the order of their addresses.
type Readers = SmallVec<[Reader; 1]>;

/// A key that nobody may go on caching.
pub struct Stale {
    pub key: Box<[u8]>,
    pub readers: Readers,
    pub cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Written,
    /// It expired or was evicted.
    Removed,
    /// It has not changed, but the list has no room for it.
    Unlisted,
}

/// An amount of the list, or a limit on it.
#[derive(Clone, Copy, Default)]
pub struct CachedSize {
    pub keys: usize,
    pub bytes: usize,
}

/// What the shards' lists have in common.
#[derive(Default)]
pub struct Caching {
    has_readers: AtomicBool,
    /// Whether some client wants to hear of keys that it has not read.
    has_broadcasts: AtomicBool,
    totals: CachePadded<Totals>,
}

#[derive(Default)]
struct Totals {
    keys: AtomicUsize,
    bytes: AtomicUsize,
}

impl Caching {
    /// The shards' locks order this: a write after a client's read sees what that client had set.
    pub fn set_audience(&self, has_readers: bool, has_broadcasts: bool) {
        self.has_readers.store(has_readers, Relaxed);
        self.has_broadcasts.store(has_broadcasts, Relaxed);
    }

    pub fn size(&self) -> CachedSize {
        CachedSize { keys: self.totals.keys.load(Relaxed), bytes: self.totals.bytes.load(Relaxed) }
    }

    fn exceeds(&self, limit: CachedSize) -> bool {
        let size = self.size();
        size.keys > limit.keys || size.bytes > limit.bytes
    }

    fn resize(&self, old: CachedSize, new: CachedSize) {
        self.totals.keys.fetch_add(new.keys.wrapping_sub(old.keys), Relaxed);
        self.totals.bytes.fetch_add(new.bytes.wrapping_sub(old.bytes), Relaxed);
    }
}

struct Listed {
    place: u64,
    key: Box<[u8]>,
    readers: Readers,
}

impl Listed {
    /// With its slot in a table that is half full.
    fn bytes(&self) -> usize {
        2 * size_of::<Listed>() + self.key.len() + self.readers.capacity() * size_of::<Reader>()
    }
}

/// The keys of a shard agree in some low bits of their hashes, which a large table would go by.
fn place_of(hash: KeyHash) -> u64 {
    hash.0 ^ (hash.0 >> 24)
}

/// One shard's part of the list.
#[derive(Default)]
pub struct CachedKeys {
    by_key: HashTable<Listed>,
    bytes: usize,
    reader_count: usize,
}

impl CachedKeys {
    fn size(&self) -> CachedSize {
        CachedSize { keys: self.by_key.len(), bytes: self.bytes }
    }

    fn add(&mut self, caching: &Caching, place: u64, key: &[u8], reader: &Reader) {
        let old_size = self.size();
        let entry = self.by_key.entry(place, |other| *other.key == *key, |other| other.place);
        let listed = entry.or_insert_with(|| {
            let listed = Listed { place, key: key.into(), readers: Readers::new() };
            self.bytes += listed.bytes();
            listed
        });
        let (listed, address) = (listed.into_mut(), |reader: &Reader| reader.as_ptr().addr());
        if listed.readers.binary_search_by_key(&address(reader), address).is_ok() {
            return;
        }
        let (old_bytes, old_count) = (listed.bytes(), listed.readers.len());
        if old_count == listed.readers.capacity() {
            listed.readers.retain(|other| other.strong_count() > 0);
        }
        let at = listed.readers.partition_point(|other| address(other) < address(reader));
        listed.readers.insert(at, reader.clone());
        self.bytes += listed.bytes() - old_bytes;
        self.reader_count = self.reader_count + listed.readers.len() - old_count;
        caching.resize(old_size, self.size());
    }

    fn remove(&mut self, caching: &Caching, bucket: usize, cause: Cause) -> Option<Stale> {
        let old_size = self.size();
        let (listed, _) = self.by_key.get_bucket_entry(bucket).ok()?.remove();
        self.bytes -= listed.bytes();
        self.reader_count -= listed.readers.len();
        caching.resize(old_size, self.size());
        if self.by_key.len() < self.by_key.num_buckets() / 16 {
            self.by_key.shrink_to(2 * self.by_key.len(), |other| other.place);
        }
        Some(Stale { key: listed.key, readers: listed.readers, cause })
    }

    /// A random key's bucket, and that of `spared` only if there is no other.
    fn victim(&self, spared: Option<u64>) -> Option<usize> {
        let count = self.by_key.num_buckets();
        let first = fastrand::usize(..count.max(1));
        (first..first + count).map(|bucket| bucket % count).find(|&bucket| {
            let listed = self.by_key.get_bucket(bucket);
            listed.is_some_and(|it| self.by_key.len() == 1 || Some(it.place) != spared)
        })
    }

    fn clear(&mut self, caching: &Caching) {
        const INLINE_KEYS_MAX: usize = 256;
        let old = std::mem::take(self);
        caching.resize(old.size(), CachedSize::default());
        if let CachedSize { keys: INLINE_KEYS_MAX.., bytes } = old.size() {
            dispose(old, bytes);
        }
    }
}

impl View<'_> {
    /// Lists a key as cached by `reader`. Others of its shard make room for it, within `limit`.
    pub fn note_cached(&mut self, key: &[u8], reader: &Reader, limit: CachedSize) {
        /// After the limit was lowered, no one read pays for the whole excess.
        const UNLISTED_KEYS_MAX: usize = 4;
        let (hash, caching) = (self.hash(key), &self.locked.keyspace().caching);
        let (cached, place) = (&mut self.locked.shard_mut(hash.shard()).cached, place_of(hash));
        let old_bytes = cached.bytes;
        cached.add(caching, place, key, reader);
        let mut unlisted_count = 0;
        while caching.exceeds(limit)
            && (unlisted_count < UNLISTED_KEYS_MAX || cached.bytes > old_bytes)
            && let Some(bucket) = cached.victim(Some(place))
        {
            self.effects.stale.extend(cached.remove(caching, bucket, Cause::Unlisted));
            unlisted_count += 1;
        }
    }

    /// Unlists up to `count` keys of a locked shard, while all shards together exceed `limit`.
    pub fn trim_cached(&mut self, shard: usize, limit: CachedSize, count: usize) {
        let caching = &self.locked.keyspace().caching;
        let cached = &mut self.locked.shard_mut(shard).cached;
        for _ in (0..count).take_while(|_| caching.exceeds(limit)) {
            let Some(bucket) = cached.victim(None) else { break };
            self.effects.stale.extend(cached.remove(caching, bucket, Cause::Unlisted));
        }
    }

    #[inline]
    pub(super) fn invalidate(&mut self, hash: KeyHash, key: &[u8], cause: Cause) {
        if self.locked.keyspace().caching.has_readers.load(Relaxed) {
            self.unlist(hash, key, cause);
        }
    }

    #[cold]
    fn unlist(&mut self, hash: KeyHash, key: &[u8], cause: Cause) {
        let caching = &self.locked.keyspace().caching;
        let cached = &mut self.locked.shard_mut(hash.shard()).cached;
        let stale = &mut self.effects.stale;
        let is_repeated = |last: &Stale| *last.key == *key && last.cause == cause;
        if let Some(at) = cached.by_key.find_bucket_index(place_of(hash), |it| *it.key == *key) {
            stale.extend(cached.remove(caching, at, cause));
        } else if caching.has_broadcasts.load(Relaxed) && !stale.last().is_some_and(is_repeated) {
            stale.push(Stale { key: key.into(), readers: Readers::new(), cause });
        }
    }

    /// For a change of a whole database. All shards must be locked.
    pub(super) fn invalidate_all(&mut self) {
        let caching = &self.locked.keyspace().caching;
        self.effects.is_all_stale |= caching.has_readers.load(Relaxed);
        self.all_shards_mut().for_each(|shard| shard.cached.clear(caching));
    }

    /// How many pairs of a key and its reader are listed. All shards must be locked.
    pub fn cached_reader_count(&self) -> usize {
        self.all_shards().map(|shard| shard.cached.reader_count).sum()
    }
}

impl Keyspace {
    /// Frees what is still listed once no client caches any more.
    pub fn drop_abandoned_list(&self) {
        let is_abandoned = || !self.caching.has_readers.load(Relaxed);
        for shard in ShardSet::ALL.iter() {
            if !is_abandoned() || self.caching.size().keys == 0 {
                return;
            }
            let Some(mut locked) = self.lock(ShardSet::only(shard)) else { return };
            // A client that has begun since may already have read here.
            if is_abandoned() {
                locked.shard_mut(shard).cached.clear(&self.caching);
            }
        }
    }
}
