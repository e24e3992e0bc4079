//! Redis's replication protocol, as a primary and as a replica.
//!
//! A primary's stream is the journal, as the log thread merges it. A replica's is its primary's,
//! byte for byte, so that offsets mean the same all along a chain and survive a promotion. Each
//! link has a thread of its own; no worker ever waits for one.

mod apply;
mod downstream;
mod full_sync;
mod history;
mod info;
mod resume;
mod upstream;
mod wire;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use downstream::Downstream;
pub use downstream::{Hello, Wanted, serve_replica};
use history::History;
pub use history::new_id;
pub use info::{write_info, write_role, write_stats};
pub use resume::save_position;
pub use upstream::Upstream;

use crate::codec::resp::write_command;
use crate::config::{Config, Primary, Settings};
use crate::engine::monitoring::Counter;
use crate::engine::{CommandResult, Context, Error};
use crate::persist::snapshot::load::Loaded;
use crate::server::{Server, Waiting};
use crate::store::journal::{Consumer, Cut, Journal, Marker, Piece, Selector};

const TICK: Duration = Duration::from_millis(100);
/// While the disk hangs nothing leaves the journal; past this, messages for replicas are dropped.
const ASIDE_BYTES_MAX: usize = 32 << 20;
/// The journal stops feeding the stream at this marker. At any other it starts, or goes on.
const STOP: Marker = Marker { consumer: Consumer::Replication, id: 0 };

pub struct Replication {
    settings: Arc<Settings>,
    journal: Arc<Journal>,
    state: Mutex<State>,
    /// Whether there is a stream to keep. Without one, the log thread skips replication.
    has_stream: AtomicBool,
    is_replica: AtomicBool,
    good_replicas: AtomicUsize,
    full_syncs: Counter,
    partial_syncs: Counter,
    refused_partial_syncs: Counter,
}

