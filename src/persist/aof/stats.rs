//! The log's figures for INFO and for metrics.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::Aof;

/// Bounds are the powers of two from 2^4 to 2^26: up to a minute in microseconds, or 64 MiB.
const BOUND_LOG2_MIN: u32 = 4;
const BOUNDS: usize = 23;

/// Exact counts within fixed bounds, and an exact sum. The histograms for quantiles have neither.
#[derive(Clone, Copy, Default)]
pub struct Distribution {
    buckets: [u64; BOUNDS],
    pub count: u64,
    pub sum: u64,
}

impl Distribution {
    fn record(&mut self, value: u64) {
        let index = u64::BITS - (value.saturating_sub(1) >> BOUND_LOG2_MIN).leading_zeros();
        if let Some(bucket) = self.buckets.get_mut(index as usize) {
            *bucket += 1;
        }
        self.count += 1;
        self.sum = self.sum.wrapping_add(value);
    }

    /// Each upper bound, with all the values within it.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        self.buckets.iter().zip(BOUND_LOG2_MIN..).scan(0, |within, (count, power)| {
            *within += count;
            Some((1 << power, *within))
        })
    }
}

impl Aof {
    /// Of the syncs' durations in microseconds, and of the batches' sizes in bytes.
    pub fn distributions(&self) -> (Distribution, Distribution) {
        let stats = &self.control.lock().stats;
        (stats.sync_distribution, stats.batch_distribution)
    }
}

pub struct Stats {
    /// The base and every increment but the one being written.
    pub closed_bytes: u64,
    pub open_bytes: u64,
    /// The size after the last rewrite, against which growth is measured.
    pub base_bytes: u64,
    pub loaded_bytes: u64,
    pub unwritten_bytes: u64,
    pub unsynced_bytes: u64,
    /// When the oldest unsynced write was taken from the journal, on the disk's clock.
    pub unsynced_since: Option<Duration>,
    pub is_syncing: bool,
    /// How often `everysec` has had to make writers wait.
    pub delays: u64,
    sync_micros: Histogram<u64>,
    batch_bytes: Histogram<u64>,
    sync_distribution: Distribution,
    batch_distribution: Distribution,
}

impl Default for Stats {
    fn default() -> Self {
        let histogram = || Histogram::new_with_max(1 << 36, 2).expect("the bounds are valid");
        Self {
            closed_bytes: 0,
            open_bytes: 0,
            base_bytes: 0,
            loaded_bytes: 0,
            unwritten_bytes: 0,
            unsynced_bytes: 0,
            unsynced_since: None,
            is_syncing: false,
            delays: 0,
            sync_micros: histogram(),
            batch_bytes: histogram(),
            sync_distribution: Distribution::default(),
            batch_distribution: Distribution::default(),
        }
    }
}

impl Stats {
    pub fn current_bytes(&self) -> u64 {
        self.closed_bytes + self.open_bytes
    }

    pub fn record_sync(&mut self, duration: Duration) {
        self.sync_micros.saturating_record(duration.as_micros() as u64);
        self.sync_distribution.record(duration.as_micros() as u64);
    }

    pub fn record_batch(&mut self, bytes: usize) {
        self.batch_bytes.saturating_record(bytes as u64);
        self.batch_distribution.record(bytes as u64);
    }

    pub fn fields(&self, now: Duration) -> Vec<(&'static str, u64)> {
        let unsynced_age =
            self.unsynced_since.map_or(Duration::ZERO, |since| now.saturating_sub(since));
        vec![
            ("aof_current_size", self.current_bytes()),
            ("aof_base_size", self.base_bytes),
            ("aof_buffer_length", self.unwritten_bytes),
            ("aof_pending_bio_fsync", self.is_syncing.into()),
            ("aof_delayed_fsync", self.delays),
            ("aof_unsynced_bytes", self.unsynced_bytes),
            ("aof_unsynced_age_ms", unsynced_age.as_millis() as u64),
            ("aof_fsyncs", self.sync_micros.len()),
            ("aof_fsync_p50_usec", self.sync_micros.value_at_quantile(0.5)),
            ("aof_fsync_p99_usec", self.sync_micros.value_at_quantile(0.99)),
            ("aof_fsync_p999_usec", self.sync_micros.value_at_quantile(0.999)),
            ("aof_fsync_max_usec", self.sync_micros.max()),
            ("aof_batches", self.batch_bytes.len()),
            ("aof_batch_p50_bytes", self.batch_bytes.value_at_quantile(0.5)),
            ("aof_batch_p99_bytes", self.batch_bytes.value_at_quantile(0.99)),
            ("aof_batch_max_bytes", self.batch_bytes.max()),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_at_a_bound_is_within_it() {
        let mut distribution = Distribution::default();
        [0, 16, 17, 32, 33, 1 << 26, (1 << 26) + 1]
            .into_iter()
            .for_each(|it| distribution.record(it));
        let buckets: Vec<_> = distribution.cumulative().collect();
        assert_eq!(buckets[..3], [(16, 2), (32, 4), (64, 5)]);
        assert_eq!((buckets.last(), distribution.count), (Some(&(1 << 26, 6)), 7));
    }
}
