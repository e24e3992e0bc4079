//! `INFO persistence`, and the figures of jobs that other sections show.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Kind, Persistence, State};
use crate::clock;
use crate::config::Keyword;
use crate::engine::Context;
use crate::snapshot::{Loading, Progress};

impl Persistence {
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

struct Lines<'a>(&'a mut String);

impl Lines<'_> {
    fn put(&mut self, name: &str, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn flag(&mut self, name: &str, value: bool) {
        self.put(name, u8::from(value));
    }

    fn status(&mut self, name: &str, failed: bool) {
        self.put(name, if failed { "err" } else { "ok" });
    }

    fn seconds(&mut self, name: &str, duration: Option<Duration>) {
        self.put(name, duration.map_or(-1, |duration| duration.as_secs() as i64));
    }

    fn percent(&mut self, name: &str, part: u64, whole: u64) {
        self.put(name, format_args!("{:.2}", part.min(whole) as f64 * 100.0 / whole.max(1) as f64));
    }
}

/// The lines of INFO persistence, the AOF's included. All shards are locked.
pub fn write_info(cx: &Context, out: &mut String) {
    let (server, out) = (cx.server, &mut Lines(out));
    let state = server.persistence.state.lock();
    out.flag("loading", server.is_loading());
    out.flag("async_loading", false);
    let idle = Progress::default();
    write_progress(out, state.running.as_ref().map_or(&idle, |running| &running.progress));
    out.put("snapshot_method", cx.config.snapshot_method.name());
    write_saves(out, cx, &state);
    write_rewrites(out, cx, &state);
    out.flag("module_fork_in_progress", false);
    out.put("module_fork_last_cow_size", 0);
    server.aof.info().into_iter().for_each(|(name, value)| out.put(name, value));
    if cx.config.appendonly {
        out.flag("aof_pending_rewrite", state.rewrites.scheduled);
    }
    if server.is_loading() {
        write_loading(out, &server.persistence.loading);
    }
}

impl State {
    fn running_for(&self, kind: Kind) -> Option<Duration> {
        self.running.as_ref().filter(|job| job.kind == kind).map(|job| job.started.elapsed())
    }
}

fn write_progress(out: &mut Lines, progress: &Progress) {
    let (written, total) = (progress.keys_written.load(Relaxed), progress.keys_total.load(Relaxed));
    out.put("current_cow_peak", progress.extra_bytes_peak.load(Relaxed));
    out.put("current_cow_size", progress.extra_bytes.load(Relaxed));
    // Whole seconds since the figure was taken, which is at least once a second.
    out.put("current_cow_size_age", 0);
    out.percent("current_fork_perc", written, total);
    out.put("current_save_keys_processed", written);
    out.put("current_save_keys_total", total);
    out.put("snapshot_spilled_bytes", progress.spilled_bytes.load(Relaxed));
    out.flag("snapshot_writers_paused", progress.writers_paused.load(Relaxed));
}

fn write_saves(out: &mut Lines, cx: &Context, state: &State) {
    let (persistence, running_for) = (
        &cx.server.persistence,
        state.running_for(Kind::BackgroundSave).or(state.running_for(Kind::Sync)),
    );
    out.put("rdb_changes_since_last_save", cx.db.tally().changes - state.saved_changes);
    out.flag("rdb_bgsave_in_progress", running_for.is_some());
    out.put("rdb_last_save_time", state.saved_at_ms / 1000);
    out.status("rdb_last_bgsave_status", persistence.saves_failing.load(Relaxed));
    out.seconds("rdb_last_bgsave_time_sec", state.saves.last_duration);
    out.seconds("rdb_current_bgsave_time_sec", running_for);
    out.put("rdb_saves", state.saves.started_count);
    out.put("rdb_last_cow_size", state.saves.last_extra_bytes);
    out.put("rdb_last_load_keys_expired", persistence.loading.expired_keys.load(Relaxed));
    out.put("rdb_last_load_keys_loaded", persistence.loading.keys.load(Relaxed));
}

fn write_rewrites(out: &mut Lines, cx: &Context, state: &State) {
    let (rewrites, running_for) = (&state.rewrites, state.running_for(Kind::Rewrite));
    out.flag("aof_enabled", cx.config.appendonly);
    out.flag("aof_rewrite_in_progress", running_for.is_some());
    out.flag("aof_rewrite_scheduled", rewrites.scheduled);
    out.seconds("aof_last_rewrite_time_sec", rewrites.last_duration);
    out.seconds("aof_current_rewrite_time_sec", running_for);
    out.status("aof_last_bgrewrite_status", rewrites.retry_at.is_some());
    out.put("aof_rewrites", rewrites.started_count);
    out.put("aof_rewrites_consecutive_failures", rewrites.failures_in_a_row);
    out.status("aof_last_write_status", cx.server.aof.status().error.is_some());
    out.put("aof_last_cow_size", rewrites.last_extra_bytes);
}

fn write_loading(out: &mut Lines, loading: &Loading) {
    let (loaded, total) = (loading.loaded_bytes.load(Relaxed), loading.total_bytes.load(Relaxed));
    let started_ms = loading.started_ms.load(Relaxed);
    let elapsed_s = (clock::unix_ms() - started_ms).max(0) as f64 / 1000.0;
    let eta_s = match loaded {
        0 => 1.0,
        _ => elapsed_s * total.saturating_sub(loaded) as f64 / loaded as f64,
    };
    out.put("loading_start_time", started_ms / 1000);
    out.put("loading_total_bytes", total);
    // Redis estimates from this when it does not know the size of its source.
    out.put("loading_rdb_used_mem", 0);
    out.put("loading_loaded_bytes", loaded);
    out.percent("loading_loaded_perc", loaded, total);
    out.put("loading_eta_seconds", eta_s.ceil());
}
