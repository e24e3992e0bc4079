//! Saves, rewrites and reloads: who may take the one snapshot, and when.
//!
//! Each job runs on a thread of its own and takes its cut there, so a command only claims the job
//! and parks its client. The state's lock is never held over disk work or while locking shards.

mod dump_claim;
mod info;
mod job;
mod reload;
mod rewrite;
mod save;
mod schedule;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::base::clock;
use crate::engine::Engine;
use crate::engine::table::{CommandResult, Error};
use crate::io::Disk;
use crate::persist::aof::Aof;
use crate::persist::snapshot::{Loading, Progress};
use dump_claim::DumpClaim;
pub use job::{Job, Turn};

/// How often rules and waits are looked at.
const TICK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Work that a client waits for: SAVE, FLUSHALL's save, a reload or a shutdown.
    Foreground,
    BackgroundSave,
    Rewrite,
    /// The snapshot of a replica's full sync.
    Sync,
}

struct Running {
    kind: Kind,
    started: Instant,
    progress: Arc<Progress>,
}

/// The record of background saves, or of rewrites.
#[derive(Default)]
struct Series {
    scheduled: bool,
    started_count: u64,
    failures_in_a_row: u32,
    /// After a failure, when an automatic one may be tried again.
    retry_at: Option<Instant>,
    last_duration: Option<Duration>,
    last_extra_bytes: usize,
}

#[derive(Default)]
struct State {
    running: Option<Running>,
    /// Foreground work that waits for `running` to end, and goes before anything new.
    waiting_count: usize,
    saves: Series,
    rewrites: Series,
    /// The last background save failed for want of space, or on an I/O error.
    save_awaits_disk: bool,
    saved_at_ms: i64,
    /// The same moment for the save rules, which a step of the wall clock must not move.
    saved_at: Option<Instant>,
    /// The keyspace's change counter at the cut of the last save.
    saved_changes: u64,
    last_cut: Duration,
    fork_count: u64,
}

/// Fields of an RDB, by name.
type Fields = Vec<(&'static str, Vec<u8>)>;

pub struct Jobs {
    engine: Arc<Engine>,
    disk: Arc<dyn Disk>,
    aof: Arc<Aof>,
    /// What else a dump records. It is called with all shards locked.
    dump_fields: Box<dyn Fn() -> Fields + Send + Sync>,
    state: Mutex<State>,
    /// Signals that a job has ended or been scheduled.
    changed: Condvar,
    dump_claim: DumpClaim,
    pub loading: Arc<Loading>,
}

impl Jobs {
    pub fn new(
        engine: &Arc<Engine>,
        disk: &Arc<dyn Disk>,
        aof: &Arc<Aof>,
        dump_fields: impl Fn() -> Fields + Send + Sync + 'static,
    ) -> Arc<Self> {
        let (engine, disk, aof) = (Arc::clone(engine), Arc::clone(disk), Arc::clone(aof));
        let (state, changed, dump_claim, loading) = Default::default();
        let dump_fields = Box::new(dump_fields);
        Arc::new(Jobs { engine, disk, aof, dump_fields, state, changed, dump_claim, loading })
    }

    /// For start-up, before the dump is loaded.
    pub fn claim_dump_if_saving(&self) -> io::Result<()> {
        let config = self.engine.settings.get();
        if config.save.is_empty() { Ok(()) } else { self.dump_claim.take(&*self.disk, &config) }
    }

    /// Unix seconds of the last successful save, or of start-up.
    pub fn last_save_s(&self) -> i64 {
        self.state.lock().saved_at_ms / 1000
    }

    fn mark_saved(&self, changes: u64) {
        self.state.lock().saved_changes = changes;
    }

    /// Asks the running job to stop, if it is of this kind. That does not count as a failure.
    pub fn cancel(&self, kind: Kind) {
        if let Some(running) = self.state.lock().running.as_ref().filter(|job| job.kind == kind) {
            running.progress.cancel();
        }
    }

    /// Has a background save or a rewrite start as soon as no other job runs.
    pub fn schedule(&self, kind: Kind) {
        self.state.lock().series(kind).scheduled = true;
        self.changed.notify_all();
    }
}

impl State {
    fn note_save(&mut self, changes: u64) {
        (self.saved_at_ms, self.saved_at) = (clock::unix_ms(), Some(Instant::now()));
        self.saved_changes = changes;
    }

    fn series(&mut self, kind: Kind) -> &mut Series {
        if kind == Kind::Rewrite { &mut self.rewrites } else { &mut self.saves }
    }

    /// What stands in the way of a new job.
    fn obstacle(&self) -> Option<Kind> {
        let running = self.running.as_ref().map(|running| running.kind);
        running.or((self.waiting_count > 0).then_some(Kind::Foreground))
    }
}

/// If no thread can be had, `work` is called here with the error for its client.
fn spawn(name: &str, work: impl FnOnce(CommandResult) + Send + 'static) {
    crate::base::threads::spawn_or_explain(name, |started| {
        work(started.map_err(|error| Error::no_thread(&error)))
    });
}
