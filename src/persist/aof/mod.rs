//! The append-only file: Redis 7's layout, with checksummed batches. See `docs/durability.md`.
//!
//! The log thread ([`writer`]) alone writes to the log. Other threads steer it through [`Aof`].

mod bypass;
mod catalog;
mod doubt;
mod filler;
mod follower;
mod increment;
mod manifest;
mod mending;
#[cfg(test)]
pub mod probe;
mod reader;
mod recovery;
mod repair;
mod replay;
mod retention;
mod rewrite;
mod roll;
mod stats;
mod tail;
mod tuning;
mod witness;
mod writer;

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::config::{AppendFsync, Config, Settings};
use crate::io::Disk;
use crate::store::journal::{Consumer, Hold, Journal, Marker};
use catalog::Catalog;
pub use catalog::{BaseFormat, Layout};
pub use follower::Follower;
use increment::OpenFile;
pub use manifest::Manifest;
use mending::{Mended, Mending};
pub use reader::{Fault, FaultKind, Reader, Span, base_fault, starts_with_rdb};
pub use repair::{cut_tail, reannotate};
pub use replay::Target;
pub use retention::generations;
pub use rewrite::Rewrite;
use stats::Stats;
pub use writer::Writer;

/// Ends the log when it is turned off. Other markers carry the number of a rewrite, from 1 up.
pub const STOP: Marker = Marker { consumer: Consumer::Aof, id: 0 };

/// Held over disk work, so never by a worker.
type SharedCatalog = Arc<Mutex<Catalog>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Mode {
    #[default]
    Off,
    /// Turned on while running. Nothing is recoverable until a rewrite has made the first base.
    Starting,
    On,
}

/// A rewrite's request that the log move to a new increment at its marker.
struct Switch {
    rewrite: u64,
    catalog: SharedCatalog,
    outcome: Option<io::Result<()>>,
}

/// What start-up leaves for the log thread.
enum Recovered {
    Ready(OpenFile, SharedCatalog),
    /// With the error that the first attempt met.
    Unmended(Box<Mending>, io::Error),
}

/// The AOF on disk is no longer the one that was written, and a new base has yet to replace it.
struct Loss {
    reason: String,
    /// It knows which of the files that are left are ours.
    _catalog: Option<SharedCatalog>,
}

/// What the log thread shares with the others. Never held over disk work.
#[derive(Default)]
struct Control {
    mode: Mode,
    /// How often the AOF was turned on. Each time starts a history that no earlier file may continue.
    enablings: u64,
    recovered: Option<Recovered>,
    /// No client may be served yet.
    is_recovering: bool,
    loss: Option<Loss>,
    /// The directory stays locked for as long as the log or a rewrite uses it.
    catalog: Weak<Mutex<Catalog>>,
    switch: Option<Switch>,
    rewrites_begun: u64,
    last_committed_rewrite: u64,
    /// Why the last try at the first base failed, if it did.
    first_base_error: Option<String>,
    /// The first base is to replace a log that was on, whose promises therefore have to hold.
    replaces_log: bool,
    flushes_wanted: u64,
    flushes_done: u64,
    /// Why the log cannot be written at present.
    disk_error: Option<String>,
    /// Start-up has yet to mend the files, so a rewrite must leave them alone.
    is_mending: bool,
    stats: Stats,
}

impl Control {
    fn adopt(&mut self, mended: Mended) -> (OpenFile, SharedCatalog) {
        let Mended { file, catalog, base_bytes, closed_bytes } = mended;
        (self.stats.base_bytes, self.stats.closed_bytes) = (base_bytes, closed_bytes);
        self.stats.open_bytes = file.size();
        let catalog = Arc::new(Mutex::new(catalog));
        self.catalog = Arc::downgrade(&catalog);
        (file, catalog)
    }
}

pub struct Status {
    pub current_size: u64,
    pub base_size: u64,
    /// The AOF was turned on, and protects nothing until a rewrite succeeds.
    pub needs_base: bool,
    pub base_has_failed: bool,
    /// It needs one because its files were deleted or replaced.
    pub is_lost: bool,
    /// The size of the AOF that start-up loaded, before it mended anything.
    pub loaded_size: u64,
    pub error: Option<String>,
}

pub struct Aof {
    disk: Arc<dyn Disk>,
    journal: Arc<Journal>,
    settings: Arc<Settings>,
    control: Mutex<Control>,
    /// Signals a finished switch or flush, a disk error and a change of mode.
    progress: Condvar,
    job_running: AtomicBool,
}

