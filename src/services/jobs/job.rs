//! The right to take the one snapshot, and the cut that it takes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::{Jobs, Kind, Running, Series, State, TICK};
use crate::engine::Context;
use crate::persist::snapshot::{Plan, Progress, Snapshot};

/// The right to take a snapshot. There is one, and dropping it passes it on.
pub struct Job {
    pub(super) jobs: Arc<Jobs>,
    started: Instant,
    pub(super) progress: Arc<Progress>,
}

impl Job {
    /// Fails with the kind of job that is in the way.
    pub fn claim(jobs: &Arc<Jobs>, kind: Kind) -> Result<Job, Kind> {
        let mut state = jobs.state.lock();
        state.obstacle().map_or_else(|| Ok(Job::begin(jobs, &mut state, kind)), Err)
    }

    pub(super) fn begin(jobs: &Arc<Jobs>, state: &mut State, kind: Kind) -> Job {
        let (started, progress) = (Instant::now(), Arc::new(Progress::default()));
        state.running = Some(Running { kind, started, progress: Arc::clone(&progress) });
        if matches!(kind, Kind::BackgroundSave | Kind::Rewrite) {
            let series = state.series(kind);
            (series.scheduled, series.started_count) = (false, series.started_count + 1);
            jobs.aof.set_job_running(true);
        }
        progress.key_delay_us.store(jobs.engine.settings.get().rdb_key_save_delay, Relaxed);
        Job { jobs: Arc::clone(jobs), started, progress }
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
        let jobs = &self.jobs;
        plan.progress = Arc::clone(&self.progress);
        plan.workers = jobs.engine.workers.clone();
        let forks = plan.method == crate::config::SnapshotMethod::Fork;
        let (snapshot, duration) = jobs.engine.atomically(|cx| {
            let locked_at = Instant::now();
            plan.functions = jobs.engine.scripts.libraries();
            if !plan.is_aof_base {
                plan.aux.extend((jobs.dump_fields)());
            }
            at_cut(cx, &mut plan);
            (plan.cut(&mut cx.db), locked_at.elapsed())
        });
        jobs.engine.wake_workers();
        let mut state = jobs.state.lock();
        state.last_cut = duration;
        state.fork_count += u64::from(forks);
        snapshot
    }

    /// Enters a background job's end in its series, and returns whether it failed.
    pub(super) fn record(&self, series: &mut Series, outcome: &io::Result<()>) -> bool {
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
        self.jobs.aof.set_job_running(false);
        self.jobs.dump_claim.release_unless_needed(&self.jobs.engine.settings.get());
        self.jobs.state.lock().running = None;
        self.jobs.changed.notify_all();
    }
}

/// A place ahead of every new job, for foreground work that cannot be refused.
pub struct Turn(pub(super) Arc<Jobs>);

impl Turn {
    pub fn reserve(jobs: &Arc<Jobs>) -> Turn {
        jobs.state.lock().waiting_count += 1;
        Turn(Arc::clone(jobs))
    }

    /// Waits for the running job to end, unless `gives_up` comes to hold first.
    pub fn wait_unless(self, gives_up: impl Fn() -> bool) -> Option<Job> {
        let jobs = &self.0;
        let mut state = jobs.state.lock();
        while state.running.is_some() {
            if gives_up() {
                return None;
            }
            jobs.changed.wait_for(&mut state, TICK);
        }
        Some(Job::begin(&self.0, &mut state, Kind::Foreground))
    }

    pub(super) fn wait(self) -> Job {
        self.wait_unless(|| false).expect("it never gives up")
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.state.lock().waiting_count -= 1;
    }
}
