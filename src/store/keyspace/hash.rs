//! How a key chooses its shard, segment and slot.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

pub const SHARDS: usize = 64;

/// Seeded at random for each process, since keys come from the network.
static SEED: LazyLock<ahash::RandomState> = LazyLock::new(|| {
    // A failing seed of the simulation has to fail again.
    if cfg!(test) { ahash::RandomState::with_seeds(1, 2, 3, 4) } else { ahash::RandomState::new() }
});

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyHash(pub(super) u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        let mut hasher = SEED.build_hasher();
        hasher.write(key);
        KeyHash(hasher.finish())
    }

    #[inline]
    pub fn shard(self) -> usize {
        (self.0 >> 16) as usize % SHARDS
    }

    /// The bits that choose a segment, most significant first.
    #[inline]
    pub(super) fn route(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline]
    pub(super) fn tag(self) -> u16 {
        self.0 as u16
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSet(pub(super) u64);

impl ShardSet {
    pub const NONE: ShardSet = ShardSet(0);
    pub const ALL: ShardSet = ShardSet(u64::MAX);

    #[inline]
    pub fn only(shard: usize) -> Self {
        ShardSet(1 << shard)
    }

    #[inline]
    pub fn of_key(key: &[u8]) -> Self {
        ShardSet::only(KeyHash::of(key).shard())
    }

    #[inline]
    pub fn includes(self, other: ShardSet) -> bool {
        other.0 & !self.0 == 0
    }

    /// The members in ascending order, which is the order of locking.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = usize> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let shard = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
            rest &= rest - 1;
            Some(shard)
        })
    }
}

impl std::ops::BitOrAssign for ShardSet {
    #[inline]
    fn bitor_assign(&mut self, other: ShardSet) {
        self.0 |= other.0;
    }
}