impl Aof {
    /// Off, until [`Self::recover`] or [`Self::enable`].
    pub fn new(disk: Arc<dyn Disk>, journal: Arc<Journal>, settings: Arc<Settings>) -> Arc<Self> {
        let (control, progress, job_running) = Default::default();
        Arc::new(Self { disk, journal, settings, control, progress, job_running })
    }

    /// Turns the AOF on; a rewrite must follow. Under `always`, writes wait for it to finish.
    pub fn enable(&self) {
        let mut control = self.control.lock();
        if control.mode == Mode::Off {
            self.turn_on(&mut control, Mode::Starting);
        }
    }

    /// For data that was replaced without the journal: the old log is not continued, a rewrite must
    /// follow, and under every policy writes wait for it to finish.
    pub fn restart(&self) {
        let mut control = self.control.lock();
        self.turn_on(&mut control, Mode::Starting);
        control.replaces_log = true;
    }

    fn turn_on(&self, control: &mut Control, mode: Mode) {
        control.enablings += 1;
        // If the log thread has not taken it up yet, it belongs to the history that has just ended.
        control.recovered = None;
        self.journal.set_recording(Consumer::Aof, true);
        self.set_mode(control, mode);
    }

    /// Turns the AOF off. The log thread completes the file, and a running rewrite will fail.
    /// Call it with all shards locked.
    pub fn disable(&self) {
        let mut control = self.control.lock();
        self.journal.set_recording(Consumer::Aof, false);
        self.set_mode(&mut control, Mode::Off);
    }

    fn set_mode(&self, control: &mut Control, mode: Mode) {
        control.mode = mode;
        control.switch = None;
        control.loss.take_if(|_| mode != Mode::Starting);
        (control.first_base_error, control.replaces_log) = (None, false);
        self.update_hold(control);
        self.progress.notify_all();
    }

    /// Call after a change of `appendfsync` or `no-appendfsync-on-rewrite`, before answering it.
    pub fn apply_settings(&self) {
        self.update_hold(&self.control.lock());
    }

    /// Says whether a save or rewrite is running, for `no-appendfsync-on-rewrite`.
    pub fn set_job_running(&self, running: bool) {
        self.job_running.store(running, SeqCst);
        self.apply_settings();
    }

    fn update_hold(&self, control: &Control) {
        self.journal.set_hold(match (control.mode, self.policy(&self.settings.get())) {
            (Mode::Off, _) => Hold::Nothing,
            (_, AppendFsync::Always) => Hold::WritesAndReads,
            _ => Hold::Writes,
        });
        self.journal.kick();
    }

    fn policy(&self, config: &Config) -> AppendFsync {
        if config.no_appendfsync_on_rewrite && self.job_running.load(SeqCst) {
            AppendFsync::No
        } else {
            config.appendfsync
        }
    }

    /// Blocks until everything recorded so far is synced, in a file that Redis can load.
    /// Later writes simply continue the log.
    pub fn flush(&self) -> io::Result<()> {
        let mut control = self.control.lock();
        control.flushes_wanted += 1;
        let ticket = control.flushes_wanted;
        self.await_log_thread(&mut control, |control| control.flushes_done >= ticket)
    }

    fn await_log_thread(
        &self,
        control: &mut MutexGuard<Control>,
        is_done: impl Fn(&Control) -> bool,
    ) -> io::Result<()> {
        self.journal.kick();
        while !is_done(control) {
            if let Some(error) = &control.disk_error {
                return Err(io::Error::other(format!("the AOF cannot be written: {error}")));
            }
            self.progress.wait(control);
        }
        Ok(())
    }

    pub fn status(&self) -> Status {
        let control = self.control.lock();
        let loss = control.loss.as_ref().map(|loss| &loss.reason);
        Status {
            current_size: control.stats.current_bytes(),
            base_size: control.stats.base_bytes,
            is_lost: loss.is_some(),
            loaded_size: control.stats.loaded_bytes,
            needs_base: control.mode == Mode::Starting,
            error: self.journal.refusal().or(loss.cloned()),
            base_has_failed: control.first_base_error.is_some(),
        }
    }

    /// The fields of `INFO persistence` that exist only while the AOF is on.
    pub fn info(&self) -> Vec<(&'static str, u64)> {
        let control = self.control.lock();
        if control.mode == Mode::Off { Vec::new() } else { control.stats.fields(self.disk.now()) }
    }
}
