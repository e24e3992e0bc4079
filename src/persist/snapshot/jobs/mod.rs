//! Saves, rewrites and shutdown: who may take the one snapshot, and when.
//!
//! Each job runs on a thread of its own and takes its cut there, so a command only claims the job
//! and parks its client. The state's lock is never held over disk work or while locking shards.

mod dump_claim;
mod info;
mod reload;
mod rewrite;
mod save;
mod schedule;
mod shutdown;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Loading, Plan, Progress, Snapshot};
use crate::config::Config;
use crate::engine::{CommandResult, Context, Error, HoldGuard};
use crate::server::Server;
use dump_claim::DumpClaim;
pub use info::write_info;
pub use reload::{reload_aof, reload_rdb, restart_log};
pub use rewrite::rewrite_in_background;
pub use save::{after_flushall, save_in_background, save_now};
pub use schedule::{settings_changed, start};
pub use shutdown::{abort_shutdown, shut_down, watch_signals};

const SAVES_FAILING: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
     disk. Commands that may modify the data set are disabled, because this instance is configured \
     to report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error \
     option). Please check the Redis logs for details about the RDB error.",
);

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
    /// The keyspace's change counter at the cut of the last save.
    saved_changes: u64,
    last_cut: Duration,
    fork_count: u64,
}

#[derive(Default)]
pub struct Persistence {
    state: Mutex<State>,
    /// Signals that a job has ended or been scheduled.
    changed: Condvar,
    /// Outside the lock, since every write asks.
    saves_failing: AtomicBool,
    shutdown_count: AtomicUsize,
    /// A shutdown is waiting for replicas, and may still be called off.
    shutdown_waits: AtomicBool,
    pub dump_claim: DumpClaim,
    pub loading: Loading,
}

impl Persistence {
    #[inline]
    pub fn check_writable(&self, config: &Config) -> CommandResult {
        let is_stopped = self.saves_failing.load(Relaxed)
            && config.stop_writes_on_bgsave_error
            && !config.save.is_empty();
        if is_stopped { Err(SAVES_FAILING) } else { Ok(()) }
    }

    /// Unix seconds of the last successful save, or of start-up.
    pub fn last_save_s(&self) -> i64 {
        self.state.lock().saved_at_ms / 1000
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
    fn series(&mut self, kind: Kind) -> &mut Series {
        if kind == Kind::Rewrite { &mut self.rewrites } else { &mut self.saves }
    }

    /// What stands in the way of a new job.
    fn obstacle(&self) -> Option<Kind> {
        let running = self.running.as_ref().map(|running| running.kind);
        running.or((self.waiting_count > 0).then_some(Kind::Foreground))
    }
}

/// The right to take a snapshot. There is one, and dropping it passes it on.
pub struct Job {
    server: Arc<Server>,
    started: Instant,
    progress: Arc<Progress>,
}

impl Job {
    /// Fails with the kind of job that is in the way.
    pub fn claim(server: &Arc<Server>, kind: Kind) -> Result<Job, Kind> {
        let mut state = server.persistence.state.lock();
        state.obstacle().map_or_else(|| Ok(Job::begin(server, &mut state, kind)), Err)
    }

    fn begin(server: &Arc<Server>, state: &mut State, kind: Kind) -> Job {
        let (started, progress) = (Instant::now(), Arc::new(Progress::default()));
        state.running = Some(Running { kind, started, progress: Arc::clone(&progress) });
        if matches!(kind, Kind::BackgroundSave | Kind::Rewrite) {
            let series = state.series(kind);
            (series.scheduled, series.started_count) = (false, series.started_count + 1);
            server.aof.set_job_running(true);
        }
        progress.key_delay_us.store(server.settings.get().rdb_key_save_delay, Relaxed);
        Job { server: Arc::clone(server), started, progress }
    }

    pub fn progress(&self) -> &Arc<Progress> {
        &self.progress
    }

    /// Takes the snapshot. `at_cut` runs at its instant, with all shards locked, and may add to the
    /// plan. Not for workers.
    pub fn cut(
        &self,
        mut plan: Plan,
        at_cut: impl FnOnce(&mut Context, &mut Plan),
    ) -> io::Result<Snapshot> {
        let server = &self.server;
        plan.progress = Arc::clone(&self.progress);
        plan.workers = server.workers.iter().map(|worker| Arc::clone(&worker.doorbell)).collect();
        let forks = plan.method == crate::config::SnapshotMethod::Fork;
        let (snapshot, duration) = server.atomically(|cx| {
            let locked_at = Instant::now();
            plan.functions = server.scripts.libraries();
            if !plan.is_aof_base {
                plan.aux.extend(server.replication.dump_fields());
            }
            at_cut(cx, &mut plan);
            (Snapshot::begin(&mut cx.db, plan), locked_at.elapsed())
        });
        server.wake_workers();
        let mut state = server.persistence.state.lock();
        state.last_cut = duration;
        state.fork_count += u64::from(forks);
        snapshot
    }

    /// Enters a background job's end in its series, and returns whether it failed.
    fn record(&self, series: &mut Series, outcome: &io::Result<()>) -> bool {
        series.last_duration = Some(self.started.elapsed());
        series.last_extra_bytes = self.progress.extra_bytes_peak.load(Relaxed);
        let failed = outcome.is_err() && !self.progress.is_cancelled();
        if failed {
            series.failures_in_a_row = series.failures_in_a_row.saturating_add(1);
        } else if outcome.is_ok() {
            (series.failures_in_a_row, series.retry_at) = (0, None);
        }
        failed
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.server.aof.set_job_running(false);
        self.server.persistence.dump_claim.release_unless_needed(&self.server.settings.get());
        self.server.persistence.state.lock().running = None;
        self.server.persistence.changed.notify_all();
    }
}

/// A place ahead of every new job, for foreground work that cannot be refused.
struct Turn(Arc<Server>);

impl Turn {
    fn reserve(server: &Arc<Server>) -> Turn {
        server.persistence.state.lock().waiting_count += 1;
        Turn(Arc::clone(server))
    }

    /// Waits for the running job to end, unless `gives_up` comes to hold first.
    fn wait_unless(self, gives_up: impl Fn() -> bool) -> Option<Job> {
        let persistence = &self.0.persistence;
        let mut state = persistence.state.lock();
        while state.running.is_some() {
            if gives_up() {
                return None;
            }
            persistence.changed.wait_for(&mut state, schedule::TICK);
        }
        Some(Job::begin(&self.0, &mut state, Kind::Foreground))
    }

    fn wait(self) -> Job {
        self.wait_unless(|| false).expect("it never gives up")
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.persistence.state.lock().waiting_count -= 1;
    }
}

/// Keeps all clients waiting until it is dropped.
struct Standstill {
    hold: Option<HoldGuard>,
    server: Arc<Server>,
}

impl Standstill {
    fn new(server: &Arc<Server>) -> Self {
        Standstill { hold: Some(server.gate.hold_all()), server: Arc::clone(server) }
    }
}

impl Drop for Standstill {
    fn drop(&mut self) {
        self.hold = None;
        self.server.wake_workers();
    }
}

/// If no thread can be had, `work` is called here with the error for its client.
fn spawn(name: &str, work: impl FnOnce(CommandResult) + Send + 'static) {
    crate::base::threads::spawn_or_explain(name, |started| {
        work(started.map_err(|error| Error::no_thread(&error)))
    });
}
