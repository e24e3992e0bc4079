//! Latency spikes by event, as LATENCY reports them.

use std::collections::{BTreeMap, VecDeque};

use parking_lot::Mutex;

use crate::base::clock;
use crate::config::Config;

const SAMPLES_MAX: usize = 160;

#[derive(Clone, Default)]
pub struct Spikes {
    /// Unix seconds and the worst milliseconds in that second, oldest first.
    pub samples: VecDeque<(i64, u64)>,
    pub worst_ms: u64,
}

#[derive(Default)]
pub struct Latencies(Mutex<BTreeMap<&'static str, Spikes>>);

impl Latencies {
    /// Does nothing below `latency-monitor-threshold`.
    pub fn record(&self, config: &Config, event: &'static str, duration_ms: u64) {
        if config.latency_monitor_threshold == 0 || duration_ms < config.latency_monitor_threshold {
            return;
        }
        let (now, mut events) = (clock::unix_ms() / 1000, self.0.lock());
        let Spikes { samples, worst_ms } = events.entry(event).or_default();
        *worst_ms = duration_ms.max(*worst_ms);
        match samples.back_mut() {
            Some((second, worst_ms)) if *second == now => *worst_ms = duration_ms.max(*worst_ms),
            _ => samples.push_back((now, duration_ms)),
        }
        samples.drain(..samples.len().saturating_sub(SAMPLES_MAX));
    }

    pub fn events(&self) -> BTreeMap<&'static str, Spikes> {
        self.0.lock().clone()
    }

    /// Forgets the events that `chosen` picks, and returns how many.
    pub fn reset(&self, chosen: impl Fn(&str) -> bool) -> usize {
        self.0.lock().extract_if(.., |event, _| chosen(event)).count()
    }
}
