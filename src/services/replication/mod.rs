//! Redis's replication protocol, as a primary and as a replica.
//!
//! A primary's stream is the journal, as the log thread merges it. A replica's is its primary's,
//! byte for byte, so that offsets mean the same all along a chain and survive a promotion. Each
//! link has a thread of its own; no worker ever waits for one.

mod apply;
mod downstream;
mod failover;
mod full_sync;
mod history;
mod info;
mod keyless;
mod resume;
mod role;
mod upstream;
mod wire;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::io::Disk;
use crate::persist::aof::{Aof, Follower};
use crate::services::jobs::Jobs;
use downstream::Downstream;
pub use downstream::{Hello, Wanted};
use failover::Failover;
pub use failover::FailoverOrder;
use history::History;
use upstream::Upstream;
use wire::LinkTraffic;

use crate::codec::resp::write_command;
use crate::config::Config;
use crate::engine::Engine;
use crate::engine::monitoring::Counter;
use crate::store::journal::{Consumer, Cut, Journal, Marker, Piece, Selector};

/// While the disk hangs nothing leaves the journal; past this, messages for replicas are dropped.
const ASIDE_BYTES_MAX: usize = 32 << 20;
/// The journal stops feeding the stream at this marker. At any other it starts, or goes on.
const STOP: Marker = Marker { consumer: Consumer::Follower, id: 0 };

pub struct Replication {
    engine: Arc<Engine>,
    disk: Arc<dyn Disk>,
    aof: Arc<Aof>,
    pub(super) jobs: Arc<Jobs>,
    state: Mutex<State>,
    /// Whether there is a stream to keep. Without one, the log thread skips replication.
    has_stream: AtomicBool,
    full_syncs: Counter,
    partial_syncs: Counter,
    refused_partial_syncs: Counter,
    traffic: Arc<LinkTraffic>,
}

struct State {
    history: History,
    replicas: Vec<Arc<Downstream>>,
    upstream: Option<Arc<Upstream>>,
    failover: Option<Failover>,
    /// Whether batches of the journal become stream, and the last batch that was seen.
    is_feeding: bool,
    fed_batch: u64,
    selector: Selector,
    last_marker: u64,
    /// The newest marker that the log thread has passed, and the stream's offset there.
    passed_marker: (u64, u64),
    /// Commands for replicas only, each to follow a batch that is still in the journal.
    asides: Vec<(u64, Vec<u8>)>,
    aside_bytes: usize,
    had_replicas: Instant,
    pinged: Instant,
}

impl Replication {
    pub fn new(
        engine: &Arc<Engine>,
        disk: &Arc<dyn Disk>,
        aof: &Arc<Aof>,
        jobs: Arc<Jobs>,
    ) -> Self {
        Replication {
            engine: Arc::clone(engine),
            disk: Arc::clone(disk),
            aof: Arc::clone(aof),
            jobs,
            state: Mutex::new(State {
                history: History::default(),
                replicas: Vec::new(),
                upstream: None,
                failover: None,
                is_feeding: false,
                fed_batch: 0,
                selector: Selector::default(),
                last_marker: STOP.id,
                passed_marker: (STOP.id, 0),
                asides: Vec::new(),
                aside_bytes: 0,
                had_replicas: Instant::now(),
                pinged: Instant::now(),
            }),
            has_stream: AtomicBool::new(false),
            full_syncs: Counter::default(),
            partial_syncs: Counter::default(),
            refused_partial_syncs: Counter::default(),
            traffic: Arc::default(),
        }
    }

    pub fn has_stream(&self) -> bool {
        self.has_stream.load(SeqCst)
    }

    /// Sends replicas a command that is not logged, after every write made so far.
    pub fn send_aside(&self, args: &[&[u8]]) {
        if self.has_stream.load(SeqCst) && !self.engine.standing.is_replica() {
            let (batch, mut command) = (self.engine.journal.last_batch(), Vec::new());
            write_command(&mut command, args);
            let mut state = self.state.lock();
            if state.is_feeding && state.aside_bytes < ASIDE_BYTES_MAX {
                state.aside_bytes += command.len();
                state.asides.push((batch, command));
                state.append_asides();
                state.enforce_limits(&self.engine.settings.get());
                state.release(&self.engine.journal);
            }
        }
    }

    /// How many replicas have everything up to `batch`: received, and on their disks.
    pub fn acknowledgements(&self, batch: u64) -> (usize, usize) {
        let state = self.state.lock();
        let Some(offset) = state.history.offset_of(batch) else { return (0, 0) };
        let acks = || state.replicas.iter().filter_map(|replica| replica.ack());
        let is_stored = |stored: Option<u64>| stored.is_some_and(|stored| stored >= offset);
        (
            acks().filter(|ack| ack.offset >= offset).count(),
            acks().filter(|ack| is_stored(ack.stored)).count(),
        )
    }

