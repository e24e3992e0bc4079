//! The large form of a map: a two-level trie over the low bits of a hash, with buckets as leaves.
//!
//! It grows by linear hashing. Each step splits the next bucket in turn, or merges the last one
//! back, so no write moves more than one bucket's pairs.

use std::hash::{BuildHasher, Hasher};
use std::io;
use std::sync::LazyLock;

use super::Reach;
use super::bucket::{self, Bucket, Place, footprint};
use crate::base::prefetch::Lines;
use crate::base::relocation::{Movable, Mover};
use crate::types::chunk::{Chunk, Payload};

const PAGE_BUCKETS: usize = 512;
/// Bounds on the mean number of pairs in a bucket. One not yet split holds up to twice the mean.
const LOAD_MAX: usize = 24;
const LOAD_MIN: usize = 12;

type Page = Vec<Chunk<Bucket>>;

#[derive(Clone)]
pub struct Table {
    pages: Vec<Chunk<Page>>,
    buckets: usize,
    len: usize,
    pair_bytes: usize,
    /// Keys copied from one table to another in scan order would crowd a few buckets without it.
    salt: u64,
    lengths: Lengths,
}

/// How many buckets hold one pair, two pairs, and so on up to the longest.
#[derive(Clone, Default)]
struct Lengths(Vec<u32>);

impl Lengths {
    fn longest(&self) -> usize {
        self.0.len()
    }

    /// Notes that a bucket's length changed.
    #[inline]
    fn shift(&mut self, from: usize, to: usize) {
        if to > self.longest() {
            self.0.resize(to, 0);
        }
        if to > 0 {
            self.0[to - 1] += 1;
        }
        if from > 0 {
            self.0[from - 1] -= 1;
        }
        while self.0.pop_if(|buckets| *buckets == 0).is_some() {}
    }
}

/// What a key's place in any map follows from.
#[derive(Clone, Copy)]
pub struct MemberHash(u64);

impl MemberHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        static SEED: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);
        let mut hasher = SEED.build_hasher();
        hasher.write(key);
        MemberHash(hasher.finish())
    }

    /// One byte of it, to tell most members of a small collection apart.
    #[inline]
    pub(in crate::types) fn tag(self) -> u8 {
        (self.salted(0) >> 56) as u8
    }

    /// Folds the halves of a product, so that every bit of the result depends on all the others.
    #[inline]
    fn salted(self, salt: u64) -> u64 {
        let product = u128::from(self.0 ^ salt) * 0x9E37_79B9_7F4A_7C15;
        product as u64 ^ (product >> 64) as u64
    }
}

impl Payload for Table {
    fn heap_bytes(&self) -> usize {
        self.pages.heap_bytes()
    }
}

