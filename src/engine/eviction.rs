//! Keeps memory under `maxmemory`, by evicting the best of the keys sampled lately.

use std::time::{Duration, Instant};

use super::Executor;
use crate::config::MaxmemoryPolicy as Policy;
use crate::store::keyspace::{DbKey, Entry, SHARDS, ShardSet, UsageClock};

const CANDIDATES_MAX: usize = 16;
/// After this long a command goes ahead, and later ones and the timer go on evicting.
const EVICTION_TIME_MAX: Duration = Duration::from_micros(500);

/// Sampled keys with their scores, the best to evict last.
#[derive(Default)]
pub struct Candidates(Vec<(u64, DbKey)>);

impl Candidates {
    fn offer(&mut self, score: u64, db: usize, key: &[u8]) {
        let place = self.0.partition_point(|&(other, _)| other < score);
        let is_known = self.0.iter().any(|(_, known)| known.db == db && *known.key == *key);
        if !is_known && (place > 0 || self.0.len() < CANDIDATES_MAX) {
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
    /// Evicts while memory is over the limit. False if it is and nothing can be evicted.
    pub fn make_room(&mut self) -> bool {
        let mut started = None;
        while self.engine.is_out_of_memory(&self.config) {
            let engine = &self.engine;
            let has_to_wait = engine.standing.is_loading()
                || engine.keyspace.is_busy()
                || engine.gate.stops_writes(self.now_ms())
                || engine.journal.is_congested(self.lane);
            if self.config.maxmemory_policy == Policy::NoEviction {
                return false;
            } else if has_to_wait
                || started.get_or_insert_with(Instant::now).elapsed() > EVICTION_TIME_MAX
            {
                break;
            } else if !self.evict_one() {
                return false;
            }
        }
        true
    }

    /// False if there is no candidate. One that was used since it was sampled is only dropped.
    fn evict_one(&mut self) -> bool {
        let (policy, wanted) = (self.config.maxmemory_policy, self.config.maxmemory_samples);
        let mut candidates = std::mem::take(&mut self.candidates);
        let (first, mut sampled) = (fastrand::usize(..SHARDS), 0);
        for shard in (first..first + SHARDS).map(|shard| shard % SHARDS) {
            self.atomically(ShardSet::only(shard), |cx| {
                cx.db.sample(shard, is_volatile(policy), wanted, |db, entry| {
                    if let Some(score) = score(policy, cx.db.usage_clock(), entry) {
                        candidates.offer(score, db, entry.key());
                        sampled += 1;
                    }
                });
            });
            if sampled >= wanted {
                break;
            }
        }
        let best = candidates.0.pop();
        self.candidates = candidates;
        let Some((sampled_score, DbKey { db, key })) = best else { return false };
        self.atomically(ShardSet::of_key(&key), |cx| {
            let clock = cx.db.usage_clock();
            cx.db.index = db;
            let may_write =
                !cx.engine.gate.stops_writes(cx.db.now_ms) && !cx.db.snapshot_is_behind();
            may_write
                && cx.engine.is_out_of_memory(cx.config)
                && cx.db.evict(&key, |entry| score(policy, clock, entry) >= Some(sampled_score))
        });
        true
    }
}
