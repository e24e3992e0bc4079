//! What the log thread does when the disk fails, and when its files are taken from under it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Wishes, Writer};
use crate::io::{describe, may_pass};
use crate::persist::aof::{Loss, Mode, SharedCatalog, tuning};

pub(super) struct Failure {
    pub reason: String,
    pub retry_at: Duration,
}

impl Writer {
    /// After an error nothing more is acknowledged until [`Self::retry`] has stored all of the tail anew.
    pub(super) fn check(&mut self, result: io::Result<()>) {
        let Err(error) = result else { return };
        // Whatever a sync that was running meanwhile reports, it proves nothing.
        self.queue.wait();
        self.sync = None;
        let reason = describe(&error);
        if self.failure.as_ref().is_none_or(|failure| failure.reason != reason) {
            log::warn!(
                "Error writing to the AOF file: {reason}. Writes are refused until it can be written."
            );
        }
        self.failure =
            Some(Failure { reason, retry_at: self.aof.disk.now() + tuning::RETRY_INTERVAL });
    }

    pub(super) fn retry(&mut self, wishes: Wishes) {
        let is_due = |failure: &Failure| self.aof.disk.now() >= failure.retry_at || wishes.stop;
        if !self.failure.as_ref().is_some_and(is_due) {
            return;
        }
        let result = match &mut self.log {
            Some(log) => {
                let confirmed =
                    if log.is_unconfirmed { log.catalog.lock().confirm() } else { Ok(()) };
                log.is_unconfirmed = confirmed.is_err();
                let stored = confirmed.and_then(|()| log.file.rewrite_unsynced(&mut self.tail));
                if log.file.synced == log.file.written {
                    self.batches.synced = self.batches.written;
                }
                stored
            }
            None => self.mend(),
        };
        if result.is_ok() && self.failure.take().is_some() {
            log::warn!("AOF write error looks solved, Ringkeep can write again.");
        }
        self.check(result);
    }

    /// Tries again what start-up could not do.
    fn mend(&mut self) -> io::Result<()> {
        let Some(mending) = &mut self.mending else { return Ok(()) };
        match mending.attempt() {
            Ok(mended) => {
                let (file, catalog) = self.aof.control.lock().adopt(mended);
                self.open(file, catalog, None);
            }
            Err(error) if may_pass(&error) => return Err(error),
            Err(error) => {
                let catalog = mending.catalog.take().map(|mut catalog| {
                    // One of them may have a tail that is not saved yet.
                    catalog.disown_files();
                    Arc::new(Mutex::new(catalog))
                });
                self.abandon(format!("it cannot be mended ({})", describe(&error)), catalog);
            }
        }
        self.mending = None;
        Ok(())
    }

    /// Looks now and then whether the files that a restart would load are still the ones written.
    pub(super) fn watch_files(&mut self, wishes: Wishes) {
        let Some(log) = self.log.as_mut().filter(|log| log.awaited_rewrite.is_none()) else {
            return;
        };
        let now = self.aof.disk.now();
        if now < self.watch_at && wishes.flush.is_none() {
            return;
        }
        // A rewrite that holds the catalog is changing the files.
        let Some(disturbance) = log.catalog.try_lock().map(|mut it| it.find_disturbance()) else {
            return;
        };
        self.watch_at = now + tuning::WATCH_INTERVAL;
        let is_overwritten = self.failure.is_none() && log.file.was_overwritten(&self.tail);
        let overwritten = is_overwritten.then(|| "its last file was overwritten".to_owned());
        if let Some(reason) = disturbance.or(overwritten) {
            let catalog = Arc::clone(&log.catalog);
            if is_overwritten {
                catalog.lock().disown_files();
            }
            self.abandon(reason, Some(catalog));
        }
    }

    /// Gives up the files. The data is whole in memory, so a rewrite starts the AOF again from that.
    fn abandon(&mut self, reason: String, catalog: Option<SharedCatalog>) {
        self.queue.wait();
        (self.sync, self.log, self.failure) = (None, None, None);
        self.reserve.reset(&self.aof.journal);
        catalog.iter().for_each(|catalog| catalog.lock().is_disturbed = true);
        let mut control = self.aof.control.lock();
        if control.mode == Mode::On && control.enablings == self.enablings {
            log::warn!(
                "THE AOF IS LOST: {reason}. The data is safe only in memory until a new base is \
                 written, which starts now. Writes wait for it."
            );
            self.aof.turn_on(&mut control, Mode::Starting);
            control.catalog = catalog.as_ref().map(Arc::downgrade).unwrap_or_default();
            control.replaces_log = true;
            control.loss = Some(Loss { reason, _catalog: catalog });
        }
    }
}
