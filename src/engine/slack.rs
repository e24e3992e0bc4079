//! Gives memory that nothing uses back to the kernel: empty pages, and sparse ones once emptied.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Engine;
use crate::base::memory;
use crate::base::relocation::{Mover, Pause};
use crate::config::Config;
use crate::store::keyspace::{SHARDS, purge_soon};

const MB: usize = 1 << 20;
/// Empty pages are kept this long: buffers for large values are freed and needed again all the
/// time, and faulting them back in costs more than filling them. Past `maxmemory` they are not.
const PURGE_DELAY: Duration = Duration::from_secs(4);
const PURGE_DELAY_AT_LIMIT: Duration = Duration::from_millis(200);
/// What is still there this long after a purge is in sparse pages.
const PURGE_TIME: Duration = Duration::from_millis(150);
/// After a census that found nothing to do, the next waits this many times as long as that took.
const FRUITLESS_REST: u32 = 100;
const FRUITLESS_REST_AT_LIMIT: u32 = 20;
/// The most that compaction takes of one worker's tick.
const TICK_SHARE: Duration = Duration::from_millis(25);
const TICK_SHARE_AT_LIMIT: Duration = Duration::from_millis(50);

enum Stage {
    Counting { shard: usize },
    Moving { shard: usize },
    Releasing,
}

struct Compaction {
    mover: Mover,
    stage: Stage,
    spent: Duration,
}

/// For every worker, between turns. New blocks do not always reuse freed pages, so a heavy load can
/// outrun the background purge. Far past `maxmemory`, a pause is better than being killed.
#[inline]
pub fn purge_if_pressed(config: &Config) {
    let limit = config.maxmemory as usize;
    if limit != 0
        && memory::has_taken(4 * MB + limit / 128)
        && is_pressed(config, memory::slack_bytes(), 5)
    {
        memory::purge();
    }
}

/// Whether slack helps to take the process past `maxmemory` by more than this fraction of it.
fn is_pressed(config: &Config, slack: usize, divisor: usize) -> bool {
    let limit = config.maxmemory as usize;
    limit != 0 && slack > 8 * MB && memory::used_bytes() + slack > limit + limit / divisor
}

/// One worker runs this for the whole server.
#[derive(Default)]
pub struct Slack {
    /// Since when there has been more than is worth keeping, or else the last purge.
    noticed: Option<Instant>,
    /// When to judge the last purge.
    verdict_due: Option<Instant>,
    /// When the last census that found nothing to do ended, and how long it took.
    fruitless: Option<(Instant, Duration)>,
    compaction: Option<Compaction>,
    tick_left: Duration,
}

impl Slack {
    pub fn is_working(&self) -> bool {
        self.compaction.is_some() && !self.tick_left.is_zero()
    }

    pub fn tick(&mut self, engine: &Engine, config: &Config, now: Instant) {
        let (used, slack) = (memory::used_bytes(), memory::slack_bytes());
        memory::set_short(config.maxmemory != 0 && used + slack > config.maxmemory as usize);
        let is_pressed = is_pressed(config, slack, 8);
        self.tick_left = if is_pressed { TICK_SHARE_AT_LIMIT } else { TICK_SHARE };
        if slack < 2 * MB + used / 32 {
            (self.noticed, self.verdict_due) = (None, None);
            return;
        }
        let rest = if is_pressed { FRUITLESS_REST_AT_LIMIT } else { FRUITLESS_REST };
        if (self.verdict_due.take_if(|due| *due <= now).is_some() || is_pressed)
            && slack > 4 * MB + used / 8
            && config.activedefrag
            && self.fruitless.is_none_or(|(ended, spent)| now >= ended + spent * rest)
        {
            self.compaction.get_or_insert_with(|| Compaction {
                mover: Mover::default(),
                stage: Stage::Counting { shard: 0 },
                spent: Duration::ZERO,
            });
        }
        let delay = if is_pressed { PURGE_DELAY_AT_LIMIT } else { PURGE_DELAY };
        if now - *self.noticed.get_or_insert(now) >= delay {
            self.purge(now);
        }
        engine.monitoring.compaction.is_running.store(self.compaction.is_some(), Relaxed);
    }

    fn purge(&mut self, now: Instant) {
        purge_soon();
        (self.noticed, self.verdict_due) = (Some(now), Some(now + PURGE_TIME));
    }

    /// Compacts for about `slice`.
    pub fn work(&mut self, engine: &Engine, config: &Config, slice: Duration) {
        let Some(compaction) = &mut self.compaction else { return };
        if Pause::is_on() || engine.keyspace.is_busy() || engine.standing.is_loading() {
            self.tick_left = Duration::ZERO;
            return;
        }
        if !config.activedefrag {
            compaction.stage = Stage::Releasing;
        }
        let (started, mut is_over) = (Instant::now(), false);
        while !is_over && started.elapsed() < slice {
            is_over = compaction.step(engine);
        }
        let now = Instant::now();
        compaction.spent += now - started;
        self.tick_left = self.tick_left.saturating_sub(now - started);
        let figures = &engine.monitoring.compaction;
        figures.moved_blocks.fetch_add(compaction.mover.take_moved_blocks(), Relaxed);
        if is_over {
            if matches!(compaction.stage, Stage::Releasing) {
                self.purge(now);
            } else {
                self.fruitless = Some((now, compaction.spent));
            }
            self.compaction = None;
            figures.is_running.store(false, Relaxed);
        }
    }
}

impl Compaction {
    /// True if it is over.
    fn step(&mut self, engine: &Engine) -> bool {
        match &mut self.stage {
            Stage::Counting { shard: SHARDS } => {
                let used = memory::used_bytes();
                // Blocks may have to go to new pages before the old ones are empty.
                let moved_bytes_max = (used + memory::slack_bytes()) / 8;
                if self.mover.begin_moving(moved_bytes_max) < MB + used / 64 {
                    return true;
                }
                self.stage = Stage::Moving { shard: 0 };
            }
            Stage::Moving { shard: SHARDS } => self.stage = Stage::Releasing,
            Stage::Counting { shard } | Stage::Moving { shard } => {
                *shard += usize::from(engine.keyspace.relocate_slice(*shard, &mut self.mover));
            }
            Stage::Releasing => return self.mover.release_slice(),
        }
        false
    }
}
