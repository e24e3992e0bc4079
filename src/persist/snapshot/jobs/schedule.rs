//! Starts the jobs that were scheduled, and those that the settings call for.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Job, Kind, Series, State};
use crate::base::clock;
use crate::config::Config;
use crate::engine::Context;
use crate::persist::aof::Status;
use crate::server::Server;

pub(super) const TICK: Duration = Duration::from_millis(100);

/// Runs after loading: what was loaded counts as saved.
pub fn start(server: &Arc<Server>) -> Result<(), Box<dyn Error>> {
    server.persistence.mark_saved(server.keyspace.changes());
    server.persistence.state.lock().saved_at_ms = clock::unix_ms();
    let server = Arc::clone(server);
    crate::base::threads::spawn("schedule", move || {
        loop {
            follow_directory(&server);
            tick(&server);
            let mut state = server.persistence.state.lock();
            let is_wanted = state.saves.scheduled || state.rewrites.scheduled;
            if !is_wanted || state.obstacle().is_some() || server.is_loading() {
                server.persistence.changed.wait_for(&mut state, TICK);
            }
        }
    })?;
    Ok(())
}

/// Called by CONFIG SET with all shards locked.
pub fn settings_changed(cx: &mut Context, old: &Config, new: &Config) {
    let persistence = &cx.server.persistence;
    if let Some(running) = &persistence.state.lock().running {
        running.progress.key_delay_us.store(new.rdb_key_save_delay, Relaxed);
    }
    if old.appendonly != new.appendonly {
        persistence.cancel(Kind::Rewrite);
        persistence.state.lock().rewrites.scheduled = new.appendonly;
        persistence.changed.notify_all();
    }
}

impl super::Persistence {
    pub(super) fn mark_saved(&self, changes: u64) {
        self.state.lock().saved_changes = changes;
    }
}

/// Files are reached through the directory itself, so this is only for what `dir` is said to be.
fn follow_directory(server: &Server) {
    let dir = server.settings.get().dir.clone();
    if let Some(place) = server.disk.follow(&dir) {
        log::warn!("{dir:?} was moved to {place:?}, which is now `dir`");
        server.settings.update(|config| {
            if config.dir == dir {
                config.dir = place;
            }
        });
    }
}

fn tick(server: &Arc<Server>) {
    let config = server.settings.get();
    let changes = if config.save.is_empty() { 0 } else { server.keyspace.changes() };
    let mut state = server.persistence.state.lock();
    if state.obstacle().is_some() || server.is_loading() {
        return;
    }
    server.persistence.dump_claim.release_unless_needed(&config);
    let log = server.aof.status();
    if log.needs_base {
        state.rewrites.hurry();
    }
    let writes_are_stopped = server.persistence.check_writable(&config).is_err();
    let kind = if state.rewrites.scheduled || (log.needs_base && state.rewrites.may_retry()) {
        Kind::Rewrite
    } else if state.saves.scheduled || state.is_save_due(&config, changes, writes_are_stopped) {
        Kind::BackgroundSave
    } else if state.rewrites.may_retry() && is_rewrite_due(&config, &log) {
        Kind::Rewrite
    } else {
        return;
    };
    let job = Job::begin(server, &mut state, kind);
    drop(state);
    if kind == Kind::Rewrite { job.start_rewrite(None) } else { job.start_save(None) }
}

impl Series {
    /// Until the AOF has a base nothing is safe, and a failed rewrite leaves nothing behind.
    fn hurry(&mut self) {
        let latest = Instant::now() + Duration::from_secs(2);
        self.retry_at = self.retry_at.map(|retry_at| retry_at.min(latest));
    }

    fn may_retry(&self) -> bool {
        self.retry_at.is_none_or(|retry_at| retry_at <= Instant::now())
    }
}

impl State {
    /// Logs why, if it is.
    fn is_save_due(&self, config: &Config, changes: u64, writes_are_stopped: bool) -> bool {
        if !self.saves.may_retry() {
            return false;
        }
        if writes_are_stopped && self.save_awaits_disk {
            log::info!("Writes wait for a successful save. Saving...");
            return true;
        }
        let changes = changes.saturating_sub(self.saved_changes);
        let age_s = u64::try_from(clock::unix_ms() - self.saved_at_ms).unwrap_or(0) / 1000;
        let rule = config.save.iter().find(|rule| changes >= rule.changes && age_s >= rule.seconds);
        rule.inspect(|rule| {
            log::info!("{} changes in {} seconds. Saving...", rule.changes, rule.seconds);
        })
        .is_some()
    }
}

/// Logs why, if it is.
fn is_rewrite_due(config: &Config, log: &Status) -> bool {
    let growth_percent =
        log.current_size.saturating_sub(log.base_size).saturating_mul(100) / log.base_size.max(1);
    let is_due = config.appendonly
        && log.error.is_none()
        && log.current_size > config.auto_aof_rewrite_min_size
        && (1..=growth_percent).contains(&config.auto_aof_rewrite_percentage);
    if is_due {
        log::info!("Starting automatic rewriting of AOF on {growth_percent}% growth");
    }
    is_due
}
