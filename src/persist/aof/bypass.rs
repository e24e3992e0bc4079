//! Decides which batches go past the page cache when no sync is awaited.
//!
//! That saves CPU time for large ones, but their replies then wait for the disk. So the page cache
//! is bypassed only while the disk keeps up, and is left to absorb the bursts of a slow one.

use std::time::Duration;

use super::tuning::{BYPASS_BYTES_MIN, BYPASS_BYTES_PER_SECOND_MIN, BYPASS_LAG_MAX, BYPASS_PAUSE};

#[derive(Default)]
pub struct Bypass {
    /// How far the latest direct writes have fallen behind the least speed.
    lag: Duration,
    paused_until: Duration,
}

impl Bypass {
    pub fn is_worthwhile(&self, bytes: u64, now: Duration) -> bool {
        bytes >= BYPASS_BYTES_MIN && now >= self.paused_until
    }

    pub fn record(&mut self, bytes: u64, started: Duration, ended: Duration) {
        let allowed = Duration::from_secs_f64(bytes as f64 / BYPASS_BYTES_PER_SECOND_MIN);
        self.lag = (self.lag + (ended - started)).saturating_sub(allowed);
        if self.lag > BYPASS_LAG_MAX {
            *self = Bypass { lag: Duration::ZERO, paused_until: ended + BYPASS_PAUSE };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_disk_pauses_it_and_a_hiccup_does_not() {
        const MEGABYTE: u64 = 1_000_000;
        let (mut bypass, mut now) = (Bypass::default(), Duration::ZERO);
        assert!(!bypass.is_worthwhile(BYPASS_BYTES_MIN - 1, now));
        let mut write = |millis: u64| {
            let started = now;
            now += Duration::from_millis(millis);
            bypass.record(MEGABYTE, started, now);
            [now, now + BYPASS_PAUSE].map(|at| bypass.is_worthwhile(MEGABYTE, at))
        };
        for millis in [1, 1, 30].into_iter().chain([1; 20]).chain([30]) {
            assert_eq!(write(millis), [true, true]);
        }
        assert_eq!(write(30), [false, true]);
    }
}
