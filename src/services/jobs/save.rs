//! Writing the dump: SAVE, BGSAVE and the save after FLUSHALL.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Job, Jobs, Kind, Turn, spawn};
use crate::config::SnapshotMethod;
use crate::engine::table::{CommandResult, Error};
use crate::engine::{Context, Origin, Parked, Standstill};
use crate::persist::snapshot::Plan;
use crate::persist::snapshot::dump_path;

const FAILED: Error = Error::fixed("ERR");
const SAVE_RUNNING: Error = Error::fixed("ERR Background save already in progress");
const REWRITE_RUNNING: Error = Error::fixed(
    "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in \
     order to schedule a BGSAVE whenever possible.",
);
const RETRY_DELAY: Duration = Duration::from_secs(5);
/// Writes are stopped until the disk has room again, so that is looked for more often.
const RETRY_DELAY_FOR_DISK: Duration = Duration::from_secs(1);

fn refusal(obstacle: Kind) -> Error {
    if obstacle == Kind::Rewrite { REWRITE_RUNNING } else { SAVE_RUNNING }
}

impl Jobs {
    /// SAVE.
    pub fn save_now(self: &Arc<Self>, cx: &mut Context) -> CommandResult {
        let job = Job::claim(self, Kind::Foreground).map_err(refusal)?;
        let client = cx.park().ok_or(FAILED)?;
        let standstill = Standstill::new(&self.engine);
        self.state.lock().saves.started_count += 1;
        spawn("save", move |started| {
            let outcome = started.and_then(|()| job.save_in_foreground().map_err(|_| FAILED));
            drop((job, standstill));
            client.answer(|reply| outcome.map(|()| reply.ok()));
        });
        Ok(())
    }

    /// BGSAVE. Inside a transaction it is always scheduled, since half of one must not be saved.
    pub fn save_in_background(
        self: &Arc<Self>,
        cx: &mut Context,
        may_schedule: bool,
    ) -> CommandResult {
        if cx.can_wait() {
            match Job::claim(self, Kind::BackgroundSave) {
                Ok(job) => {
                    job.start_save(cx.park());
                    return Ok(());
                }
                Err(Kind::Rewrite | Kind::Sync) if may_schedule => {}
                Err(obstacle) => return Err(refusal(obstacle)),
            }
        } else if self.state.lock().obstacle() == Some(Kind::BackgroundSave) {
            return Err(SAVE_RUNNING);
        }
        self.schedule(Kind::BackgroundSave);
        cx.reply.status("Background saving scheduled");
        Ok(())
    }

    /// BGSAVE CANCEL.
    pub fn cancel_save(&self, cx: &mut Context) -> CommandResult {
        let mut state = self.state.lock();
        if let Some(running) = state.running.as_ref().filter(|job| job.kind == Kind::BackgroundSave)
        {
            running.progress.cancel();
            cx.reply.status("Background saving cancelled");
        } else if std::mem::take(&mut state.saves.scheduled) {
            cx.reply.status("Scheduled background saving cancelled");
        } else {
            return Err(Error::new("Background saving is currently not in progress or scheduled"));
        }
        Ok(())
    }

    /// FLUSHALL has emptied the databases and written its +OK, which now waits for the save.
    pub fn after_flushall(self: &Arc<Self>, cx: &mut Context) {
        if cx.session.origin == Origin::Log {
            return;
        }
        self.cancel(Kind::BackgroundSave);
        if cx.config.save.is_empty() {
            return;
        }
        let turn = Turn::reserve(self);
        let is_quick = matches!(
            self.state.lock().obstacle(),
            None | Some(Kind::Foreground | Kind::BackgroundSave)
        );
        let Some(client) = is_quick.then(|| cx.park()).flatten() else {
            return self.schedule(Kind::BackgroundSave);
        };
        cx.reply.bytes.truncate(cx.reply.bytes.len() - b"+OK\r\n".len());
        spawn("save", move |started| {
            // The flush has happened whether or not this works, and a failure is logged.
            match started {
                Ok(()) => _ = turn.wait().save_in_foreground(),
                Err(_) => turn.0.schedule(Kind::BackgroundSave),
            }
            client.answer_status("OK");
        });
    }
}

impl Job {
    pub fn save_in_foreground(&self) -> io::Result<()> {
        self.save(SnapshotMethod::Epoch, || {})
            .inspect_err(|error| log::warn!("Failed saving the DB: {error}"))
    }

    /// `client` is answered once the cut is taken.
    pub(super) fn start_save(self, mut client: Option<Parked>) {
        spawn("bgsave", move |started| {
            // With no client this is the scheduler's thread, which can do the job itself.
            if let Err(error) = started
                && let Some(client) = client.take()
            {
                drop(self);
                return client.answer(|_| Err(error));
            }
            let method = self.jobs.engine.settings.get().snapshot_method;
            let outcome = self.save(method, || {
                log::info!("Background saving started");
                if let Some(client) = client.take() {
                    client.answer_status("Background saving started");
                }
            });
            self.conclude_save(&outcome);
            drop(self);
            if let Some(client) = client {
                client.answer(|_| Err(FAILED));
            }
        });
    }

    fn save(&self, method: SnapshotMethod, after_cut: impl FnOnce()) -> io::Result<()> {
        let jobs = &self.jobs;
        let config = jobs.engine.settings.get();
        jobs.dump_claim.take(&*jobs.disk, &config)?;
        let mut changes = 0;
        let plan = Plan::rdb(&config, &jobs.disk);
        let snapshot = self.cut(plan, |cx, plan| {
            plan.method = method;
            changes = cx.db.tally().changes;
        })?;
        after_cut();
        let temp_path = config.dir.join(format!("temp-{}.rdb", std::process::id()));
        let is_incremental = config.rdb_save_incremental_fsync;
        let file =
            snapshot.write_file(&jobs.engine.keyspace, &jobs.disk, &temp_path, is_incremental)?;
        file.commit(&dump_path(&config))?;
        log::info!("DB saved on disk");
        let mut state = jobs.state.lock();
        state.note_save(changes);
        (state.saves.retry_at, state.save_awaits_disk) = (None, false);
        jobs.engine.standing.set_saves_failing(false);
        Ok(())
    }

    fn conclude_save(&self, outcome: &io::Result<()>) {
        let jobs = &self.jobs;
        let mut state = jobs.state.lock();
        match (self.record(&mut state.saves, outcome), outcome) {
            (_, Ok(())) => log::info!("Background saving terminated with success"),
            (false, Err(_)) => log::info!("Background saving cancelled"),
            (true, Err(error)) => {
                log::warn!("Background saving error: {error}");
                state.save_awaits_disk = error.raw_os_error() == Some(libc::EIO)
                    || matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
                let delay = if state.save_awaits_disk { RETRY_DELAY_FOR_DISK } else { RETRY_DELAY };
                state.saves.retry_at = Some(Instant::now() + delay);
                jobs.engine.standing.set_saves_failing(true);
            }
        }
    }
}
