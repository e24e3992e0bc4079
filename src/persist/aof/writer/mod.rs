//! The log thread: takes batches from the journal, stores them, and says which replies may leave.
//!
//! It is a state machine, so that the simulation can drive it step by step.

mod files;
mod release;
mod reserve;
mod store;
mod trouble;

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::bypass::Bypass;
use super::increment::Increment;
use super::mending::Mending;
use super::tail::Tail;
use super::{Aof, Follower, Mode, SharedCatalog, tuning};
use crate::codec::annotation::unix_time_ms;
use crate::config::{AppendFsync, Config};
use crate::io::Queue;
use crate::store::journal::{Consumer, Cut, Piece, Refusal};
use reserve::Reserve;
use trouble::Failure;

struct Log {
    file: Increment,
    catalog: SharedCatalog,
    /// The rewrite that has yet to put this file, and the first base, in a manifest.
    awaited_rewrite: Option<u64>,
    /// The manifest that lists this file may not have reached the disk.
    is_unconfirmed: bool,
}

/// A sync that runs while later batches are written.
struct RunningSync {
    offset: u64,
    batch: u64,
    started: Duration,
    /// When the first write that it does not cover was taken.
    uncovered_since: Option<Duration>,
}

/// The last batch that has reached each stage.
#[derive(Default)]
struct Batches {
    taken: u64,
    written: u64,
    synced: u64,
    released: u64,
}

/// What the other threads wanted before a cut was taken, which therefore holds all that they mean.
#[derive(Clone, Copy)]
struct Wishes {
    enablings: u64,
    stop: bool,
    flush: Option<u64>,
}

pub struct Writer {
    aof: Arc<Aof>,
    followers: Vec<Arc<dyn Follower>>,
    queue: Queue,
    tail: Tail,
    bypass: Bypass,
    cut: Cut,
    config: Arc<Config>,
    config_generation: u64,
    enablings: u64,
    log: Option<Log>,
    /// In place of the log, until the disk lets start-up finish.
    mending: Option<Box<Mending>>,
    reserve: Reserve,
    watch_at: Duration,
    /// When the last batch's write ended.
    stored_at: Duration,
    sync: Option<RunningSync>,
    unsynced_since: Option<Duration>,
    failure: Option<Failure>,
    batches: Batches,
    refusal: Option<Refusal>,
    is_delaying: bool,
}

impl Writer {
    pub fn new(aof: Arc<Aof>, followers: Vec<Arc<dyn Follower>>) -> Self {
        let (queue, buffers) = aof.disk.queue(tuning::REGISTERED_SEGMENTS, tuning::SEGMENT_BYTES);
        Self {
            queue,
            tail: Tail::new(buffers),
            bypass: Bypass::default(),
            cut: Cut::default(),
            config_generation: aof.settings.generation(),
            config: aof.settings.get(),
            enablings: 0,
            log: None,
            mending: None,
            reserve: Reserve::default(),
            watch_at: Duration::ZERO,
            stored_at: Duration::ZERO,
            sync: None,
            unsynced_since: None,
            failure: None,
            batches: Batches::default(),
            refusal: None,
            is_delaying: false,
            aof,
            followers,
        }
    }

    /// The log thread's life. It is the journal's only reader, so it runs even while the AOF is off.
    pub fn run(mut self) -> ! {
        loop {
            let timeout = self.step();
            self.aof.journal.wait_for_kick(timeout);
        }
    }

