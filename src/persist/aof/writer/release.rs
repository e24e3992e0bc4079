//! Decides which batches are released, and tells the other threads how the log is doing.

use super::Writer;
use crate::config::AppendFsync;
use crate::persist::aof::{Mode, tuning};
use crate::store::journal::Refusal;

impl Writer {
    fn advance_batches(&mut self) {
        if self.failure.is_some() {
            return;
        }
        self.batches.written = self.batches.taken;
        if self.unsynced_bytes() == 0 {
            self.batches.synced = self.batches.taken;
            self.unsynced_since = None;
        }
    }

    pub(super) fn publish(&mut self, policy: AppendFsync) {
        self.advance_batches();
        // Until a manifest lists the log, a sync of it makes nothing recoverable.
        let is_listed = self.log.as_ref().is_some_and(|log| log.awaited_rewrite.is_none());
        let durable = if is_listed { self.batches.synced } else { 0 };
        let is_behind = policy == AppendFsync::Everysec
            && self
                .unsynced_since
                .is_some_and(|since| self.aof.disk.now() - since >= tuning::UNSYNCED_AGE_MAX);
        let (mode, replaces_log) = self.report(policy, is_behind);
        let releasable = match policy {
            _ if mode == Mode::Off && self.log.is_none() => self.batches.taken,
            _ if replaces_log => durable,
            AppendFsync::Always => durable,
            _ if is_behind => self.batches.synced,
            _ => self.batches.written,
        };
        let releasable = self.followers.iter().map(|it| it.releasable()).fold(releasable, u64::min);
        if releasable > self.batches.released || durable > self.aof.journal.synced() {
            self.batches.released = self.batches.released.max(releasable);
            self.aof.journal.publish(self.batches.released, durable);
            self.followers.iter().for_each(|follower| follower.progressed());
        }
    }

    /// Shares the figures, and whether writes must be refused. Returns the mode and `replaces_log`.
    fn report(&mut self, policy: AppendFsync, is_behind: bool) -> (Mode, bool) {
        let mut control = self.aof.control.lock();
        let stats = &mut control.stats;
        if let Some(log) = &self.log {
            stats.open_bytes = log.file.written;
        }
        stats.unwritten_bytes =
            self.log.as_ref().map_or(0, |log| self.tail.end() - log.file.written);
        stats.unsynced_bytes = self.unsynced_bytes();
        stats.unsynced_since = self.unsynced_since;
        stats.is_syncing = self.sync.is_some();
        stats.delays += u64::from(is_behind && !self.is_delaying);
        self.is_delaying = is_behind;

        let disk_error = self.failure.as_ref().map(|failure| failure.reason.clone());
        if control.disk_error != disk_error {
            control.disk_error.clone_from(&disk_error);
            self.aof.progress.notify_all();
        }
        control.is_mending = self.mending.is_some();
        // Otherwise writers would wait, without a word, for a base that may never come.
        let needs_base = control.mode == Mode::Starting
            && (policy == AppendFsync::Always || control.replaces_log);
        let base_error = control.first_base_error.as_ref().filter(|_| needs_base);
        let failing = disk_error.or_else(|| {
            base_error.map(|error| format!("its first base could not be written ({error})"))
        });
        if needs_base && failing.is_none() {
            self.aof.journal.excuse_delay();
        }
        let refusal =
            failing.map(Refusal::Failing).or(self.reserve.shortage.clone().map(Refusal::NoRoom));
        if refusal != self.refusal {
            self.refusal.clone_from(&refusal);
            self.aof.journal.set_refusal(refusal);
        }
        let may_serve = policy != AppendFsync::Always
            || self.mending.as_ref().is_none_or(|mending| mending.is_stored());
        if control.is_recovering && control.recovered.is_none() && may_serve {
            control.is_recovering = false;
            self.aof.progress.notify_all();
        }
        (control.mode, control.replaces_log)
    }
}
