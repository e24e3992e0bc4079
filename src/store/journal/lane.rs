//! One writer's share of the journal, and the logical clock that orders it among the others.

use super::Marker;
use crate::base::buffer;
use crate::base::memory::Overhead;
use crate::base::prefetch::Lines;

const PREFETCH_DISTANCE_BYTES: usize = 512;

/// A point in the journal's order: a logical clock in the high bits, the lane in the low ones.
///
/// Each shard remembers the stamp of its last record, and a writer moves its own stamp past those
/// of the shards it holds. Sorting by stamp therefore keeps every shard's and every lane's order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(u64);

/// The most lanes that a stamp can tell apart.
pub const LANES_MAX: usize = 1 << 11;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RunKind {
    Commands { db: u32 },
    Flush { db: u32 },
    Marker(Marker),
}

/// Bytes of a lane that nothing from another lane needs to come between.
pub(super) struct Run {
    pub stamp: Stamp,
    pub kind: RunKind,
    pub end: usize,
}

#[derive(Default)]
pub(super) struct Records {
    pub bytes: Vec<u8>,
    pub runs: Vec<Run>,
    pub overhead: Overhead,
}

pub(super) struct Lane {
    pub records: Records,
    pub stamp: Stamp,
    /// The batch that the next cut will put these records in.
    pub batch: u64,
}

impl Lane {
    pub fn new(index: usize) -> Self {
        assert!(index < LANES_MAX);
        Lane { records: Records::default(), stamp: Stamp(index as u64), batch: 1 }
    }

    /// Orders whatever is appended next after `other`.
    #[inline]
    pub fn advance_past(&mut self, other: Stamp) {
        const LANE_BITS: u64 = LANES_MAX as u64 - 1;
        if other > self.stamp {
            let same_tick = (other.0 & !LANE_BITS) | (self.stamp.0 & LANE_BITS);
            self.stamp.0 = if same_tick > other.0 { same_tick } else { same_tick + LANE_BITS + 1 };
        }
    }

    #[inline]
    pub fn reserve(&mut self, bytes: usize) {
        buffer::reserve(&mut self.records.bytes, bytes, &mut self.records.overhead);
    }

    #[inline]
    pub fn push(&mut self, kind: RunKind, bytes: &[u8]) {
        self.reserve(bytes.len());
        let Records { bytes: buffer, runs, overhead } = &mut self.records;
        buffer.extend_from_slice(bytes);
        overhead.set(buffer.capacity() + runs.capacity() * size_of::<Run>());
        // The log thread read this memory last, perhaps on another core.
        if let Some(ahead) = buffer.spare_capacity_mut().get(PREFETCH_DISTANCE_BYTES..) {
            Lines::of(ahead).at_most(3).prefetch_for_writing();
        }
        match runs.last_mut() {
            Some(run)
                if run.stamp == self.stamp
                    && run.kind == kind
                    && matches!(kind, RunKind::Commands { .. }) =>
            {
                run.end = buffer.len();
            }
            _ => runs.push(Run { stamp: self.stamp, kind, end: buffer.len() }),
        }
    }
}
