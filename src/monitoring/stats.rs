//! Counters. Each worker has its own, so that counting shares no cache line.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::engine::{Registered, all_commands};

/// A counter with one writer, which therefore needs no locked instruction.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
struct CommandStats {
    calls: Counter,
    duration_us: Counter,
    failed: Counter,
    rejected: Counter,
}

#[derive(Default)]
pub struct LaneStats {
    commands: Box<[CommandStats]>,
    pub connections_accepted: Counter,
    pub connections_rejected: Counter,
    pub reads: Counter,
    pub writes: Counter,
    pub input_bytes: Counter,
    pub output_bytes: Counter,
    pub query_limit_disconnections: Counter,
    pub output_limit_disconnections: Counter,
}

impl LaneStats {
    #[inline]
    pub fn count_call(
        &self,
        command: &Registered,
        failed: bool,
        duration_us: u64,
        _histogram: bool,
    ) {
        let stats = &self.commands[command.id];
        stats.calls.add(1);
        stats.duration_us.add(duration_us);
        stats.failed.add(failed.into());
    }

    pub fn count_rejection(&self, command: &Registered) {
        self.commands[command.id].rejected.add(1);
    }
}

pub struct Stats {
    lanes: Box<[CachePadded<LaneStats>]>,
}

impl Stats {
    pub fn new(lanes: usize) -> Self {
        let commands = || all_commands().iter().map(|_| CommandStats::default()).collect();
        let lane = |_| CachePadded::new(LaneStats { commands: commands(), ..LaneStats::default() });
        Stats { lanes: (0..lanes).map(lane).collect() }
    }

    #[inline]
    pub fn lane(&self, lane: usize) -> &LaneStats {
        &self.lanes[lane]
    }

    /// `text` is an error reply, starting with its code.
    pub fn count_error(&self, _text: &[u8]) {}

    /// CONFIG RESETSTAT.
    pub fn reset(&self) {}
}
