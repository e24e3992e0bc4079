//! The link to a primary: connecting, the handshake and the full sync.

use std::io::{self, Read};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::Replication;
use super::State;
use super::history::History;
use super::resume::is_stream_place;
use super::wire::{PATIENCE, Wire};
use crate::base::clock;
use crate::base::threads::COMMAND_STACK_BYTES;
use crate::codec::resp::write_command;
use crate::config::{Config, Primary};
use crate::engine::clients::{Address, Client, Role};
use crate::engine::{Admin, Feed};
use crate::host;
use crate::persist::snapshot::load;
use crate::services::jobs::Kind;
use crate::store::keyspace::Keyspace;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Phase {
    Connecting,
    Syncing,
    Streaming,
    /// Stopped for good, with the reason. Only REPLICAOF starts it again.
    Failed(String),
}

pub(super) struct Status {
    pub phase: Phase,
    pub down_since: Option<Instant>,
    pub up_since: Option<Instant>,
    pub attempts: Attempts,
    pub client: Option<Arc<Client>>,
}

/// Tries to connect: since the link was last up, and in all.
#[derive(Default)]
pub(super) struct Attempts {
    pub current: u64,
    pub total: u64,
}

/// One REPLICAOF, through all its reconnections.
pub struct Upstream {
    pub(super) primary: Primary,
    /// The batch that ends this server's own stream, if it was a primary.
    pub(super) complete_after: u64,
    pub(super) status: Mutex<Status>,
    pub(super) synced_bytes: AtomicU64,
    pub(super) feed: Arc<Feed>,
    /// The stream may hold any command.
    pub(super) admin: Admin,
}

impl Upstream {
    pub(super) fn start(
        replication: &Arc<Replication>,
        admin: &Admin,
        primary: Primary,
        db: usize,
        complete_after: u64,
    ) -> Arc<Self> {
        let upstream = Arc::new(Upstream {
            primary,
            complete_after,
            status: Mutex::new(Status {
                phase: Phase::Connecting,
                down_since: None,
                up_since: None,
                attempts: Attempts::default(),
                client: None,
            }),
            synced_bytes: AtomicU64::new(0),
            feed: Arc::new(Feed::new(db)),
            admin: admin.clone(),
        });
        replication.engine.standing.set_feed(Some(Arc::clone(&upstream.feed)));
        let (replication, link) = (Arc::clone(replication), Arc::clone(&upstream));
        if let Err(error) =
            crate::base::threads::spawn_with_stack("primary-link", COMMAND_STACK_BYTES, move || {
                link.run(&replication)
            })
        {
            upstream.enter(Phase::Failed(error.to_string()));
        }
        upstream
    }

    pub(super) fn enter(&self, phase: Phase) {
        let mut status = self.status.lock();
        self.feed.set_flowing(phase == Phase::Streaming);
        status.up_since = (phase == Phase::Streaming).then(Instant::now);
        status.phase = phase;
    }

    pub(super) fn has_failed(&self) -> bool {
        matches!(self.status.lock().phase, Phase::Failed(_))
    }

    /// Ends the link, leaves in `history` only what was applied, and returns the database there.
    pub(super) fn cancel(&self, history: &mut History) -> usize {
        self.feed.cancel();
        self.status.lock().client.iter().for_each(|client| client.kill());
        let (offset, db) = self.feed.position();
        history.truncate(offset.min(history.end()));
        db
    }