    /// Does what can be done now, and returns how long to sleep unless the journal is kicked.
    pub fn step(&mut self) -> Duration {
        let wishes = self.read_wishes();
        if self.sync.is_some()
            && let Some(completion) = self.queue.poll()
        {
            let result = self.finish_sync(completion);
            self.check(result);
        }
        self.watch_files(wishes);
        self.retry(wishes);

        // While the disk fails or hangs, writes stay in the journal, whose lanes stop the workers.
        let has_room = self.unsynced_bytes() < tuning::UNSYNCED_BYTES_MAX
            || wishes.stop
            || wishes.flush.is_some();
        let has_batch = self.failure.is_none() && has_room && self.aof.journal.cut(&mut self.cut);
        // Read after the cut: a write that follows a change of mode or policy is stored under the new one.
        self.observe_changes();
        if has_batch {
            self.followers.iter().for_each(|follower| follower.take(&self.cut));
            self.append_cut();
        } else if self.unsynced_bytes() == 0 {
            self.tail.free_spares();
        }
        self.tail.declare_memory();
        let policy = self.aof.policy(&self.config);
        if self.failure.is_none() {
            let result = self.store(policy);
            self.check(result);
        }
        self.fulfil(wishes);
        if let (Some(log), None) = (&mut self.log, &self.failure) {
            let taken = (self.tail.end(), if has_batch { self.cut.len_bytes() as u64 } else { 0 });
            self.reserve.maintain(&mut log.file, &self.aof.journal, taken, self.aof.disk.now());
        }
        self.publish(policy);
        if let Some(bytes) = self.reserve.denial.take() {
            self.aof.journal.deny(bytes);
        }
        if self.failure.is_none() {
            self.start_sync_if_due(policy);
        }
        if let Some(log) = &self.log {
            self.tail.vacate_registered(log.file.written);
        }
        self.time_to_sleep(policy)
    }

    fn read_wishes(&self) -> Wishes {
        let control = self.aof.control.lock();
        let flush = Some(control.flushes_wanted).filter(|&ticket| ticket > control.flushes_done);
        Wishes { enablings: control.enablings, stop: control.mode == Mode::Off, flush }
    }

    fn unsynced_bytes(&self) -> u64 {
        self.log.as_ref().map_or(0, |log| self.tail.end() - log.file.synced)
    }

    /// Merges the cut into the tail. Batches are ended only where the log is a state that existed.
    fn append_cut(&mut self) {
        let cut = mem::take(&mut self.cut);
        let time_ms = unix_time_ms();
        for piece in cut.pieces() {
            let (db, bytes) = match piece {
                Piece::Commands { db, bytes } | Piece::Flush { db, bytes } => (db, bytes),
                Piece::Marker(marker) => {
                    if marker.consumer == Consumer::Aof {
                        self.end_batch(time_ms);
                        self.reach(marker);
                    }
                    continue;
                }
            };
            let Some(Log { file, .. }) = &mut self.log else { continue };
            if self.config.aof_timestamp_enabled {
                file.add_timestamp(&mut self.tail, time_ms);
            }
            if matches!(piece, Piece::Flush { .. }) {
                file.add_flush(&mut self.tail, db, bytes, time_ms);
            } else {
                file.add_commands(&mut self.tail, db, bytes);
            }
        }
        self.end_batch(time_ms);
        self.batches.taken = cut.batch();
        if self.log.is_some() {
            let now = self.aof.disk.now();
            self.unsynced_since.get_or_insert(now);
            if let Some(sync) = &mut self.sync {
                sync.uncovered_since.get_or_insert(now);
            }
            self.aof.control.lock().stats.record_batch(cut.len_bytes());
        }
        self.cut = cut;
    }

    fn end_batch(&mut self, time_ms: u64) {
        if let Some(log) = &mut self.log {
            log.file.end_batch(&mut self.tail, time_ms);
        }
    }

    fn time_to_sleep(&self, policy: AppendFsync) -> Duration {
        let now = || self.aof.disk.now();
        match (&self.failure, &self.sync, self.unsynced_since) {
            (Some(failure), ..) => failure.retry_at.saturating_sub(now()),
            (_, Some(sync), _) => {
                ((now() - sync.started) / 4).clamp(tuning::SYNC_POLL_MIN, tuning::SYNC_POLL_MAX)
            }
            (_, _, Some(since)) if policy == AppendFsync::Everysec => {
                (since + tuning::SYNC_AGE).saturating_sub(now())
            }
            _ => tuning::IDLE_INTERVAL,
        }
    }
}
