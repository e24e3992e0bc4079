//! Writing a new base for the append-only file.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Job, Jobs, Kind, spawn};
use crate::config::Config;
use crate::engine::table::{CommandResult, Error};
use crate::engine::{Context, Parked};
use crate::persist::aof::{BaseFormat, Rewrite};
use crate::persist::snapshot::Plan;

const RUNNING: Error =
    Error::fixed("ERR Background append only file rewriting already in progress");
const FAILED: Error = Error::fixed(
    "ERR Can't execute an AOF background rewriting. Please check the server logs for more \
     information.",
);
/// Each failed rewrite leaves one more increment, so the delay doubles from a second up to this.
const RETRY_DELAY_MAX: Duration = Duration::from_secs(600);

impl Jobs {
    /// BGREWRITEAOF.
    pub fn rewrite_in_background(self: &Arc<Self>, cx: &mut Context) -> CommandResult {
        if cx.can_wait()
            && let Ok(job) = Job::claim(self, Kind::Rewrite)
        {
            job.start_rewrite(cx.park());
            return Ok(());
        }
        if self.state.lock().obstacle() == Some(Kind::Rewrite) {
            return Err(RUNNING);
        }
        self.schedule(Kind::Rewrite);
        cx.reply.status("Background append only file rewriting scheduled");
        Ok(())
    }
}

impl Job {
    /// `client` is answered once the cut is taken.
    pub(super) fn start_rewrite(self, mut client: Option<Parked>) {
        const STARTED: &str = "Background append only file rewriting started";
        spawn("rewrite", move |started| {
            // With no client this is the scheduler's thread, which can do the job itself.
            if let Err(error) = started
                && let Some(client) = client.take()
            {
                drop(self);
                return client.answer(|_| Err(error));
            }
            let outcome = self.rewrite(|| {
                log::info!("{STARTED}");
                if let Some(client) = client.take() {
                    client.answer(|reply| {
                        reply.status(STARTED);
                        Ok(())
                    });
                }
            });
            self.conclude_rewrite(&outcome);
            drop(self);
            if let Some(client) = client {
                client.answer(|_| Err(FAILED));
            }
        });
    }

    pub fn rewrite_in_foreground(&self) -> io::Result<()> {
        let outcome = self.rewrite(|| {});
        self.conclude_rewrite(&outcome);
        outcome
    }

    fn rewrite(&self, after_cut: impl FnOnce()) -> io::Result<()> {
        let jobs = &self.jobs;
        let config = jobs.engine.settings.get();
        let format =
            if config.aof_use_rdb_preamble { BaseFormat::Rdb } else { BaseFormat::Commands };
        let rewrite = jobs.aof.begin_rewrite(format)?;
        let outcome = self.write_base(&rewrite, &config, after_cut).and_then(|()| rewrite.commit());
        outcome.inspect_err(|error| rewrite.fail(error))
    }

    fn write_base(
        &self,
        rewrite: &Rewrite,
        config: &Config,
        after_cut: impl FnOnce(),
    ) -> io::Result<()> {
        let jobs = &self.jobs;
        let snapshot = self.cut(Plan::aof_base(config, &jobs.disk), |cx, _| {
            if let Some(marker) = rewrite.marker() {
                cx.db.mark(marker);
            }
        })?;
        after_cut();
        let (temp_path, is_incremental) =
            (rewrite.temp_path(), config.aof_rewrite_incremental_fsync);
        snapshot
            .write_file(&jobs.engine.keyspace, &jobs.disk, &temp_path, is_incremental)?
            .finish()?;
        self.progress.check()
    }

    fn conclude_rewrite(&self, outcome: &io::Result<()>) {
        let rewrites = &mut self.jobs.state.lock().rewrites;
        match (self.record(rewrites, outcome), outcome) {
            (_, Ok(())) => log::info!("Background AOF rewrite finished successfully"),
            (false, Err(_)) => log::info!("Background AOF rewrite cancelled"),
            (true, Err(error)) => {
                log::warn!("Background AOF rewrite terminated with error: {error}");
                let delay = Duration::from_secs(1 << (rewrites.failures_in_a_row - 1).min(16));
                rewrites.retry_at = Some(Instant::now() + delay.min(RETRY_DELAY_MAX));
            }
        }
    }
}