    /// The shared state, unless another link or a promotion has taken it over.
    pub(super) fn state<'a>(
        &self,
        replication: &'a Replication,
    ) -> io::Result<MutexGuard<'a, State>> {
        let state = replication.state.lock();
        if self.feed.is_cancelled() {
            Err(io::Error::other("it is no longer the primary"))
        } else {
            Ok(state)
        }
    }

    fn run(self: &Arc<Self>, replication: &Arc<Replication>) {
        while !self.feed.is_cancelled() && !self.has_failed() {
            let started = Instant::now();
            let mut status = self.status.lock();
            status.attempts.current =
                if status.up_since.take().is_some() { 1 } else { status.attempts.current + 1 };
            status.attempts.total += 1;
            drop(status);
            let Err(error) = self.connect_and_follow(replication);
            log::warn!(
                "No link to the primary {}:{}: {error}",
                self.primary.host.escape_debug(),
                self.primary.port
            );
            let mut status = self.status.lock();
            status.client.take().inspect(|client| replication.engine.clients.remove(client));
            self.feed.set_flowing(false);
            let was_up = status.phase == Phase::Streaming;
            status.down_since = was_up.then(Instant::now).or(status.down_since);
            if !matches!(status.phase, Phase::Failed(_)) {
                status.phase = Phase::Connecting;
            }
            drop(status);
            std::thread::sleep(if was_up {
                PATIENCE
            } else {
                RETRY_INTERVAL.saturating_sub(started.elapsed()).max(PATIENCE)
            });
        }
    }

    fn connect_and_follow(
        self: &Arc<Self>,
        replication: &Arc<Replication>,
    ) -> io::Result<std::convert::Infallible> {
        let config = replication.engine.settings.get();
        let (mut wire, client) = self.connect(replication, &config)?;
        introduce(&mut wire, &config)?;
        while self.state(replication)?.fed_batch < self.complete_after {
            std::thread::sleep(Duration::from_millis(1));
        }
        let state = self.state(replication)?;
        let History { id, is_valid, .. } = &state.history;
        let (id, next) = if *is_valid {
            (id.clone(), (state.history.end() + 1).to_string())
        } else {
            ("?".into(), "-1".into())
        };
        self.feed.advance(state.history.end(), self.feed.position().1);
        let is_handing_over = state.is_handing_over();
        drop(state);
        let answer = match is_handing_over {
            true => self.hand_over(replication, &mut wire, &id, &next)?,
            false => ask(&mut wire, &["PSYNC", &id, &next])?,
        };
        match answer.split(' ').collect::<Vec<_>>()[..] {
            ["+CONTINUE"] if id != "?" => {}
            ["+CONTINUE", new_id] if id != "?" && is_stream_place(new_id, 0) => {
                let mut state = self.state(replication)?;
                if new_id != id {
                    state.history.rename(new_id.into());
                    state.drop_replicas();
                }
                log::info!("Successful partial resynchronization with the primary");
            }
            ["+FULLRESYNC", id, offset]
                if let Ok(offset) = offset.parse()
                    && is_stream_place(id, offset) =>
            {
                self.enter(Phase::Syncing);
                self.full_sync(replication, &mut wire, id, offset)?;
            }
            _ => return Err(io::Error::other(format!("PSYNC was answered with {answer}"))),
        }
        self.enter(Phase::Streaming);
        super::apply::follow_stream(replication, self, wire, client)
    }

    /// The PSYNC of a failover, which promotes the peer. If that refuses, this is a primary again.
    fn hand_over(
        &self,
        replication: &Arc<Replication>,
        wire: &mut Wire,
        id: &str,
        next: &str,
    ) -> io::Result<String> {
        let answer = ask(wire, &["PSYNC", id, next, "FAILOVER"])?;
        replication.engine.atomically(|cx| {
            drop(self.state(replication)?);
            if answer.starts_with('-') {
                log::warn!("FAILOVER aborted: its target answered {answer}");
                replication.follow_with(cx, &self.admin, None);
            }
            replication.end_failover_with(cx);
            Ok(answer)
        })
    }

    fn connect(
        &self,
        replication: &Replication,
        config: &Config,
    ) -> io::Result<(Wire, Arc<Client>)> {
        let Primary { host, port } = &self.primary;
        let mut connected = Err(io::ErrorKind::AddrNotAvailable.into());
        for address in (host.as_str(), *port).to_socket_addrs()? {
            connected = connected
                .or_else(|_: io::Error| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
        }
        let socket = connected?;
        socket.set_nodelay(true)?;
        let tls = config.tls_replication.then(|| {
            let name = host.clone().try_into().map_err(io::Error::other)?;
            let tls_config = host::tls::client_config(config)
                .map_err(|error| io::Error::other(error.to_string()))?;
            rustls::ClientConnection::new(tls_config, name)
                .map(Into::into)
                .map_err(io::Error::other)
        });
        let tls = tls.transpose()?;
        let address = Address::Tcp { peer: socket.peer_addr()?, local: socket.local_addr()? };
        let client = replication.engine.clients.register(address, socket.as_raw_fd(), None);
        client.status.lock().role = Role::Primary;
        self.status.lock().client = Some(Arc::clone(&client));
        let timeout = Duration::from_secs(config.repl_timeout);
        Ok((
            Wire::new(
                socket.into(),
                tls,
                Arc::clone(&client),
                timeout,
                Vec::new(),
                &replication.traffic,
            )?,
            client,
        ))
    }

    /// Loads the snapshot beside the old data, which goes on being served until all of it is there.
    fn full_sync(
        &self,
        replication: &Arc<Replication>,
        wire: &mut Wire,
        id: &str,
        offset: u64,
    ) -> io::Result<()> {
        let (started, keyspace) =
            (Instant::now(), Keyspace::new(replication.engine.keyspace.databases()));
        let loaded = self.receive_snapshot(replication, wire, &keyspace)?;
        let db = loaded
            .aux("repl-stream-db")
            .and_then(crate::base::number::parse_i64)
            .unwrap_or(0)
            .max(0) as usize;
        if db >= keyspace.databases() {
            return Err(io::Error::other(format!(
                "the stream is in database {db}, beyond `databases`"
            )));
        }
        let is_writable = replication.disk.is_writable(&replication.engine.settings.get().dir);
        replication.engine.atomically(|cx| {
            let mut state = self.state(replication)?;
            replication
                .engine
                .scripts
                .replace_libraries(&loaded.functions)
                .map_err(io::Error::other)?;
            state.history.restart(id.into(), offset);
            state.drop_replicas();
            self.feed.advance(offset, db);
            drop(state);
            cx.db.replace_all(keyspace);
            cx.db.changed_globally(loaded.keys as usize + 1);
            if cx.config.appendonly {
                replication.jobs.restart_log();
                cx.db.hold_readers_for_new_log();
            }
            let keeps_file = !cx.config.rdb_del_sync_files && is_writable;
            if cx.config.appendonly || !cx.config.save.is_empty() || keeps_file {
                replication.jobs.schedule(Kind::BackgroundSave);
            }
            io::Result::Ok(())
        })?;
        log::info!(
            "Full sync from the primary finished: {} keys in {:.3} seconds",
            loaded.keys,
            started.elapsed().as_secs_f64()
        );
        Ok(())
    }

    fn receive_snapshot(
        &self,
        replication: &Replication,
        wire: &mut Wire,
        keyspace: &Keyspace,
    ) -> io::Result<load::Loaded> {
        let (header, config) = (wire.line()?, replication.engine.settings.get());
        let mark = header.strip_prefix("$EOF:");
        let len = header.strip_prefix('$').and_then(|len| len.parse().ok());
        if mark.is_none() && len.is_none() {
            return Err(io::Error::other(format!("a snapshot was expected, not {header}")));
        }
        self.synced_bytes.store(0, SeqCst);
        let options = load::Options {
            config: &config,
            now_ms: clock::unix_ms(),
            threads: config.threads,
            keep_expired: true,
            // The announced length is only the peer's word, so it may not size anything.
            source_bytes: None,
            progress_bytes: &self.synced_bytes,
        };
        wire.last_newline = Some(Instant::now());
        let source = (&mut *wire).take(len.unwrap_or(u64::MAX));
        let loaded = load::load(source, keyspace, options)
            .map_err(|error| io::Error::other(format!("its snapshot cannot be loaded: {error}")))?;
        let mut trailer = vec![0; mark.map_or(0, str::len)];
        wire.read_exact(&mut trailer)?;
        wire.last_newline = None;
        if trailer != mark.unwrap_or_default().as_bytes()
            || len.is_some_and(|len| len != loaded.bytes)
        {
            return Err(io::Error::other("its snapshot does not end where it said"));
        }
        Ok(loaded)
    }
}

fn ask(wire: &mut Wire, args: &[impl AsRef<[u8]>]) -> io::Result<String> {
    let mut command = Vec::new();
    write_command(&mut command, args);
    wire.send(&command)?;
    wire.line()
}

fn introduce(wire: &mut Wire, config: &Config) -> io::Result<()> {
    if let Some(password) = &config.masterauth {
        let user = config.masteruser.as_ref().map(String::as_bytes);
        let answer = ask(
            wire,
            &[&b"AUTH"[..]].into_iter().chain(user).chain([&password[..]]).collect::<Vec<_>>(),
        )?;
        if answer != "+OK" {
            return Err(io::Error::other(format!("Unable to AUTH to MASTER: {answer}")));
        }
    }
    let own_port =
        if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
    let port =
        if config.replica_announce_port != 0 { config.replica_announce_port } else { own_port };
    // A primary that refuses one of these can still be followed, and says why if PSYNC fails too.
    ask(wire, &["REPLCONF", "listening-port", &port.to_string()])?;
    if let Some(host) = &config.replica_announce_ip {
        ask(wire, &["REPLCONF", "ip-address", host])?;
    }
    ask(wire, &["REPLCONF", "capa", "eof", "capa", "psync2"]).map(drop)
}