    /// Makes the journal feed the stream from this instant, and returns the marker's id and batch.
    /// All shards must be locked.
    fn mark_start(&self, state: &mut State) -> (u64, u64) {
        state.last_marker += 1;
        state.had_replicas = Instant::now();
        self.has_stream.store(true, SeqCst);
        self.engine.journal.set_recording(Consumer::Follower, true);
        (state.last_marker, self.engine.journal.mark(Marker { id: state.last_marker, ..STOP }))
    }

    /// All shards must be locked. Returns the batch after which the stream is complete.
    fn mark_stop(&self) -> u64 {
        self.engine.journal.set_recording(Consumer::Follower, false);
        self.engine.journal.mark(STOP)
    }

    /// Before a shutdown: waits until the replicas have every write.
    pub fn await_replicas(&self, gives_up: impl Fn() -> bool) {
        let batch = self.engine.journal.last_batch();
        let online =
            || self.state.lock().replicas.iter().filter_map(|replica| replica.ack()).count();
        self.send_aside(&[b"REPLCONF", b"GETACK", b"*"]);
        while !self.engine.standing.is_replica() && self.acknowledgements(batch).0 < online() {
            if gives_up() {
                return log::warn!("No longer waiting for a replica that lacks the last writes");
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// What a replica's dump records, so that it can resume from it. All shards must be locked.
    pub fn dump_fields(&self) -> Vec<(&'static str, Vec<u8>)> {
        self.state.lock().position().map(|position| position.fields()).unwrap_or_default()
    }

    pub fn reset_stats(&self) {
        [&self.full_syncs, &self.partial_syncs, &self.refused_partial_syncs]
            .into_iter()
            .for_each(Counter::reset);
        self.traffic.input_bytes.store(0, SeqCst);
        self.traffic.output_bytes.store(0, SeqCst);
    }
}

impl Follower for Replication {
    fn take(&self, cut: &Cut) {
        if !self.has_stream.load(SeqCst) {
            return;
        }
        let state = &mut *self.state.lock();
        for piece in cut.pieces() {
            match piece {
                Piece::Commands { db, bytes } | Piece::Flush { db, bytes } if state.is_feeding => {
                    state.history.append(state.selector.select(db));
                    state.history.append(bytes);
                }
                Piece::Marker(marker) if marker.consumer == Consumer::Follower => {
                    if marker == STOP && state.is_feeding {
                        state.history.seal(cut.batch());
                        state.asides.clear();
                        state.aside_bytes = 0;
                    }
                    (state.is_feeding, state.selector) = (marker != STOP, Selector::default());
                    state.passed_marker = (marker.id, state.history.end());
                }
                _ => {}
            }
        }
        state.fed_batch = cut.batch();
        if state.is_feeding {
            state.history.seal(cut.batch());
            state.append_asides();
            state.enforce_limits(&self.engine.settings.get());
        }
    }

    /// What clients may see, replicas may be sent.
    fn progressed(&self) {
        if self.has_stream.load(SeqCst) {
            self.state.lock().release(&self.engine.journal);
        }
    }
}

impl State {
    fn append_asides(&mut self) {
        for (_, command) in self.asides.extract_if(.., |(batch, _)| *batch <= self.fed_batch) {
            self.history.append(&command);
            self.aside_bytes -= command.len();
        }
        self.history.seal(self.fed_batch);
    }

    fn release(&mut self, journal: &Journal) {
        if self.history.release(journal.released()) {
            self.replicas.iter().for_each(|replica| replica.doorbell.ring());
        }
    }

    /// Drops the replicas that are too far behind, then the history that nobody needs.
    fn enforce_limits(&mut self, config: &Config) {
        let end = self.history.end();
        self.replicas.retain(|replica| replica.is_within_limits(end, config));
        let needed = self.replicas.iter().map(|replica| replica.offset());
        self.history.trim(needed.fold(end.saturating_sub(config.repl_backlog_size), u64::min));
    }

    fn drop_replicas(&mut self) {
        self.replicas.drain(..).for_each(|replica| replica.drop_link());
    }

    fn count_good_replicas(&self, config: &Config) -> usize {
        let acks = self.replicas.iter().filter_map(|replica| replica.ack());
        acks.filter(|ack| ack.at.elapsed().as_secs() <= config.min_replicas_max_lag).count()
    }
}
