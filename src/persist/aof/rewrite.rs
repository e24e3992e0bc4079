//! The AOF's side of a rewrite. The base itself is a snapshot, written by the caller.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::catalog::{BaseFormat, Catalog, Layout, Successor};
use super::{Aof, Control, Mode, Recovered, SharedCatalog, Switch};
use crate::io::describe;
use crate::store::journal::{Consumer, Marker};

/// One rewrite, from before its snapshot to its manifest. Dropping it abandons it, and the log
/// goes on as it was.
pub struct Rewrite {
    aof: Arc<Aof>,
    id: u64,
    enabling: u64,
    catalog: SharedCatalog,
    format: BaseFormat,
    successor: Successor,
    temp_path: PathBuf,
    failure: Option<String>,
}

impl Aof {
    /// Blocks on the disk. Only one rewrite may exist at a time.
    pub fn begin_rewrite(self: &Arc<Self>, format: BaseFormat) -> io::Result<Rewrite> {
        let catalog = self.current_catalog().inspect_err(|error| {
            self.note_failed_rewrite(&mut self.control.lock(), describe(error))
        })?;
        let temp_path = catalog.lock().layout.temp_base();
        let mut control = self.control.lock();
        control.rewrites_begun += 1;
        let id = control.rewrites_begun;
        let successor = match control.mode {
            Mode::Off => Successor::Nothing,
            Mode::Starting => Successor::TempIncrement,
            Mode::On => Successor::LastIncrement,
        };
        if successor != Successor::Nothing {
            control.switch =
                Some(Switch { rewrite: id, catalog: Arc::clone(&catalog), outcome: None });
        }
        Ok(Rewrite {
            aof: Arc::clone(self),
            id,
            enabling: control.enablings,
            catalog,
            format,
            successor,
            temp_path,
            failure: None,
        })
    }

    fn current_catalog(&self) -> io::Result<SharedCatalog> {
        let layout = Layout::of(&self.settings.get());
        let control = self.control.lock();
        if control.is_mending || matches!(control.recovered, Some(Recovered::Unmended(..))) {
            return Err(io::Error::other("the AOF that was loaded has yet to be mended"));
        }
        let (open, is_on) = (control.catalog.upgrade(), control.mode == Mode::On);
        drop(control);
        if let Some(shared) = open {
            let mut catalog = shared.lock();
            if catalog.is_disturbed {
                catalog.start_over(layout)?;
                return Ok(Arc::clone(&shared));
            } else if is_on || catalog.layout == layout {
                // While the AOF is on, `dir` changes only by following its directory.
                return Ok(Arc::clone(&shared));
            }
        }
        let catalog = Arc::new(Mutex::new(Catalog::open(&self.disk, layout)?));
        self.control.lock().catalog = Arc::downgrade(&catalog);
        Ok(catalog)
    }

    fn note_failed_rewrite(&self, control: &mut Control, reason: String) {
        control.first_base_error = (control.mode == Mode::Starting).then_some(reason);
        self.journal.kick();
    }
}

impl Rewrite {
    /// To be placed in the journal at the snapshot's instant. There is none while the AOF is off.
    pub fn marker(&self) -> Option<Marker> {
        (self.successor != Successor::Nothing)
            .then_some(Marker { consumer: Consumer::Aof, id: self.id })
    }

    /// Where the caller writes and syncs the base.
    pub fn temp_path(&self) -> PathBuf {
        self.temp_path.clone()
    }

    /// Abandons it, and keeps the reason for the clients that wait for a first base.
    pub fn fail(mut self, error: &io::Error) {
        self.failure = Some(describe(error));
    }

    /// Makes the base part of the AOF, then deletes or retains what it supersedes.
    pub fn commit(&self) -> io::Result<()> {
        self.await_switch()?;
        let deleted = || io::Error::other("its base was deleted meanwhile");
        let base_bytes = self.aof.disk.size(&self.temp_path)?.ok_or_else(deleted)?;
        let retention = Duration::from_secs(self.aof.settings.get().aof_retention_seconds);
        let mut catalog = self.catalog.lock();
        catalog.install_base(self.format, self.successor, !retention.is_zero())?;
        catalog.is_disturbed = false;

        let mut control = self.aof.control.lock();
        control.last_committed_rewrite = self.id;
        if self.is_current(&control) {
            control.stats.closed_bytes = base_bytes;
            control.stats.base_bytes = control.stats.current_bytes();
            self.aof.set_mode(&mut control, Mode::On);
        }
        drop(control);

        if let Err(error) = catalog.collect_garbage(Some(retention)) {
            log::warn!("Can't remove superseded AOF files: {error}");
        }
        Ok(())
    }

    /// Whether the AOF has been on, without a break, since this rewrite began.
    fn is_current(&self, control: &Control) -> bool {
        control.enablings == self.enabling
            && control.switch.as_ref().is_some_and(|switch| switch.rewrite == self.id)
    }

    fn await_switch(&self) -> io::Result<()> {
        if self.successor == Successor::Nothing {
            return Ok(());
        }
        let mut control = self.aof.control.lock();
        self.aof.await_log_thread(&mut control, |control| !control.is_switch_pending())?;
        let is_current = self.is_current(&control);
        let outcome = control
            .switch
            .as_mut()
            .filter(|_| is_current)
            .and_then(|switch| switch.outcome.replace(Ok(())));
        outcome.unwrap_or_else(|| Err(io::Error::other("the AOF was turned off meanwhile")))
    }
}

impl Control {
    pub(super) fn is_switch_pending(&self) -> bool {
        self.switch.as_ref().is_some_and(|switch| switch.outcome.is_none())
    }
}

impl Drop for Rewrite {
    fn drop(&mut self) {
        let mut control = self.aof.control.lock();
        if self.is_current(&control) {
            control.switch = None;
            self.aof.note_failed_rewrite(
                &mut control,
                self.failure.take().unwrap_or("cancelled".into()),
            );
        }
        drop(control);
        if let Err(error) = self.aof.disk.remove(&self.temp_path) {
            log::warn!("Can't remove {:?}: {error}", self.temp_path);
        }
    }
}
