//! A replica, as its primary serves it.

use std::io::{self, BufRead};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::PollFlags;

use super::Replication;
use super::wire::{PATIENCE, Wire};
use crate::base::clock;
use crate::base::doorbell::Doorbell;
use crate::base::memory;
use crate::base::number::parse_i64;
use crate::codec::resp::{Limits, Parsed, RequestParser};
use crate::config::Config;
use crate::engine::Session;
use crate::engine::clients::{Address, Client, Role};
use crate::engine::table::args::Options;
use crate::host;
use crate::host::Stream;

/// However short the host is of memory, a replica may be this far behind.
const LAG_BYTES_ALLOWED: u64 = 16 << 20;

/// What a replica has said of itself with REPLCONF.
#[derive(Clone, Default)]
pub struct Hello {
    pub port: u16,
    pub host: Option<String>,
    pub takes_eof_mark: bool,
    pub takes_new_id: bool,
    /// It is a backup tool, which wants no stream.
    pub rdb_only: bool,
    /// It wants a snapshot without keys, and says whether with the function libraries.
    pub keyless: Option<bool>,
    /// It is Valkey 9 or later, whose own format is the only one with field TTLs that it loads.
    pub is_valkey_9: bool,
}

pub enum Wanted {
    /// SYNC: a snapshot and the stream, with no offsets and no acknowledgements.
    Snapshot,
    /// PSYNC: the stream `id` from `offset`, or else a snapshot.
    Continuation { id: Vec<u8>, offset: Option<u64> },
}

#[derive(Clone, Copy)]
pub struct Ack {
    pub offset: u64,
    /// How much is in its synced AOF, if it has one.
    pub stored: Option<u64>,
    pub at: Instant,
}

pub struct Downstream {
    pub client: Arc<Client>,
    pub hello: Hello,
    pub doorbell: Doorbell,
    /// The next byte of the stream to send; none is needed before its snapshot's cut.
    offset: AtomicU64,
    /// Snapshot bytes that wait in memory for its socket.
    pub spooled_bytes: AtomicU64,
    ack: Mutex<Option<Ack>>,
    /// It came with SYNC and has been sent its snapshot, which it will never acknowledge.
    is_silent: AtomicBool,
    over_soft_limit_since: Mutex<Option<Instant>>,
}

impl Downstream {
    pub fn offset(&self) -> u64 {
        self.offset.load(SeqCst)
    }

    /// Keeps the stream from `offset` on for it, if it wants the stream at all.
    pub fn needs_from(&self, offset: u64) {
        if !self.hello.rdb_only {
            self.offset.store(offset, SeqCst);
        }
    }

    /// `None` until it has loaded its snapshot.
    pub fn ack(&self) -> Option<Ack> {
        *self.ack.lock()
    }

    pub fn is_syncing(&self) -> bool {
        self.ack().is_none() && !self.is_silent.load(SeqCst)
    }

    pub fn host(&self) -> String {
        match (&self.hello.host, &self.client.address) {
            (Some(host), _) => host.clone(),
            (None, Address::Tcp { peer, .. }) => peer.ip().to_canonical().to_string(),
            _ => "127.0.0.1".into(),
        }
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.host(), self.hello.port)
    }

    pub fn drop_link(&self) {
        self.client.kill();
        self.doorbell.ring();
    }

    /// Drops the link if too much is waiting for it. A limit below the backlog's size saves nothing.
    pub fn is_within_limits(&self, end: u64, config: &Config) -> bool {
        let limit = config.client_output_buffer_limit.replica;
        let pending_bytes = end.saturating_sub(self.offset()) + self.spooled_bytes.load(SeqCst);
        let exceeds = |limit_bytes: u64| {
            limit_bytes != 0 && pending_bytes > limit_bytes.max(config.repl_backlog_size)
        };
        let mut since = self.over_soft_limit_since.lock();
        *since = exceeds(limit.soft_bytes).then(|| since.unwrap_or_else(Instant::now));
        // Whatever its limit, a replica is not worth the server's being killed.
        let left_bytes = host::memory_limit_bytes().saturating_sub(memory::used_bytes()) as u64;
        let is_fatal = end.saturating_sub(self.offset())
            > config.repl_backlog_size.max(LAG_BYTES_ALLOWED).max(left_bytes / 2);
        let is_over = is_fatal
            || exceeds(limit.hard_bytes)
            || since.is_some_and(|since| since.elapsed().as_secs() > limit.soft_seconds);
        if is_over {
            log::warn!(
                "Replica {} is dropped for overcoming its output buffer limits",
                self.name()
            );
            self.drop_link();
        }
        self.client.status.lock().output_bytes = pending_bytes as usize;
        !is_over
    }
}

