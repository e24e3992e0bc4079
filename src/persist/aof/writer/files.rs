//! How the log thread moves from one file to another: at start-up, at a rewrite, and when stopping.

use std::io;
use std::sync::Arc;

use super::{Log, Wishes, Writer};
use crate::persist::aof::increment::{Increment, OpenFile};
use crate::persist::aof::{Mode, Recovered, STOP, SharedCatalog};
use crate::store::journal::Marker;

/// Why a file is completed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Switch,
    /// It may go on afterwards.
    Flush,
    Close,
}

impl Writer {
    /// Catches up with the settings, with the AOF being turned on, and with the fate of a first base.
    pub(super) fn observe_changes(&mut self) {
        let generation = self.aof.settings.generation();
        if generation != self.config_generation {
            (self.config_generation, self.config) = (generation, self.aof.settings.get());
        }
        let mut control = self.aof.control.lock();
        let mut is_obsolete = control.enablings != self.enablings;
        self.enablings = control.enablings;
        if let Some(log) = &mut self.log {
            log.awaited_rewrite.take_if(|rewrite| *rewrite == control.last_committed_rewrite);
            let running_rewrite = control.switch.as_ref().map(|switch| switch.rewrite);
            is_obsolete |=
                log.awaited_rewrite.is_some_and(|rewrite| Some(rewrite) != running_rewrite);
        }
        let recovered = control.recovered.take();
        control.is_mending |= matches!(recovered, Some(Recovered::Unmended(..)));
        drop(control);
        if is_obsolete {
            self.close();
        }
        match recovered {
            Some(Recovered::Ready(file, catalog)) => self.open(file, catalog, None),
            Some(Recovered::Unmended(mending, error)) => {
                log::warn!(
                    "The data is loaded, but the AOF will be mended only when its disk allows"
                );
                self.mending = Some(mending);
                self.check(Err(error));
            }
            None => {}
        }
    }

    pub(super) fn open(
        &mut self,
        file: OpenFile,
        catalog: SharedCatalog,
        awaited_rewrite: Option<u64>,
    ) {
        let mut control = self.aof.control.lock();
        control.stats.closed_bytes += self.log.as_ref().map_or(0, |previous| previous.file.written);
        control.stats.open_bytes = file.size();
        let file = Increment::new(file, &mut self.tail);
        self.log = Some(Log { file, catalog, awaited_rewrite, is_unconfirmed: false });
        self.unsynced_since = None;
        self.reserve.retry_now();
    }

    pub(super) fn reach(&mut self, marker: Marker) {
        if marker != STOP {
            self.switch(marker.id);
        } else if self.aof.control.lock().mode == Mode::Off {
            self.close();
        }
    }

    /// Moves to a new increment at a rewrite's marker. If that fails, so does the rewrite.
    fn switch(&mut self, rewrite: u64) {
        let control = self.aof.control.lock();
        let Some(switch) = control.switch.as_ref().filter(|switch| switch.rewrite == rewrite)
        else {
            return;
        };
        let catalog = Arc::clone(&switch.catalog);
        drop(control);

        let outcome = self.open_next(catalog, rewrite);
        if let Some(switch) =
            self.aof.control.lock().switch.as_mut().filter(|switch| switch.rewrite == rewrite)
        {
            switch.outcome = Some(outcome);
        }
        self.aof.progress.notify_all();
    }

    fn open_next(&mut self, shared: SharedCatalog, rewrite: u64) -> io::Result<()> {
        self.last_error()?;
        let mut catalog = shared.lock();
        let temp = catalog.layout.temp_increment();
        let is_first = self.log.is_none();
        // Made first: a full disk refuses it while the present file still has its reserved space.
        let file = OpenFile::create(&*self.aof.disk, &temp)
            .and_then(|file| {
                // Only the last file may ever be torn, so this one is complete before the next is listed.
                self.complete(End::Switch);
                self.last_error()?;
                if is_first { Ok(file) } else { catalog.add_increment().map(|()| file) }
            })
            .inspect_err(|_| drop(self.aof.disk.remove(&temp)))?;
        self.open(file, Arc::clone(&shared), is_first.then_some(rewrite));
        // The manifest on disk may list the new file by now, so there is no way back to the old one.
        if !is_first && let (Err(error), Some(log)) = (catalog.confirm(), &mut self.log) {
            log.is_unconfirmed = true;
            self.check(Err(error));
        }
        self.last_error()
    }

    fn last_error(&self) -> io::Result<()> {
        self.failure
            .as_ref()
            .map_or(Ok(()), |failure| Err(io::Error::other(failure.reason.clone())))
    }

    /// Syncs and trims the file, unless it is failing. A seal lets a reader know that it was.
    fn complete(&mut self, end: End) {
        if self.failure.is_some() {
            return;
        }
        let result = self.await_sync().and_then(|()| {
            let Some(Log { file, .. }) = &mut self.log else { return Ok(()) };
            // The seal may need the reserved space.
            file.complete(&mut self.tail, end == End::Switch)?;
            if end != End::Switch {
                file.add_seal(&mut self.tail);
            }
            file.complete(&mut self.tail, end == End::Close)
        });
        self.check(result);
    }

    pub(super) fn fulfil(&mut self, wishes: Wishes) {
        if wishes.stop && wishes.enablings == self.enablings {
            self.close();
        }
        if let Some(ticket) = wishes.flush {
            self.complete(End::Flush);
            if self.failure.is_none() {
                self.aof.control.lock().flushes_done = ticket;
                self.aof.progress.notify_all();
            }
        }
    }

    /// Lets go of the file, whether or not it can be completed.
    fn close(&mut self) {
        if self.mending.take().is_some() {
            self.failure = None;
        }
        let Some(is_listed) = self.log.as_ref().map(|log| log.awaited_rewrite.is_none()) else {
            return;
        };
        self.complete(End::Close);
        match &self.failure {
            None if is_listed => {
                self.aof.journal.publish(self.batches.released, self.batches.taken)
            }
            Some(failure) if is_listed => {
                log::warn!("The AOF was closed without its last writes: {}", failure.reason)
            }
            _ => {}
        }
        if let Some(log) = self.log.take().filter(|_| !is_listed) {
            let temp = log.catalog.lock().layout.temp_increment();
            if let Err(error) = self.aof.disk.remove(&temp) {
                log::warn!("Can't remove {temp:?}: {error}");
            }
        }
        self.failure = None;
        self.reserve.reset(&self.aof.journal);
    }
}
