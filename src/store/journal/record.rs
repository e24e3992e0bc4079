//! The workers' side: one atomic record is appended to a lane.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use spin::mutex::SpinMutexGuard;

use super::lane::{Lane, RunKind};
use super::{Journal, Piece, Stamp};

impl Journal {
    /// Opens `lane` for one atomic record, ordered after `after`. The caller holds its shards.
    #[inline]
    pub fn begin(&self, lane: usize, after: Stamp) -> Record<'_> {
        let slot = &*self.slots[lane];
        let mut lane = slot.lock();
        lane.advance_past(after);
        let bytes_max =
            self.shares.lane_bytes.load(Relaxed).min(self.shares.memory_bytes.load(Relaxed));
        Record { lane, congested: &slot.congested, bytes_max }
    }
}

/// An open record: everything pushed to it lands in one batch, with nothing in between.
pub struct Record<'a> {
    lane: SpinMutexGuard<'a, Lane>,
    congested: &'a AtomicBool,
    bytes_max: usize,
}

/// Where a record went.
#[derive(Clone, Copy, Default)]
pub struct Receipt {
    pub stamp: Stamp,
    pub batch: u64,
}

impl Record<'_> {
    /// Makes room for several pieces at once.
    #[inline]
    pub fn reserve(&mut self, bytes: usize) {
        self.lane.reserve(bytes);
    }

    #[inline]
    pub fn push(&mut self, piece: Piece<'_>) {
        match piece {
            Piece::Commands { db, bytes } => self.lane.push(RunKind::Commands { db }, bytes),
            Piece::Flush { db, bytes } => self.lane.push(RunKind::Flush { db }, bytes),
            Piece::Marker(marker) => self.lane.push(RunKind::Marker(marker), &[]),
        }
    }

    #[inline]
    pub fn finish(self) -> Receipt {
        if self.lane.records.bytes.len() >= self.bytes_max {
            self.congested.store(true, Relaxed);
        }
        Receipt { stamp: self.lane.stamp, batch: self.lane.batch }
    }
}
