//! Pulls what a pipeline's commands will touch into cache, a level at a time for all of them, so
//! that their misses overlap. It changes nothing, and skips a shard that is in use.

use super::table::Table;
use super::{KeyHash, Keyspace};
use crate::base::prefetch::{Burst, Lines};
use crate::types::{Home, MemberHash, Reach};

/// Keys or members beyond this many are not prefetched; the cache would not keep them.
const LEN_MAX: usize = 256;
const AMPLE_LEN: usize = 64;
const COMPACT_LINES_MAX: usize = 8;

#[derive(Default)]
pub struct Upcoming {
    keys: Vec<KeyHash>,
    /// Fields and members, each with the key of its collection.
    members: Vec<(KeyHash, MemberHash)>,
}

impl Upcoming {
    /// Whether there is enough to keep the memory system busy.
    #[inline]
    pub fn is_ample(&self) -> bool {
        self.keys.len() + self.members.len() >= AMPLE_LEN
    }

    #[inline]
    pub fn add_key(&mut self, key: KeyHash) {
        if self.keys.last() != Some(&key) && self.keys.len() < LEN_MAX {
            self.keys.push(key);
        }
    }

    #[inline]
    pub fn add_members<'a>(&mut self, key: KeyHash, members: impl Iterator<Item = &'a [u8]>) {
        let members = members.take(LEN_MAX - self.members.len());
        self.members.extend(members.map(|member| (key, MemberHash::of(member))));
    }
}

impl Keyspace {
    /// Leaves `upcoming` empty.
    #[inline]
    pub fn prefetch(&self, db: usize, upcoming: &mut Upcoming) {
        if upcoming.keys.len() > 1 {
            self.prefetch_with(db, &upcoming.keys, Table::slot_lines);
            self.prefetch_with(db, &upcoming.keys, Table::entry_lines);
        }
        if upcoming.members.len() > 1 && self.prefetch_members(db, &upcoming.members, Reach::Node) {
            self.prefetch_members(db, &upcoming.members, Reach::Member);
        }
        upcoming.keys.clear();
        upcoming.members.clear();
    }

    /// Another worker is likely to have had the lock last.
    #[inline]
    pub fn prefetch_lock(&self, key: KeyHash) {
        Lines::of(&self.shards[key.shard()]).at_most(1).prefetch_for_writing();
    }

    #[inline]
    fn prefetch_with(
        &self,
        db: usize,
        keys: &[KeyHash],
        locate: impl Fn(&Table, KeyHash) -> Option<Lines>,
    ) {
        keys.iter().for_each(|&key| self.prefetch_lock(key));
        let mut burst = Burst::new();
        for &key in keys {
            if let Some(shard) = self.shards[key.shard()].try_lock()
                && let Some(lines) = locate(&shard.tables[db], key)
            {
                burst.add(lines);
            }
        }
    }

    /// Returns whether any of the collections is large enough to have a level beyond its nodes.
    fn prefetch_members(&self, db: usize, members: &[(KeyHash, MemberHash)], reach: Reach) -> bool {
        let (mut burst, mut any_is_large) = (Burst::new(), false);
        for run in members.chunk_by(|one, next| one.0 == next.0) {
            let key = run[0].0;
            let Some(shard) = self.shards[key.shard()].try_lock() else { continue };
            let Some(entry) = shard.tables[db].likely_entry(key) else { continue };
            if let Some(value) = entry.as_object() {
                any_is_large |= value.locate(run.iter().map(|pair| pair.1), reach, &mut burst);
            } else if let Some((_, bytes)) = entry.compact() {
                // A search starts with the codes at the end and the bodies at the start.
                let (bodies, codes) =
                    bytes.split_at(bytes.len() - bytes.len().min(64 + bytes.len() / 8));
                burst.add(Lines::of(codes).at_most(COMPACT_LINES_MAX));
                burst.add(Lines::of(bodies).at_most(COMPACT_LINES_MAX));
            }
        }
        any_is_large
    }
}