impl Replication {
    /// Takes a connection over from its worker, for as long as the link lasts.
    pub fn serve_replica(self: &Arc<Self>, stream: Stream, mut session: Session, wanted: Wanted) {
        let Stream { socket, tls, input } = stream;
        let (hello, client) = (session.note::<Hello>().clone(), session.client);
        client.status.lock().role = Role::Replica;
        let (link_owner, own_client) = (Arc::clone(self), Arc::clone(&client));
        let started = Doorbell::new().and_then(|doorbell| {
            let timeout = Duration::from_secs(self.engine.settings.get().repl_timeout);
            let wire = Wire::new(
                socket,
                tls.map(|tls| (*tls).into()),
                Arc::clone(&client),
                timeout,
                input,
                &self.traffic,
            )?;
            let (offset, spooled_bytes, ack, over_soft_limit_since) =
                (AtomicU64::new(u64::MAX), 0.into(), None.into(), None.into());
            let replica = Arc::new(Downstream {
                client,
                hello,
                doorbell,
                offset,
                spooled_bytes,
                ack,
                is_silent: AtomicBool::new(false),
                over_soft_limit_since,
            });
            crate::base::threads::spawn("replica-link", move || {
                if let Err(error) = serve(&link_owner, &replica, wire, wanted) {
                    log::warn!("Connection with replica {} lost: {error}", replica.name());
                }
                link_owner.state.lock().replicas.retain(|other| !Arc::ptr_eq(other, &replica));
                link_owner.engine.clients.remove(&replica.client);
            })
        });
        if let Err(error) = started {
            log::warn!("Cannot serve a replica: {error}");
            self.engine.clients.remove(&own_client);
        }
    }
}

fn serve(
    replication: &Arc<Replication>,
    replica: &Arc<Downstream>,
    mut wire: Wire,
    wanted: Wanted,
) -> io::Result<()> {
    let mut state = replication.state.lock();
    state.replicas.push(Arc::clone(replica));
    let acknowledges = matches!(wanted, Wanted::Continuation { .. });
    let mut may_stream = true;
    match wanted {
        Wanted::Continuation { id, offset: Some(offset) }
            if state.history.can_continue(&id, offset) =>
        {
            replica.needs_from(offset);
            *replica.ack.lock() = Some(Ack { offset, stored: None, at: Instant::now() });
            replication.partial_syncs.add(1);
            let id = if replica.hello.takes_new_id {
                format!(" {}", state.history.id)
            } else {
                String::new()
            };
            drop(state);
            log::info!("Partial resynchronization request from {} accepted", replica.name());
            wire.send(format!("+CONTINUE{id}\r\n").as_bytes())?;
        }
        _ if let Some(with_functions) = replica.hello.keyless => {
            drop(state);
            return super::keyless::send(replication, &mut wire, with_functions, acknowledges);
        }
        _ => {
            replication.full_syncs.add(1);
            replication
                .refused_partial_syncs
                .add(matches!(&wanted, Wanted::Continuation { id, .. } if id != b"?").into());
            drop(state);
            log::info!("Starting a full resynchronization of replica {}", replica.name());
            super::full_sync::send(replication, replica, &mut wire, acknowledges)?;
            replica.is_silent.store(!acknowledges, SeqCst);
            log::info!("The snapshot for replica {} is sent", replica.name());
            // A replica finds the end mark by its being last, so nothing may follow until it says so.
            may_stream = !replica.hello.takes_eof_mark;
        }
    }
    if replica.hello.rdb_only {
        return Ok(());
    }
    wire.last_received = Instant::now();
    stream(replication, replica, wire, may_stream, acknowledges)
}

fn stream(
    replication: &Replication,
    replica: &Arc<Downstream>,
    mut wire: Wire,
    mut may_stream: bool,
    acknowledges: bool,
) -> io::Result<()> {
    let mut parser = RequestParser::default();
    loop {
        replica.doorbell.woke();
        if wire.try_receive()? && read_acks(replication, replica, &mut wire, &mut parser)? {
            may_stream = true;
        }
        wire.timeout = Duration::from_secs(replication.engine.settings.get().repl_timeout);
        wire.check(if acknowledges { wire.last_received } else { Instant::now() })?;
        let mut is_full = false;
        while may_stream && !is_full {
            let mut state = replication.state.lock();
            // The history keeps bytes only for the replicas that are listed.
            let is_listed = state.replicas.iter().any(|other| Arc::ptr_eq(other, replica));
            let bytes =
                if is_listed { state.history.read(replica.offset()) } else { Default::default() };
            drop(state);
            let sent = wire.try_send(&bytes)?;
            replica.offset.fetch_add(sent as u64, SeqCst);
            if bytes.is_empty() {
                break;
            }
            is_full = sent < bytes.len();
        }
        if is_full {
            wire.wait(PollFlags::IN | PollFlags::OUT, None, PATIENCE)?;
        } else if replica.doorbell.may_sleep() {
            wire.wait(PollFlags::IN, Some(&replica.doorbell), PATIENCE)?;
        }
    }
}

/// True if there was an acknowledgement. Anything else that a replica sends is a sign of life.
fn read_acks(
    replication: &Replication,
    replica: &Downstream,
    wire: &mut Wire,
    parser: &mut RequestParser,
) -> io::Result<bool> {
    let mut ack = None;
    loop {
        let mut args = Vec::new();
        let len = match parser
            .parse(wire.unread(), Limits::new(1024, false), &mut args)
            .map_err(io::Error::other)?
        {
            Parsed::Array { len } | Parsed::Inline { len, .. } => len,
            Parsed::Incomplete => break,
        };
        let mut options = Options(&args);
        let number = |arg| u64::try_from(parse_i64(arg)?).ok();
        if options.flag("replconf")
            && let Some(offset) = options.value("ack").and_then(number)
        {
            ack = Some(Ack {
                offset,
                stored: options.value("fack").and_then(number),
                at: Instant::now(),
            });
        }
        wire.consume(len);
    }
    if ack.is_some() {
        *replica.ack.lock() = ack;
        replica.client.status.lock().last_active_ms = clock::unix_ms();
        replication.engine.standing.set_good_replicas(
            replication.state.lock().count_good_replicas(&replication.engine.settings.get()),
        );
        replication.engine.journal.wake_listeners();
    }
    Ok(ack.is_some())
}