impl Table {
    pub fn new() -> Table {
        let pages = vec![Chunk::new(vec![Chunk::default()])];
        let (salt, lengths) = (fastrand::u64(..), Lengths::default());
        Table { pages, buckets: 1, len: 0, pair_bytes: 0, salt, lengths }
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        MemberHash::of(key).salted(self.salt)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory_usage(&self) -> usize {
        // A chunk's pointer and its three counters.
        const CHUNK_BYTES: usize = 4 * size_of::<usize>();
        size_of::<Table>() + self.pair_bytes + self.buckets * (size_of::<Bucket>() + CHUNK_BYTES)
    }

    /// The bucket for a hash: by one bit fewer, if that bit's half is not split off yet.
    #[inline]
    fn index_of(&self, hash: u64) -> usize {
        let span = self.buckets.next_power_of_two();
        let index = hash as usize & (span - 1);
        if index < self.buckets { index } else { index - span / 2 }
    }

    #[inline]
    fn bucket(&self, index: usize) -> &Chunk<Bucket> {
        &self.pages[index / PAGE_BUCKETS][index % PAGE_BUCKETS]
    }

    #[inline]
    fn bucket_mut(&mut self, index: usize) -> &mut Bucket {
        self.pages[index / PAGE_BUCKETS].make_mut()[index % PAGE_BUCKETS].make_mut()
    }

    #[inline]
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<(Place, &[u8])> {
        self.bucket(self.index_of(hash)).find(hash, key)
    }

    #[inline]
    pub fn lines_for(&self, key: MemberHash, reach: Reach) -> Lines {
        let hash = key.salted(self.salt);
        let bucket = self.bucket(self.index_of(hash));
        match reach {
            Reach::Node => bucket.lines(),
            Reach::Member => bucket.likely_lines(hash),
        }
    }

    /// Adds a pair whose key is not here.
    pub fn push(&mut self, hash: u64, key: &[u8], value: &[u8]) {
        let bucket = self.bucket_mut(self.index_of(hash));
        bucket.push(hash, key, value);
        let bucket_len = bucket.len();
        self.lengths.shift(bucket_len - 1, bucket_len);
        self.pair_bytes += footprint(key, value);
        self.len += 1;
        if self.len > self.buckets * LOAD_MAX {
            self.split_next();
        }
    }

    pub fn replace(&mut self, place: Place, hash: u64, key: &[u8], value: &[u8]) {
        let freed = self.bucket_mut(self.index_of(hash)).replace(place, hash, key, value);
        self.pair_bytes = self.pair_bytes - freed + footprint(key, value);
    }

    pub fn remove(&mut self, place: Place, hash: u64) {
        let bucket = self.bucket_mut(self.index_of(hash));
        let (bucket_len, freed) = (bucket.len(), bucket.remove(place));
        self.lengths.shift(bucket_len, bucket_len - 1);
        self.pair_bytes -= freed;
        self.len -= 1;
        if self.buckets > 1 && self.len < self.buckets * LOAD_MIN {
            self.merge_last();
        }
    }

    fn split_next(&mut self) {
        let (bit, salt) = (1 << self.buckets.ilog2(), self.salt);
        let low = self.bucket_mut(self.buckets - bit);
        let whole_len = low.len();
        let high = Chunk::new(low.split_off(bit as u64, |key| MemberHash::of(key).salted(salt)));
        self.lengths.shift(whole_len, whole_len - high.len());
        self.lengths.shift(0, high.len());
        if self.buckets.is_multiple_of(PAGE_BUCKETS) {
            self.pages.push(Chunk::default());
        }
        self.pages[self.buckets / PAGE_BUCKETS].make_mut().push(high);
        self.buckets += 1;
    }

    fn merge_last(&mut self) {
        self.buckets -= 1;
        let page = self.pages[self.buckets / PAGE_BUCKETS].make_mut();
        let high = page.pop().expect("no page is empty").into_inner();
        if page.is_empty() {
            self.pages.pop();
        }
        let low = self.bucket_mut(self.buckets - (1 << self.buckets.ilog2()));
        let (low_len, high_len) = (low.len(), high.len());
        low.absorb(high);
        self.lengths.shift(low_len, low_len + high_len);
        self.lengths.shift(high_len, 0);
    }

    /// The bucket at `cursor`, and the next cursor. Cursors count with their bits reversed, so the
    /// halves of a bucket are neighbours, and a split or merge between calls skips nothing.
    pub fn scan(&self, cursor: u64) -> (bucket::Pairs<'_>, u64) {
        let index = self.index_of(cursor);
        let span = self.buckets.next_power_of_two();
        let is_split = (index | (span / 2)) < self.buckets;
        let mask = if is_split { span - 1 } else { span / 2 - 1 } as u64;
        (self.bucket(index).iter(), (cursor | !mask).reverse_bits().wrapping_add(1).reverse_bits())
    }

    /// Draws a bucket and a slot until the slot is filled, which gives every pair the same chance.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(&[u8], &[u8])> {
        let longest = self.lengths.longest();
        let draw = || self.bucket(rng.usize(..self.buckets)).nth(rng.usize(..longest));
        if self.len == 0 { None } else { std::iter::repeat_with(draw).flatten().next() }
    }

    pub fn duplicate(&self) -> Table {
        let duplicate_page = |page: &Chunk<Page>| {
            Chunk::new(page.iter().map(|bucket| Chunk::new(bucket.duplicate())).collect())
        };
        let pages = self.pages.iter().map(duplicate_page).collect();
        Table { pages, lengths: self.lengths.clone(), ..*self }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.pages.iter().flat_map(|page| page.iter()).flat_map(|bucket| bucket.iter())
    }

    pub fn consume(self, visit: &mut impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut buckets = self.pages.into_iter().flat_map(Chunk::release);
        buckets.try_for_each(|bucket| bucket.iter().try_for_each(|(key, value)| visit(key, value)))
    }
}

impl Movable for Table {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.vec(&mut self.lengths.0);
        self.pages.relocate(mover);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(table: &mut Table, key: &[u8]) {
        table.push(table.hash(key), key, b"");
    }

    fn assert_longest_is_known(table: &Table) {
        let longest = (0..table.buckets).map(|index| table.bucket(index).len()).max();
        assert_eq!(Some(table.lengths.longest()), longest);
    }

    #[test]
    fn moving_keys_in_scan_order_does_not_crowd_the_destination() {
        let (mut source, mut destination, mut cursor) = (Table::new(), Table::new(), 0);
        (0..20_000u32).for_each(|number| add(&mut source, &number.to_le_bytes()));
        while source.len() > 0 {
            let (pairs, next) = source.scan(cursor);
            for key in pairs.map(|(key, _)| key.to_vec()).collect::<Vec<_>>() {
                let hash = source.hash(&key);
                source.remove(source.find(hash, &key).unwrap().0, hash);
                add(&mut destination, &key);
            }
            cursor = next;
            assert_longest_is_known(&source);
            assert_longest_is_known(&destination);
            assert!(destination.lengths.longest() < 5 * LOAD_MAX);
        }
    }
}
