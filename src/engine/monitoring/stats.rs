//! Counters. Each worker has its own, so that counting shares no cache line.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::engine::table::{Registered, Table};

/// Durations are counted by powers of two, from one microsecond to about eight seconds.
const BUCKETS: usize = 24;
/// Scripts can invent error codes; only this many are told apart.
const ERROR_CODES_MAX: usize = 128;
/// Rates are averages over this many ticks.
const RATE_SAMPLES: usize = 16;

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

    pub fn reset(&self) {
        self.0.store(0, Relaxed);
    }
}

#[derive(Default)]
struct CommandStats {
    calls: Counter,
    duration_us: Counter,
    failed: Counter,
    rejected: Counter,
    histogram: [Counter; BUCKETS],
}

/// One command's counters, summed over the lanes.
#[derive(Default)]
pub struct CommandTotals {
    pub calls: u64,
    pub duration_us: u64,
    pub failed: u64,
    pub rejected: u64,
    /// Pairs of an upper bound in microseconds and the calls within it, for the bounds that add any.
    pub cumulative: Vec<(u64, u64)>,
}

impl CommandTotals {
    /// The bound within which `percent` of the calls ended.
    pub fn percentile_us(&self, percent: f64) -> Option<u64> {
        let wanted = self.cumulative.last()?.1 as f64 * percent / 100.0;
        self.cumulative
            .iter()
            .find(|&&(_, calls)| calls as f64 >= wanted)
            .map(|&(bound_us, _)| bound_us)
    }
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
    pub evicted_clients: Counter,
}

impl LaneStats {
    #[inline]
    pub fn count_call(
        &self,
        command: &Registered,
        failed: bool,
        duration_us: u64,
        histogram: bool,
    ) {
        let stats = &self.commands[command.id];
        stats.calls.add(1);
        stats.duration_us.add(duration_us);
        stats.failed.add(failed.into());
        let bucket = u64::BITS - duration_us.saturating_sub(1).leading_zeros();
        stats.histogram[(bucket as usize).min(BUCKETS - 1)].add(histogram.into());
    }

    /// For a command that was counted when it blocked.
    pub fn count_late_failure(&self, command: &Registered) {
        self.commands[command.id].failed.add(1);
    }

    pub fn count_rejection(&self, command: &Registered) {
        self.commands[command.id].rejected.add(1);
    }
}

#[derive(Clone, Default)]
pub struct Errors {
    pub total: u64,
    pub by_code: BTreeMap<Vec<u8>, u64>,
}

pub struct Stats {
    lanes: Box<[CachePadded<LaneStats>]>,
    errors: Mutex<Errors>,
    /// Commands, input bytes and output bytes at recent ticks.
    samples: Mutex<VecDeque<(Instant, [u64; 3])>>,
}

impl Stats {
    pub fn new(table: &Table, lanes: usize) -> Self {
        let commands = || table.iter().map(|_| CommandStats::default()).collect();
        let lane = |_| CachePadded::new(LaneStats { commands: commands(), ..LaneStats::default() });
        Stats {
            lanes: (0..lanes).map(lane).collect(),
            errors: Mutex::default(),
            samples: Mutex::default(),
        }
    }

    #[inline]
    pub fn lane(&self, lane: usize) -> &LaneStats {
        &self.lanes[lane]
    }

    pub fn sum(&self, counter: impl Fn(&LaneStats) -> &Counter) -> u64 {
        self.lanes.iter().map(|lane| counter(lane).get()).sum()
    }

    pub fn calls(&self) -> u64 {
        self.lanes.iter().flat_map(|lane| &lane.commands).map(|command| command.calls.get()).sum()
    }

    pub fn command(&self, command: &Registered) -> CommandTotals {
        let sum = |counter: &dyn Fn(&CommandStats) -> &Counter| {
            self.sum(|lane| counter(&lane.commands[command.id]))
        };
        let (mut cumulative, mut calls) = (Vec::new(), 0);
        for bucket in 0..BUCKETS {
            if let count @ 1.. = sum(&|stats| &stats.histogram[bucket]) {
                calls += count;
                cumulative.push((1 << bucket, calls));
            }
        }
        CommandTotals {
            calls: sum(&|stats| &stats.calls),
            duration_us: sum(&|stats| &stats.duration_us),
            failed: sum(&|stats| &stats.failed),
            rejected: sum(&|stats| &stats.rejected),
            cumulative,
        }
    }

    /// `text` is an error reply, starting with its code.
    pub fn count_error(&self, text: &[u8]) {
        let code = text
            .iter()
            .take(32)
            .position(|&byte| byte == b' ')
            .map_or(&b"ERR"[..], |end| &text[..end]);
        let Errors { total, by_code } = &mut *self.errors.lock();
        *total += 1;
        if let Some(count) = by_code.get_mut(code) {
            *count += 1;
        } else if by_code.len() < ERROR_CODES_MAX {
            by_code.insert(code.to_vec(), 1);
        }
    }

    pub fn errors(&self) -> Errors {
        self.errors.lock().clone()
    }

    /// One worker calls this at each tick.
    pub fn sample(&self) {
        let totals =
            [self.calls(), self.sum(|lane| &lane.input_bytes), self.sum(|lane| &lane.output_bytes)];
        let mut samples = self.samples.lock();
        samples.push_front((Instant::now(), totals));
        samples.truncate(RATE_SAMPLES);
    }

    /// Commands, input bytes and output bytes per second, lately.
    pub fn rates(&self) -> [f64; 3] {
        let samples = self.samples.lock();
        let Some((new, old)) = samples.front().zip(samples.back()) else { return [0.0; 3] };
        let seconds = (new.0 - old.0).as_secs_f64().max(0.001);
        std::array::from_fn(|at| new.1[at].saturating_sub(old.1[at]) as f64 / seconds)
    }

    /// CONFIG RESETSTAT.
    pub fn reset(&self) {
        *self.errors.lock() = Errors::default();
        self.samples.lock().clear();
        for lane in &self.lanes {
            for CommandStats { calls, duration_us, failed, rejected, histogram } in &lane.commands {
                [calls, duration_us, failed, rejected]
                    .into_iter()
                    .chain(histogram)
                    .for_each(Counter::reset);
            }
            let connections = [&lane.connections_accepted, &lane.connections_rejected];
            let traffic = [&lane.reads, &lane.writes, &lane.input_bytes, &lane.output_bytes];
            let limits = [
                &lane.query_limit_disconnections,
                &lane.output_limit_disconnections,
                &lane.evicted_clients,
            ];
            connections.into_iter().chain(traffic).chain(limits).for_each(Counter::reset);
        }
    }
}
