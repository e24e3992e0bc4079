//! What a worker does between turns, in short slices: its share of snapshots and of expiry, and
//! giving memory back.

use std::time::{Duration, Instant};

use crate::base::memory;
use crate::engine::{Executor, Slack, purge_if_pressed};
use crate::store::keyspace::{SHARDS, Walk};

const TICK: Duration = Duration::from_millis(100);
/// The least that a turn gives to background work. A request waits about this long behind it.
const SLICE: Duration = Duration::from_micros(100);
/// The most, however long the turn's commands took.
const SLICE_MAX: Duration = Duration::from_millis(1);
/// How soon the walker looks again at a sink that wanted no more.
const WALK_RETRY: Duration = Duration::from_millis(1);
/// Expiry may search this long in a tick, and earns more with each key that it finds due, up to a
/// quarter of the tick.
const EXPIRY_SEARCH: Duration = Duration::from_millis(2);
const EXPIRY_PER_KEY: Duration = Duration::from_micros(10);
const EXPIRY_MAX: Duration = Duration::from_millis(25);
/// How often a worker looks for pages of its own that others have emptied.
const COLLECTION_TICKS: u64 = 5;

pub struct Housekeeping {
    index: usize,
    workers: usize,
    next_tick: Instant,
    ticks: u64,
    walk: Walk,
    /// The home shard that expiry is at, and how many it has yet to finish in this tick.
    expiry_shard: usize,
    expiry_shards_left: usize,
    expiry_spent: Duration,
    expiry_allowed: Duration,
    /// Idle except on the first worker.
    slack: Slack,
}

impl Housekeeping {
    pub fn new(index: usize, workers: usize) -> Self {
        Housekeeping {
            index,
            workers,
            next_tick: Instant::now(),
            ticks: 0,
            walk: Walk::Done,
            expiry_shard: index,
            expiry_shards_left: 0,
            expiry_spent: Duration::ZERO,
            expiry_allowed: Duration::ZERO,
            slack: Slack::default(),
        }
    }

    fn is_expiring(&self) -> bool {
        self.expiry_shards_left > 0 && self.expiry_spent < self.expiry_allowed.min(EXPIRY_MAX)
    }

    /// How long until there is something to do.
    pub fn timeout(&self) -> Duration {
        let until_tick = self.next_tick.saturating_duration_since(Instant::now());
        match self.walk {
            _ if self.is_expiring() || self.slack.is_working() => Duration::ZERO,
            Walk::Progressed => Duration::ZERO,
            Walk::Waiting => until_tick.min(WALK_RETRY),
            Walk::Done => until_tick,
        }
    }

    /// Does what is due after a turn that began at `busy_since`. On a tick, returns its number.
    pub fn run(&mut self, executor: &mut Executor, busy_since: Instant) -> Option<u64> {
        let now = Instant::now();
        // Keeping pace with the commands lets a snapshot finish under any load.
        let slice = (now - busy_since).clamp(SLICE, SLICE_MAX);
        self.walk = Walk::Done;
        while executor.engine.keyspace.is_walking() {
            self.walk = executor.engine.keyspace.walk_snapshot(self.index * SHARDS / self.workers);
            if self.walk != Walk::Progressed || now.elapsed() >= slice {
                break;
            }
        }
        if self.is_expiring() {
            self.expire(executor, slice);
        }
        purge_if_pressed(&executor.config);
        if self.slack.is_working() {
            self.slack.work(&executor.engine, &executor.config, slice);
        }
        (now >= self.next_tick).then(|| self.tick(executor, now))
    }

    fn expire(&mut self, executor: &mut Executor, slice: Duration) {
        let started = Instant::now();
        while self.expiry_shards_left > 0 && started.elapsed() < slice {
            match executor.expire_slice(self.expiry_shard) {
                Some(due) => self.expiry_allowed += EXPIRY_PER_KEY * due as u32,
                None => self.next_expiry_shard(),
            }
        }
        self.expiry_spent += started.elapsed();
    }

    fn next_expiry_shard(&mut self) {
        self.expiry_shards_left = self.expiry_shards_left.saturating_sub(1);
        let next = self.expiry_shard + self.workers;
        self.expiry_shard = if next < SHARDS { next } else { self.index };
    }

    fn tick(&mut self, executor: &mut Executor, now: Instant) -> u64 {
        self.next_tick = now + TICK;
        self.ticks += 1;
        // A shard that used up the last tick does not get the first of this one too.
        self.next_expiry_shard();
        self.expiry_shards_left = (SHARDS - self.index).div_ceil(self.workers);
        (self.expiry_spent, self.expiry_allowed) = (Duration::ZERO, EXPIRY_SEARCH);
        executor.remove_stale_interests();
        executor.trim_cached_keys();
        executor.make_room();
        if self.index == 0 {
            executor.engine.stats.sample();
            self.slack.tick(&executor.engine, &executor.config, now);
        }
        if self.ticks.is_multiple_of(COLLECTION_TICKS) {
            memory::collect();
        }
        self.ticks
    }
}
