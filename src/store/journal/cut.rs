//! One batch of the journal, merged into a single order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::lane::{Records, RunKind};
use super::{Journal, Marker};
use crate::base::number::format_int;
use crate::codec::resp::write_command;

/// Everything recorded between two calls of [`super::Journal::cut`]: whole transactions only, and
/// with every earlier write that they could have seen in this batch or one before it.
#[derive(Default)]
pub struct Cut {
    pub(super) batch: u64,
    pub(super) lanes: Vec<Records>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    /// Whole RESP commands for `db`. A transaction that changes database spans several pieces.
    Commands { db: u32, bytes: &'a [u8] },
    /// One FLUSHALL or FLUSHDB outside a transaction. What comes before it is a state that existed.
    Flush { db: u32, bytes: &'a [u8] },
    /// What comes before it is exactly the state at the instant it was placed.
    Marker(Marker),
}

impl Journal {
    /// Moves everything recorded so far into `cut`, whose buffers the lanes then reuse.
    /// False, and no batch number is spent, if there is nothing.
    pub fn cut(&self, cut: &mut Cut) -> bool {
        cut.lanes.resize_with(self.slots.len(), Default::default);
        let kept_bytes_max = 2 * self.shares.memory_bytes.load(Relaxed);
        for records in &mut cut.lanes {
            if records.bytes.capacity() > kept_bytes_max {
                *records = Records::default();
            }
            records.bytes.clear();
            records.runs.clear();
        }
        // With every lane held at once, no record can be taken without those it was ordered after.
        let mut lanes = self.lock_all();
        if lanes.iter().all(|lane| lane.records.runs.is_empty()) {
            return false;
        }
        cut.batch = lanes[0].batch;
        for ((lane, taken), slot) in lanes.iter_mut().zip(&mut cut.lanes).zip(&self.slots) {
            std::mem::swap(&mut lane.records, taken);
            lane.batch += 1;
            slot.congested.store(false, Relaxed);
            if taken.bytes.len() > self.shares.lane_bytes.load(Relaxed) {
                slot.grant.bytes.store(0, SeqCst);
            }
        }
        true
    }
}

impl Cut {
    /// Batches are numbered from 1, without gaps.
    pub fn batch(&self) -> u64 {
        self.batch
    }

    /// The bytes of all pieces together.
    pub fn len_bytes(&self) -> usize {
        self.lanes.iter().map(|lane| lane.bytes.len()).sum()
    }

    pub fn pieces(&self) -> impl Iterator<Item = Piece<'_>> {
        let head = |lane: usize, index: usize| {
            self.lanes[lane].runs.get(index).map(|run| Reverse((run.stamp, lane, index)))
        };
        let mut heads: BinaryHeap<_> = (0..self.lanes.len()).filter_map(|at| head(at, 0)).collect();
        std::iter::from_fn(move || {
            let Reverse((_, lane, index)) = heads.pop()?;
            heads.extend(head(lane, index + 1));
            let Records { bytes, runs, .. } = &self.lanes[lane];
            let start = index.checked_sub(1).map_or(0, |previous| runs[previous].end);
            let bytes = &bytes[start..runs[index].end];
            Some(match runs[index].kind {
                RunKind::Commands { db } => Piece::Commands { db, bytes },
                RunKind::Flush { db } => Piece::Flush { db, bytes },
                RunKind::Marker(marker) => Piece::Marker(marker),
            })
        })
    }
}

/// Tracks the database of an output stream. A fresh one selects before the first command.
#[derive(Default)]
pub struct Selector {
    db: Option<u32>,
    command: Vec<u8>,
}

impl Selector {
    /// The bytes to write before commands for `db`: a SELECT, or nothing.
    pub fn select(&mut self, db: u32) -> &[u8] {
        self.command.clear();
        if self.db.replace(db) != Some(db) {
            write_command(&mut self.command, &[b"SELECT", &*format_int(db)]);
        }
        &self.command
    }
}
