//! The log's figures for INFO.

use std::time::Duration;

use hdrhistogram::Histogram;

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
        }
    }
}

impl Stats {
    pub fn current_bytes(&self) -> u64 {
        self.closed_bytes + self.open_bytes
    }

    pub fn record_sync(&mut self, duration: Duration) {
        self.sync_micros.saturating_record(duration.as_micros() as u64);
    }

    pub fn record_batch(&mut self, bytes: usize) {
        self.batch_bytes.saturating_record(bytes as u64);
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
