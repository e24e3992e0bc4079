//! How each batch is written, and when it is synced.

use std::io;
use std::time::Duration;

use super::{Log, RunningSync, Writer};
use crate::config::AppendFsync;
use crate::io::Completion;
use crate::persist::aof::tuning;

impl Writer {
    pub(super) fn store(&mut self, policy: AppendFsync) -> io::Result<()> {
        if policy == AppendFsync::Always {
            self.await_sync()?;
        }
        let started = self.aof.disk.now();
        let is_due = self.is_sync_due(policy, started, tuning::LINKED_SYNC_AGE);
        let Some(Log { file, .. }) =
            self.log.as_mut().filter(|log| log.file.written < self.tail.end())
        else {
            return Ok(());
        };
        let (tail, queue) = (&mut self.tail, &mut self.queue);
        let bytes = tail.end() - file.written;
        let gap_max = if policy == AppendFsync::Always {
            tuning::PLAIN_SYNCED_GAP_MAX
        } else {
            tuning::PLAIN_GAP_MAX
        };
        let is_hurried = bytes <= tuning::PLAIN_BYTES_MAX && started - self.stored_at < gap_max;
        if policy == AppendFsync::Always {
            self.aof.control.lock().stats.unsynced_since = self.unsynced_since;
            file.write_durably(tail, queue, is_hurried)?;
            self.record_sync(started);
        } else if is_hurried && !is_due {
            file.write(tail)?;
        } else {
            if self.bypass.is_worthwhile(bytes, started) {
                file.write_blocks_directly(tail, queue)?;
                self.bypass.record(bytes, started, self.aof.disk.now());
            }
            if file.append(tail, queue, is_due)? {
                let (offset, batch) = (file.written, self.batches.taken);
                self.sync = Some(RunningSync { offset, batch, started, uncovered_since: None });
            }
        }
        self.stored_at = self.aof.disk.now();
        Ok(())
    }

    fn is_sync_due(&self, policy: AppendFsync, now: Duration, age: Duration) -> bool {
        let (Some(since), None) = (self.unsynced_since, &self.sync) else { return false };
        let is_due = match policy {
            AppendFsync::Always => true,
            AppendFsync::Everysec => {
                now - since >= age || self.unsynced_bytes() >= tuning::SYNC_BYTES
            }
            AppendFsync::No => self.unsynced_bytes() >= tuning::LAZY_SYNC_BYTES,
        };
        is_due || self.aof.journal.sync_wanted() > self.batches.synced
    }

    /// For when no write came that it could be linked behind.
    pub(super) fn start_sync_if_due(&mut self, policy: AppendFsync) {
        let now = self.aof.disk.now();
        if let Some(log) =
            self.log.as_ref().filter(|_| self.is_sync_due(policy, now, tuning::SYNC_AGE))
        {
            self.queue.submit(log.file.sync_request());
            let (offset, batch) = (log.file.written, self.batches.written);
            self.sync = Some(RunningSync { offset, batch, started: now, uncovered_since: None });
        }
    }

    pub(super) fn await_sync(&mut self) -> io::Result<()> {
        self.queue.wait().map_or(Ok(()), |completion| self.finish_sync(completion))
    }

    pub(super) fn finish_sync(&mut self, completion: Completion) -> io::Result<()> {
        let sync = self.sync.take().expect("only a sync is ever left running");
        completion.result?;
        let log = self.log.as_mut().expect("a log is kept until its sync ends");
        log.file.note_synced(&mut self.tail, sync.offset);
        self.batches.synced = sync.batch;
        self.unsynced_since = sync.uncovered_since;
        self.record_sync(sync.started);
        Ok(())
    }

    fn record_sync(&self, started: Duration) {
        let duration = self.aof.disk.now() - started;
        self.aof.control.lock().stats.record_sync(duration);
    }
}
