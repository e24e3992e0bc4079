//! Chooses the key to evict: the best of those sampled lately.

use super::Executor;
use super::eviction::Headway;
use crate::config::MaxmemoryPolicy as Policy;
use crate::store::keyspace::{DbKey, Entry, SHARDS, ShardSet, UsageClock};

const CANDIDATES_MAX: usize = 16;

/// Sampled keys with their scores, the best to evict last.
#[derive(Default)]
pub struct Candidates(Vec<(u64, DbKey)>);

impl Candidates {
    fn offer(&mut self, score: u64, db: usize, key: &[u8]) {
        let place = self.0.partition_point(|&(other, _)| other < score);
        let is_known = || self.0.iter().any(|(_, known)| known.db == db && *known.key == *key);
        if (place > 0 || self.0.len() < CANDIDATES_MAX) && !is_known() {
            self.0.insert(place, (score, DbKey { db, key: key.into() }));
            self.0.drain(..self.0.len().saturating_sub(CANDIDATES_MAX));
        }
    }
}

fn is_volatile(policy: Policy) -> bool {
    matches!(
        policy,
        Policy::VolatileLru | Policy::VolatileLfu | Policy::VolatileRandom | Policy::VolatileTtl
    )
}

/// Higher goes first. `None` if the policy spares the key.
fn score(policy: Policy, clock: UsageClock, entry: &Entry) -> Option<u64> {
    let expiry_ms = entry.expiry_ms();
    Some(match policy {
        Policy::NoEviction => return None,
        _ if is_volatile(policy) && expiry_ms.is_none() => return None,
        Policy::VolatileLru | Policy::AllkeysLru => clock.idle_seconds(entry.usage()).into(),
        Policy::VolatileLfu | Policy::AllkeysLfu => {
            (u8::MAX - clock.frequency(entry.usage())).into()
        }
        Policy::VolatileTtl => i64::MAX.abs_diff(expiry_ms?),
        Policy::VolatileRandom | Policy::AllkeysRandom => 0,
    })
}

impl Executor {
    /// Evicts a key if counted memory is still above `target_bytes`. A candidate that was used
    /// since it was sampled is only dropped.
    pub(super) fn evict_one(&mut self, target_bytes: usize) -> Headway {
        if self.sample().is_none() {
            return Headway::Blocked;
        }
        let Some((sampled_score, DbKey { db, key })) = self.candidates.0.pop() else {
            return Headway::Exhausted;
        };
        let policy = self.config.maxmemory_policy;
        let headway = self.atomically(ShardSet::of_key(&key), |cx| {
            if cx.engine.gate.stops_writes(cx.db.now_ms) || cx.db.snapshot_is_behind() {
                return Headway::Blocked;
            }
            let clock = cx.db.usage_clock();
            cx.db.index = db;
            // Roles change with all shards locked, and another worker may have made the room.
            if cx.engine.memory_limit(cx.config).is_some()
                && cx.engine.counted_bytes() > target_bytes
            {
                cx.db.evict(&key, |entry| score(policy, clock, entry) >= Some(sampled_score));
            }
            Headway::Going
        });
        headway.unwrap_or(Headway::Blocked)
    }

    /// Adds to the candidates, if any key is eligible. `None` if a script is busy.
    fn sample(&mut self) -> Option<()> {
        let (policy, wanted) = (self.config.maxmemory_policy, self.config.maxmemory_samples);
        let clock = UsageClock::new(&self.config, crate::base::clock::unix_ms());
        let (first, mut sampled) = (fastrand::usize(..SHARDS), 0);
        for shard in (first..first + SHARDS).map(|shard| shard % SHARDS) {
            self.engine.keyspace.sample(shard, is_volatile(policy), wanted, |db, entry| {
                if let Some(score) = score(policy, clock, entry) {
                    self.candidates.offer(score, db, entry.key());
                    sampled += 1;
                }
            })?;
            if sampled >= wanted {
                break;
            }
        }
        Some(())
    }
}
