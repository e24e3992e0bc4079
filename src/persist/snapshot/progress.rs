//! What other threads can see of a running snapshot or load.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Progress {
    pub keys_total: AtomicU64,
    pub keys_written: AtomicU64,
    pub extra_bytes: AtomicUsize,
    pub extra_bytes_peak: AtomicUsize,
    pub spilled_bytes: AtomicU64,
    pub writers_paused: AtomicBool,
    /// `rdb-key-save-delay`.
    pub key_delay_us: AtomicU64,
    cancelled: AtomicBool,
}

impl Progress {
    /// Makes the snapshot fail at its next step.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }

    pub fn check(&self) -> io::Result<()> {
        if self.is_cancelled() { Err(io::Error::other("cancelled")) } else { Ok(()) }
    }

    pub(super) fn measure(&self, extra_bytes: usize) {
        self.extra_bytes.store(extra_bytes, Relaxed);
        self.extra_bytes_peak.fetch_max(extra_bytes, Relaxed);
    }

    /// Counts keys as written, after their delay if one is set.
    pub(super) fn advance(&self, keys: u64) -> io::Result<()> {
        let started = Instant::now();
        let delay = || Duration::from_micros(self.key_delay_us.load(Relaxed).saturating_mul(keys));
        while let Some(left) = delay().checked_sub(started.elapsed()).filter(|left| !left.is_zero())
        {
            self.check()?;
            std::thread::sleep(left.min(Duration::from_millis(2)));
        }
        self.keys_written.fetch_add(keys, Relaxed);
        Ok(())
    }
}

/// The progress of the running load, and the result of the last.
#[derive(Default)]
pub struct Loading {
    pub started_ms: AtomicI64,
    pub total_bytes: AtomicU64,
    pub loaded_bytes: AtomicU64,
    pub keys: AtomicU64,
    pub expired_keys: AtomicU64,
}

impl Loading {
    pub fn begin(&self, total_bytes: u64) {
        self.started_ms.store(crate::base::clock::unix_ms(), Relaxed);
        self.total_bytes.store(total_bytes, Relaxed);
        self.loaded_bytes.store(0, Relaxed);
    }

    /// Notes what an RDB held.
    pub fn finish(&self, keys: u64, expired_keys: u64) {
        self.keys.store(keys, Relaxed);
        self.expired_keys.store(expired_keys, Relaxed);
    }
}
