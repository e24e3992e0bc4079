//! Turns the effects of one atomic unit into one record of the journal.

use super::effects::Effects;
use super::hash::ShardSet;
use super::view::View;
use crate::store::journal::{Hold, Marker, Piece, Receipt, Record};
use crate::types::Text;

impl View<'_> {
    /// Whether a command can be committed as the bytes that it arrived in.
    #[inline]
    pub fn can_commit_verbatim(&self) -> bool {
        !self.effects.has_log() && !self.effects.barrier
    }

    /// As [`View::log`], with a stored string as an argument between two runs of others.
    pub fn log_around(&mut self, before: &[&[u8]], text: Text, after: &[&[u8]]) {
        if self.recording {
            self.effects.wrote = true;
            self.effects.log_around(self.index, before, text, after);
        }
    }

    /// Appends the unit's effects, or else `verbatim`, to the journal as one record.
    /// Returns its batch, if there was anything to record.
    #[inline(always)]
    pub fn commit(&mut self, lane: usize, verbatim: Option<&[u8]>) -> Option<u64> {
        let receipt = if let Some(bytes) = verbatim.filter(|_| self.recording) {
            self.effects.wrote = true;
            let db = self.index as u32;
            self.record(lane, |record, _| record.push(Piece::Commands { db, bytes }))
        } else if self.effects.has_log() {
            self.record(lane, |record, effects| effects.drain_log(record))
        } else {
            self.effects.barrier = false;
            self.effects.written.clear();
            return None;
        };
        if std::mem::take(&mut self.effects.wrote) && self.hold != Hold::Nothing {
            self.effects.gate = receipt.batch;
        }
        if std::mem::take(&mut self.effects.barrier) {
            self.all_shards_mut().for_each(|shard| shard.unreleased.barrier_batch = receipt.batch);
        }
        while let Some((db, hash)) = self.effects.written.pop() {
            let unreleased = &mut self.locked.shard_mut(hash.shard()).unreleased;
            unreleased.add(db, hash, receipt.batch, self.journal.released());
        }
        Some(receipt.batch)
    }

    #[inline(always)]
    fn record(&mut self, lane: usize, fill: impl FnOnce(&mut Record<'_>, &mut Effects)) -> Receipt {
        let after = self.locked.shards().map(|shard| shard.stamp).max().unwrap_or_default();
        let mut record = self.journal.begin(lane, after);
        fill(&mut record, self.effects);
        let receipt = record.finish();
        for shard in self.locked.shards_mut() {
            shard.stamp = receipt.stamp;
            if self.effects.wrote {
                shard.last_batch = receipt.batch;
            }
        }
        receipt
    }

    /// Puts `marker` between everything before this instant and everything after it, and returns
    /// its batch. All shards must be locked, with no effects waiting for their commit.
    pub fn mark(&mut self, marker: Marker) -> u64 {
        assert!(self.locked.set() == ShardSet::ALL && !self.effects.has_log());
        self.journal.mark(marker)
    }
}
