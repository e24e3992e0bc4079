//! How far the log has got, and the waking of those who wait for that.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::Journal;

impl Journal {
    /// Lets out replies up to batch `released`, and reports batches up to `synced` as on disk.
    pub fn publish(&self, released: u64, synced: u64) {
        self.synced.fetch_max(synced, SeqCst);
        self.released.fetch_max(released, SeqCst);
        self.wake_listeners();
    }

    /// Rings the workers that wait for progress, of the disk or of a replica.
    pub fn wake_listeners(&self) {
        for slot in &self.slots {
            if let Some(doorbell) = &slot.doorbell
                && slot.listening.load(SeqCst)
            {
                doorbell.ring();
            }
        }
    }

    /// A worker turns this on before it reads [`Journal::released`] for the last time and sleeps.
    /// Returns whether it was on.
    pub fn set_listening(&self, lane: usize, on: bool) -> bool {
        let listening = &self.slots[lane].listening;
        if listening.load(Relaxed) == on { on } else { listening.swap(on, SeqCst) }
    }

    #[inline]
    pub fn released(&self) -> u64 {
        self.released.load(SeqCst)
    }

    pub fn synced(&self) -> u64 {
        self.synced.load(SeqCst)
    }

    /// Asks the log thread to sync up to `batch` without waiting for its policy to.
    pub fn request_sync(&self, batch: u64) {
        self.sync_wanted.fetch_max(batch, SeqCst);
        self.kick();
    }

    pub fn sync_wanted(&self) -> u64 {
        self.sync_wanted.load(SeqCst)
    }
}