struct State {
    history: History,
    replicas: Vec<Arc<Downstream>>,
    upstream: Option<Arc<Upstream>>,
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
    pub fn new(settings: &Arc<Settings>, journal: &Arc<Journal>) -> Self {
        Replication {
            settings: Arc::clone(settings),
            journal: Arc::clone(journal),
            state: Mutex::new(State {
                history: History::default(),
                replicas: Vec::new(),
                upstream: None,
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
            is_replica: AtomicBool::new(settings.get().replicaof.is_some()),
            good_replicas: AtomicUsize::new(0),
            full_syncs: Counter::default(),
            partial_syncs: Counter::default(),
            refused_partial_syncs: Counter::default(),
        }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.is_replica.load(SeqCst)
    }

    #[inline]
    pub fn check_writable(&self, config: &Config) -> CommandResult {
        if self.is_replica() {
            if config.replica_read_only {
                return Err(Error::fixed("READONLY You can't write against a read only replica."));
            }
        } else if config.min_replicas_max_lag != 0
            && self.good_replicas.load(SeqCst) < config.min_replicas_to_write
        {
            return Err(Error::fixed("NOREPLICAS Not enough good replicas to write."));
        }
        Ok(())
    }

    #[inline]
    pub fn check_fresh(&self, config: &Config) -> CommandResult {
        if !config.replica_serve_stale_data && self.is_link_down() {
            return Err(Error::fixed(
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
            ));
        }
        Ok(())
    }

    pub fn is_link_down(&self) -> bool {
        self.is_replica() && !self.state.lock().upstream.as_ref().is_some_and(|link| link.is_up())
    }

    /// The log thread calls this with every batch, in order, whether or not the AOF is on.
    pub fn feed(&self, cut: &Cut) {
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
                Piece::Marker(marker) if marker.consumer == Consumer::Replication => {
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
            state.enforce_limits(&self.settings.get());
        }
    }

    /// The log thread calls this after each release: what clients may see, replicas may be sent.
    pub fn progressed(&self) {
        if self.has_stream.load(SeqCst) {
            self.state.lock().release(&self.journal);
        }
    }

    /// Sends replicas a command that is not logged, after every write made so far.
    pub fn send_aside(&self, args: &[&[u8]]) {
        if self.has_stream.load(SeqCst) && !self.is_replica() {
            let (batch, mut command) = (self.journal.last_batch(), Vec::new());
            write_command(&mut command, args);
            let mut state = self.state.lock();
            if state.is_feeding && state.aside_bytes < ASIDE_BYTES_MAX {
                state.aside_bytes += command.len();
                state.asides.push((batch, command));
                state.append_asides();
                state.enforce_limits(&self.settings.get());
                state.release(&self.journal);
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
        self.journal.set_recording(Consumer::Replication, true);
        (state.last_marker, self.journal.mark(Marker { id: state.last_marker, ..STOP }))
    }

    /// All shards must be locked. Returns the batch after which the stream is complete.
    fn mark_stop(&self) -> u64 {
        self.journal.set_recording(Consumer::Replication, false);
        self.journal.mark(STOP)
    }

    /// Before a shutdown: waits until the replicas have every write.
    pub fn await_replicas(&self, gives_up: impl Fn() -> bool) {
        let batch = self.journal.last_batch();
        let online =
            || self.state.lock().replicas.iter().filter_map(|replica| replica.ack()).count();
        self.send_aside(&[b"REPLCONF", b"GETACK", b"*"]);
        while !self.is_replica() && self.acknowledgements(batch).0 < online() {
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

/// REPLICAOF. All shards are locked; the change of role takes effect with this unit's commit.
pub fn follow(cx: &mut Context, primary: Option<Primary>) {
    cx.server.settings.update(|config| config.replicaof.clone_from(&primary));
    crate::host::follow_config(&cx.server.settings.get());
    cx.after_commit(move |server, _| switch_role(server, primary, 0));
}

/// Whether this server is following `primary` already, or trying to.
pub fn is_following(server: &Server, primary: &Primary) -> bool {
    server
        .replication
        .state
        .lock()
        .upstream
        .as_ref()
        .is_some_and(|link| link.primary == *primary && !link.has_failed())
}

/// All shards must be locked, or no command have run yet. `db` is where the stream left off.
fn switch_role(server: &Arc<Server>, primary: Option<Primary>, mut db: usize) {
    let replication = &server.replication;
    let state = &mut *replication.state.lock();
    let mut complete_after = 0;
    if let Some(old) = state.upstream.take() {
        (db, complete_after) = (old.cancel(&mut state.history), old.complete_after);
    } else if primary.is_none() {
        return;
    } else if state.last_marker != STOP.id {
        complete_after = replication.mark_stop();
    }
    // A snapshot under way was cut for the old role.
    state
        .replicas
        .iter()
        .filter(|replica| replica.ack().is_none())
        .for_each(|replica| replica.drop_link());
    replication.is_replica.store(primary.is_some(), SeqCst);
    replication.has_stream.store(true, SeqCst);
    if let Some(primary) = primary {
        log::info!("Now a replica of {}:{}", primary.host.escape_debug(), primary.port);
        state.upstream = Some(Upstream::start(server, primary, db, complete_after));
        // A blocked pop must not take what the primary pushes.
        let blocked = server
            .clients
            .all()
            .into_iter()
            .filter(|client| client.status.lock().waiting == Waiting::Blocked);
        blocked.for_each(|client| client.unblock(true));
    } else {
        state.history.rename(new_id());
        // They come back at once, and learn the new id without a full sync.
        state.drop_replicas();
        replication.mark_start(state);
        log::info!("Now a primary, with the replication id {}", state.history.id);
    }
}

/// Runs after loading. `dump` describes the RDB that the data came from, if one did.
pub fn start(server: &Arc<Server>, dump: &Loaded) -> io::Result<()> {
    let position = resume::take_position(server, dump)?;
    if let Some(primary) = server.settings.get().replicaof.clone() {
        if let Some(position) = &position {
            server.replication.state.lock().history.restart(position.id.clone(), position.offset);
        }
        switch_role(server, Some(primary), position.map_or(0, |position| position.db));
    }
    let server = Arc::clone(server);
    let keep_time = move || loop {
        std::thread::sleep(TICK);
        tick(&server);
    };
    crate::base::threads::spawn("replication", keep_time).map(drop)
}

fn tick(server: &Arc<Server>) {
    let (replication, config) = (&server.replication, server.settings.get());
    let mut state = replication.state.lock();
    state.enforce_limits(&config);
    replication.good_replicas.store(state.count_good_replicas(&config), SeqCst);
    if !state.replicas.is_empty() {
        state.had_replicas = Instant::now();
        if state.pinged.elapsed().as_secs() >= config.repl_ping_replica_period {
            state.pinged = Instant::now();
            drop(state);
            replication.send_aside(&[b"PING"]);
        }
    } else if state.is_backlog_due(&config) {
        drop(state);
        server.atomically(|_| {
            let mut state = replication.state.lock();
            if state.is_backlog_due(&config) {
                log::info!(
                    "Replication backlog freed after {} seconds without replicas",
                    config.repl_backlog_ttl
                );
                replication.mark_stop();
                state.is_feeding = false;
                state.history.disown();
            }
        });
    }
}

impl State {
    fn is_backlog_due(&self, config: &Config) -> bool {
        let is_unused = self.is_feeding && self.upstream.is_none() && self.replicas.is_empty();
        is_unused && (1..=self.had_replicas.elapsed().as_secs()).contains(&config.repl_backlog_ttl)
    }
}
