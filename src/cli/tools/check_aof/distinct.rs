//! Counts distinct items in bounded memory: exactly while they are few, then from a sample.

use std::hash::Hash;

/// A sample of at least half this many is off by about 0.5%.
const HASHES_MAX: usize = 100_000;

#[derive(Default)]
pub struct DistinctCount {
    hashes: ahash::HashSet<u64>,
    /// Only hashes that start with this many zero bits are kept.
    halvings: u32,
}

impl DistinctCount {
    pub fn insert(&mut self, item: impl Hash) {
        // Fixed seeds, so that two runs agree.
        let hash = ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(item);
        if hash.leading_zeros() >= self.halvings {
            self.hashes.insert(hash);
        }
        while self.hashes.len() > HASHES_MAX {
            self.halvings += 1;
            self.hashes.retain(|hash| hash.leading_zeros() >= self.halvings);
        }
    }

    pub fn is_exact(&self) -> bool {
        self.halvings == 0
    }

    pub fn count(&self) -> u64 {
        (self.hashes.len() as u64) << self.halvings
    }
}
