//! `INFO persistence`, and the figures of jobs that other sections show.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Jobs, Kind, State};
use crate::base::clock;
use crate::config::Keyword;
use crate::engine::Context;
use crate::engine::monitoring::fields;
use crate::persist::snapshot::{Loading, Progress};

impl Jobs {
    /// `latest_fork_usec`: how long the last cut held all shards, whichever the method.
    pub fn latest_cut_us(&self) -> u64 {
        self.state.lock().last_cut.as_nanos().div_ceil(1000) as u64
    }

    /// `total_forks`.
    pub fn fork_count(&self) -> u64 {
        self.state.lock().fork_count
    }

    /// CONFIG RESETSTAT.
    pub fn reset_stats(&self) {
        let mut state = self.state.lock();
        (state.saves.started_count, state.rewrites.started_count) = (0, 0);
        (state.rewrites.failures_in_a_row, state.fork_count) = (0, 0);
        state.last_cut = Duration::ZERO;
    }
}

fn status(failed: bool) -> &'static str {
    if failed { "err" } else { "ok" }
}

fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}

fn percent(part: u64, whole: u64) -> String {
    format!("{:.2}", part.min(whole) as f64 * 100.0 / whole.max(1) as f64)
}

impl Jobs {
    /// The lines of INFO persistence, the AOF's included. All shards are locked.
    pub fn write_info(&self, cx: &Context, out: &mut String) {
        let state = self.state.lock();
        fields!(out,
            loading: u8::from(self.engine.standing.is_loading()),
            async_loading: 0,
        );
        let idle = Progress::default();
        write_progress(out, state.running.as_ref().map_or(&idle, |running| &running.progress));
        fields!(out, snapshot_method: cx.config.snapshot_method.name());
        write_saves(self, out, cx, &state);
        write_rewrites(self, out, cx, &state);
        fields!(out,
            module_fork_in_progress: 0,
            module_fork_last_cow_size: 0,
        );
        for (name, value) in self.aof.info() {
            let _ = write!(out, "{name}:{value}\r\n");
        }
        if cx.config.appendonly {
            fields!(out, aof_pending_rewrite: u8::from(state.rewrites.scheduled));
        }
        if self.engine.standing.is_loading() {
            write_loading(out, &self.loading);
        }
    }
}

impl State {
    fn running_for(&self, kind: Kind) -> Option<Duration> {
        self.running.as_ref().filter(|job| job.kind == kind).map(|job| job.started.elapsed())
    }
}

fn write_progress(out: &mut String, progress: &Progress) {
    let (written, total) = (progress.keys_written.load(Relaxed), progress.keys_total.load(Relaxed));
    fields!(out,
        current_cow_peak: progress.extra_bytes_peak.load(Relaxed),
        current_cow_size: progress.extra_bytes.load(Relaxed),
        // Whole seconds since the figure was taken, which is at least once a second.
        current_cow_size_age: 0,
        current_fork_perc: percent(written, total),
        current_save_keys_processed: written,
        current_save_keys_total: total,
        snapshot_spilled_bytes: progress.spilled_bytes.load(Relaxed),
        snapshot_writers_paused: u8::from(progress.writers_paused.load(Relaxed)),
    );
}

fn write_saves(jobs: &Jobs, out: &mut String, cx: &Context, state: &State) {
    let running_for = state.running_for(Kind::BackgroundSave).or(state.running_for(Kind::Sync));
    fields!(out,
        rdb_changes_since_last_save: cx.db.tally().changes - state.saved_changes,
        rdb_bgsave_in_progress: u8::from(running_for.is_some()),
        rdb_last_save_time: state.saved_at_ms / 1000,
        rdb_last_bgsave_status: status(jobs.engine.standing.are_saves_failing()),
        rdb_last_bgsave_time_sec: seconds(state.saves.last_duration),
        rdb_current_bgsave_time_sec: seconds(running_for),
        rdb_saves: state.saves.started_count,
        rdb_last_cow_size: state.saves.last_extra_bytes,
        rdb_last_load_keys_expired: jobs.loading.expired_keys.load(Relaxed),
        rdb_last_load_keys_loaded: jobs.loading.keys.load(Relaxed),
    );
}

fn write_rewrites(jobs: &Jobs, out: &mut String, cx: &Context, state: &State) {
    let (rewrites, running_for) = (&state.rewrites, state.running_for(Kind::Rewrite));
    let log = jobs.aof.status();
    // Tools take two zeros here to mean that the AOF protects the data.
    let awaits_base = log.needs_base && running_for.is_none();
    fields!(out,
        aof_enabled: u8::from(cx.config.appendonly),
        aof_rewrite_in_progress: u8::from(running_for.is_some()),
        aof_rewrite_scheduled: u8::from(rewrites.scheduled || awaits_base),
        aof_last_rewrite_time_sec: seconds(rewrites.last_duration),
        aof_current_rewrite_time_sec: seconds(running_for),
        aof_last_bgrewrite_status: status(rewrites.retry_at.is_some()),
        aof_rewrites: rewrites.started_count,
        aof_rewrites_consecutive_failures: rewrites.failures_in_a_row,
        aof_last_write_status: status(log.error.is_some()),
        aof_last_cow_size: rewrites.last_extra_bytes,
    );
}

fn write_loading(out: &mut String, loading: &Loading) {
    let (loaded, total) = (loading.loaded_bytes.load(Relaxed), loading.total_bytes.load(Relaxed));
    let started_ms = loading.started_ms.load(Relaxed);
    let elapsed_s = (clock::unix_ms() - started_ms).max(0) as f64 / 1000.0;
    let eta_s = match loaded {
        0 => 1.0,
        _ => elapsed_s * total.saturating_sub(loaded) as f64 / loaded as f64,
    };
    fields!(out,
        loading_start_time: started_ms / 1000,
        loading_total_bytes: total,
        // Redis estimates from this when it does not know the size of its source.
        loading_rdb_used_mem: 0,
        loading_loaded_bytes: loaded,
        loading_loaded_perc: percent(loaded, total),
        loading_eta_seconds: eta_s.ceil(),
    );
}
