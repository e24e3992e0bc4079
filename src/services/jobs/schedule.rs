//! Starts the jobs that were scheduled, and those that the settings call for.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Job, Jobs, Kind, Series, State, TICK};
use crate::config::Config;
use crate::persist::aof::Status;

impl Jobs {
    /// Runs after loading: what was loaded counts as saved.
    pub fn start_scheduler(self: &Arc<Self>) -> Result<(), Box<dyn Error>> {
        let changes = self.engine.keyspace.changes();
        self.state.lock().note_save(changes);
        let jobs = Arc::clone(self);
        crate::base::threads::spawn("schedule", move || {
            loop {
                follow_directory(&jobs);
                tick(&jobs);
                let mut state = jobs.state.lock();
                let is_wanted = state.saves.scheduled || state.rewrites.scheduled;
                if !is_wanted || state.obstacle().is_some() || jobs.engine.standing.is_loading() {
                    jobs.changed.wait_for(&mut state, TICK);
                }
            }
        })?;
        Ok(())
    }

    /// Called by CONFIG SET with all shards locked.
    pub fn settings_changed(&self, old: &Config, new: &Config) {
        if let Some(running) = &self.state.lock().running {
            running.progress.key_delay_us.store(new.rdb_key_save_delay, Relaxed);
        }
        if old.appendonly != new.appendonly {
            self.cancel(Kind::Rewrite);
            self.state.lock().rewrites.scheduled = new.appendonly;
            self.changed.notify_all();
        }
    }
}

/// Files are reached through the directory itself, so this is only for what `dir` is said to be.
fn follow_directory(jobs: &Jobs) {
    let dir = jobs.engine.settings.get().dir.clone();
    if let Some(place) = jobs.disk.follow(&dir) {
        log::warn!("{dir:?} was moved to {place:?}, which is now `dir`");
        jobs.engine.settings.update(|config| {
            if config.dir == dir {
                config.dir = place;
            }
        });
    }
}

fn tick(jobs: &Arc<Jobs>) {
    let config = jobs.engine.settings.get();
    let changes = if config.save.is_empty() { 0 } else { jobs.engine.keyspace.changes() };
    let mut state = jobs.state.lock();
    if state.obstacle().is_some() || jobs.engine.standing.is_loading() {
        return;
    }
    jobs.dump_claim.release_unless_needed(&config);
    let log = jobs.aof.status();
    if log.needs_base {
        state.rewrites.hurry();
    }
    let writes_are_stopped = jobs.engine.standing.check_saves(&config).is_err();
    let is_base_due = log.needs_base && (!log.base_has_failed || state.rewrites.may_retry());
    let kind = if state.rewrites.scheduled || is_base_due {
        Kind::Rewrite
    } else if state.saves.scheduled || state.is_save_due(&config, changes, writes_are_stopped) {
        Kind::BackgroundSave
    } else if state.rewrites.may_retry() && is_rewrite_due(&config, &log) {
        Kind::Rewrite
    } else {
        return;
    };
    let job = Job::begin(jobs, &mut state, kind);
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
        let age_s = self.saved_at.map_or(0, |saved_at| saved_at.elapsed().as_secs());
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn save_rules_ignore_steps_of_the_wall_clock() {
        const DAY_MS: i64 = 86_400_000;
        let (mut config, mut state) = (Config::default(), State::default());
        config.save.iter_mut().for_each(|rule| rule.seconds = 5);
        state.note_save(0);
        state.saved_at_ms -= DAY_MS;
        assert!(!state.is_save_due(&config, 1, false));
        state.saved_at_ms += 2 * DAY_MS;
        state.saved_at = Some(Instant::now() - Duration::from_secs(6));
        assert!(state.is_save_due(&config, 1, false));
    }
}
