//! Keeps disk space allocated ahead of the log, so that a full disk refuses a write before it runs.

use std::io;
use std::time::Duration;

use crate::io::describe;
use crate::persist::aof::increment::Increment;
use crate::persist::aof::tuning::{
    ORDINARY_WRITE_BYTES, RESERVE_BATCHES, RESERVE_BYTES_MAX, RESERVE_BYTES_MIN,
    RESERVE_BYTES_PER_LANE, RETRY_INTERVAL,
};
use crate::store::journal::{Journal, SMALL_WRITE_BYTES};

/// The lanes together may hold this fraction of the room. They fill again before the room that their
/// last cut took is known, and with a quarter each time the room never runs out.
const SHARE_DIVISOR: u64 = 4;

#[derive(Default)]
pub struct Reserve {
    is_unsupported: bool,
    retry_at: Duration,
    /// When the journal's grants and denials are taken back.
    answers_end_at: Option<Duration>,
    /// A write of this size was denied, and there has been no room for it since.
    denied_bytes: u64,
    last_error: String,
    /// A denial that is passed on only after the shortage that it may have caused.
    pub denial: Option<usize>,
    /// Why writes have to be refused.
    pub shortage: Option<String>,
}

impl Reserve {
    pub fn retry_now(&mut self) {
        self.retry_at = Duration::ZERO;
    }

    /// For when there is no file.
    pub fn reset(&mut self, journal: &Journal) {
        self.shortage = None;
        journal.set_share(None);
    }

    /// `end` is where the log ends with the batch of `batch_bytes` that was just taken.
    pub fn maintain(
        &mut self,
        file: &mut Increment,
        journal: &Journal,
        (end, batch_bytes): (u64, u64),
        now: Duration,
    ) {
        let lanes = journal.lane_count() as u64;
        let least = SHARE_DIVISOR * lanes * 2 * SMALL_WRITE_BYTES as u64;
        self.answer_large_writes(file, journal, end, least, now);
        let start = end + self.answers_end_at.map_or(0, |_| journal.granted_bytes() as u64);
        let room = |file: &Increment| file.reserved.saturating_sub(start);

        let needed = least + self.denied_bytes;
        let wanted = (RESERVE_BATCHES * batch_bytes).clamp(RESERVE_BYTES_MIN, RESERVE_BYTES_MAX);
        let mut wanted = wanted.max(lanes * RESERVE_BYTES_PER_LANE).max(2 * needed);
        let is_last_chance = room(file) < needed && self.shortage.is_none();
        if room(file) < wanted / 2 && (now >= self.retry_at || is_last_chance) {
            while wanted > room(file) && !self.extend(file, start + wanted) && wanted > needed {
                (wanted, self.retry_at) = ((wanted / 2).max(needed), now + RETRY_INTERVAL);
            }
        }
        if self.is_unsupported {
            return journal.set_share(None);
        }
        let share = (room(file) / (SHARE_DIVISOR * lanes)) as usize;
        journal.set_share(Some(share.saturating_sub(SMALL_WRITE_BYTES)));
        self.set_short(room(file) < needed);
    }

    fn answer_large_writes(
        &mut self,
        file: &mut Increment,
        journal: &Journal,
        end: u64,
        least: u64,
        now: Duration,
    ) {
        if self.answers_end_at.take_if(|at| now >= *at).is_some() {
            journal.forget_answers();
        }
        // The lanes keep their claim on half of the room that there is.
        let granted_bytes = self.answers_end_at.map_or(0, |_| journal.granted_bytes() as u64);
        let kept = (file.reserved.saturating_sub(end + granted_bytes) / 2).max(least);
        self.denial = journal.grant_requests(|bytes| {
            self.answers_end_at.get_or_insert(now + RETRY_INTERVAL);
            self.extend(file, end + bytes as u64 + kept)
        });
        if let Some(bytes) = self.denial {
            self.denied_bytes = (bytes as u64).min(ORDINARY_WRITE_BYTES);
            log::debug!("The AOF has no room for a write of {bytes} bytes");
        }
    }

    fn extend(&mut self, file: &mut Increment, end: u64) -> bool {
        match if self.is_unsupported { Ok(()) } else { file.reserve_until(end) } {
            Ok(()) => true,
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                log::info!(
                    "The AOF's file system cannot reserve space, so the write that fills it will \
                     have run before that is known"
                );
                self.is_unsupported = true;
                true
            }
            Err(error) => {
                self.last_error = describe(&error);
                false
            }
        }
    }

    fn set_short(&mut self, is_short: bool) {
        match (is_short, &self.shortage) {
            (true, None) => {
                let reason = self.shortage.insert(self.last_error.clone());
                log::warn!("The AOF cannot grow: {reason}. Writes are refused until it can.");
            }
            (false, Some(_)) => {
                log::warn!("The AOF has room again, Ringkeep can write again.");
                self.shortage = None;
            }
            _ => {}
        }
        if !is_short {
            self.denied_bytes = 0;
        }
    }
}
