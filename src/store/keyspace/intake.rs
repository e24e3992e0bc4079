//! Moves entries read from a file into a keyspace, unlogged.
//!
//! Entries wait in a queue for each shard. Inserting thousands into one shard at a time takes one
//! lock, and keeps to few enough pages that the TLB and the cache hold them.

use super::{Entry, KeyHash, Keyspace, SHARDS, ShardSet, UsageClock};
use crate::base::prefetch::Lines;

const QUEUE_LEN_MAX: usize = 4096;
/// How many entries ahead of the insertions their slots are prefetched.
const PREFETCH_DISTANCE: usize = 16;

/// A key that a file holds twice, and where one copy came from: the later, unless two threads read them.
#[derive(Debug)]
pub struct DuplicateKey {
    pub key: Vec<u8>,
    pub origin: u64,
}

struct Queued {
    entry: Entry,
    hash: KeyHash,
    origin: u64,
    /// Noted while the entry is still in cache, so that inserting it need not read it again.
    may_expire: bool,
}

/// One thread's way in; several may feed the same keyspace. It must be flushed at the end.
pub struct Intake<'a> {
    keyspace: &'a Keyspace,
    clock: UsageClock,
    db: usize,
    queues: [Vec<Queued>; SHARDS],
}

impl<'a> Intake<'a> {
    pub fn new(keyspace: &'a Keyspace, clock: UsageClock) -> Self {
        Intake { keyspace, clock, db: 0, queues: std::array::from_fn(|_| Vec::new()) }
    }

    /// An error may concern an entry that was added earlier.
    #[inline]
    pub fn add(&mut self, db: usize, mut entry: Entry, origin: u64) -> Result<(), DuplicateKey> {
        if db != self.db {
            self.flush()?;
            self.db = db;
        }
        if entry.usage() == 0 {
            entry.set_usage(self.clock.fresh());
        }
        let hash = KeyHash::of(entry.key());
        let may_expire = entry.expiry_ms().is_some() || entry.has_field_expiry();
        let queue = &mut self.queues[hash.shard()];
        queue.push(Queued { entry, hash, origin, may_expire });
        Lines::at(queue.as_ptr_range().end).prefetch_for_writing();
        if queue.len() < QUEUE_LEN_MAX {
            return Ok(());
        }
        self.flush_shard(hash.shard()).map_err(|found| match self.flush() {
            Err(other) if other.origin < found.origin => other,
            _ => found,
        })
    }

    /// Of several repeats it reports the earliest, so that the hash seed does not decide.
    pub fn flush(&mut self) -> Result<(), DuplicateKey> {
        let repeats = (0..SHARDS).filter_map(|shard| self.flush_shard(shard).err());
        repeats.min_by_key(|repeat| repeat.origin).map_or(Ok(()), Err)
    }

    fn flush_shard(&mut self, shard: usize) -> Result<(), DuplicateKey> {
        if self.queues[shard].is_empty() {
            return Ok(());
        }
        let mut locked = self.keyspace.lock_patiently(ShardSet::only(shard));
        let table = &mut locked.shard_mut(shard).tables[self.db];
        let mut queue = self.queues[shard].drain(..);
        while let Some(Queued { entry, hash, origin, may_expire }) = queue.next() {
            if let Some(later) = queue.as_slice().get(PREFETCH_DISTANCE) {
                table.slot_lines(later.hash).unwrap_or(Lines::NONE).prefetch();
                if later.may_expire {
                    Lines::at(later.entry.address()).at_most(1).prefetch();
                }
            }
            if table.likely_entry(hash).is_some() && table.find(hash, entry.key()).is_some() {
                return Err(DuplicateKey { key: entry.key().to_vec(), origin });
            } else if may_expire {
                table.insert(hash, entry);
            } else {
                table.insert_lasting(hash, entry);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    fn intake(keyspace: &Keyspace) -> Intake<'_> {
        Intake::new(keyspace, UsageClock::new(&Config::default(), 0))
    }

    #[test]
    fn entries_reach_their_databases_and_those_with_a_time_can_expire() {
        const KEYS: usize = SHARDS * QUEUE_LEN_MAX * 5 / 4;
        let keyspace = Keyspace::new(2);
        let mut intake = intake(&keyspace);
        for number in 0..KEYS {
            let entry = Entry::text(&number.to_le_bytes(), b"", (number % 10 == 0).then_some(5));
            intake.add(usize::from(number < 1000), entry, 0).unwrap();
        }
        intake.flush().unwrap();
        let mut locked = keyspace.lock_patiently(ShardSet::ALL);
        for (db, keys) in [KEYS - 1000, 1000].into_iter().enumerate() {
            let (mut counted, mut due) = (0, Vec::new());
            for table in locked.shards_mut().map(|shard| &mut shard.tables[db]) {
                counted += table.counts().keys;
                while table.collect_due(6, usize::MAX, &mut due) {}
            }
            assert_eq!((counted, due.len()), (keys, keys / 10));
        }
    }

    #[test]
    fn the_earliest_repeat_is_reported() {
        let keyspace = Keyspace::new(2);
        let mut intake = intake(&keyspace);
        for (origin, db) in (0..).zip([0, 1, 0]) {
            intake.add(db, Entry::text(b"k", b"", None), origin).unwrap();
        }
        for origin in 3..200u64 {
            intake.add(0, Entry::text(&(origin / 2).to_le_bytes(), b"", None), origin).unwrap();
        }
        let duplicate = intake.flush().unwrap_err();
        assert_eq!((&duplicate.key[..], duplicate.origin), (&b"k"[..], 2));
    }
}
