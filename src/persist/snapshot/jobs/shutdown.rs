//! Stopping the server without losing what it holds.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::{Job, Kind, Standstill, Turn};
use crate::config::ShutdownFlags as Flags;
use crate::engine::{Error, Parked};
use crate::server::Server;

const WAITING_REQUESTS_MAX: usize = 64;

struct Request {
    server: Arc<Server>,
    flags: Flags,
    client: Option<Parked>,
}

/// Shutdowns that no thread has taken up yet.
static REQUESTS: LazyLock<(Sender<Request>, Receiver<Request>)> =
    LazyLock::new(|| bounded(WAITING_REQUESTS_MAX));

/// Makes SIGTERM and SIGINT ask for a shutdown, and sets a thread aside for shutdowns, since none
/// can be started at the task limit.
pub fn watch_signals(server: &Arc<Server>) -> io::Result<()> {
    crate::base::threads::spawn("shutdown", || REQUESTS.1.iter().for_each(Request::run))?;
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    let server = Arc::clone(server);
    let watch = move || {
        for signal in signals.forever() {
            let config = server.settings.get();
            let (name, flags) = match signal {
                SIGINT => ("SIGINT", config.shutdown_on_sigint),
                _ => ("SIGTERM", config.shutdown_on_sigterm),
            };
            if signal == SIGINT && server.persistence.shutdown_count.load(Relaxed) > 0 {
                log::warn!("SIGINT during a shutdown: exiting without waiting for it");
                server.exit(1);
            }
            log::warn!("Received {name} scheduling shutdown...");
            shut_down(&server, flags, None);
        }
    };
    crate::base::threads::spawn("signals", watch).map(drop)
}

/// Ends the process, from a thread of its own. `client` is answered only if that is refused.
pub fn shut_down(server: &Arc<Server>, flags: Flags, client: Option<Parked>) {
    // With so many ahead of it, this one is dropped, which answers its client.
    let _ = REQUESTS.0.try_send(Request { server: Arc::clone(server), flags, client });
    // An earlier shutdown may hold the reserved thread, waiting for what this one would skip.
    // If no other can be had, this one takes its turn.
    let _ = crate::base::threads::spawn("shutdown", || REQUESTS.1.try_recv().map(Request::run));
}

impl Request {
    fn run(self) {
        let Request { server, flags, client } = self;
        log::warn!("User requested shutdown...");
        server.persistence.shutdown_count.fetch_add(1, Relaxed);
        let refusal = exit_if_safe(&server, flags);
        server.persistence.shutdown_count.fetch_sub(1, Relaxed);
        log::warn!("{refusal}, can't exit.");
        log::warn!("Errors trying to shut down the server. Check the logs for more information.");
        if let Some(client) = client {
            client.answer(|_| Err(Error::new("Errors trying to SHUTDOWN. Check logs.")));
        }
    }
}

/// Returns only to say why not.
fn exit_if_safe(server: &Arc<Server>, flags: Flags) -> &'static str {
    // Half-loaded data must not replace the files that it is coming from.
    if server.is_loading() {
        exit(server);
    }
    let is_forced = flags.contains(Flags::FORCE);
    let saves = flags.contains(Flags::SAVE)
        || !(flags.contains(Flags::NOSAVE) || server.settings.get().save.is_empty());
    let _pause = server.gate.hold_writes();
    if !flags.contains(Flags::NOW) && !await_replicas(server) {
        return "The shutdown was aborted";
    }
    let _standstill = Standstill::new(server);
    let log = server.aof.status();
    if log.needs_base && !log.is_lost && !is_forced {
        return "Writing initial AOF";
    }
    let turn = Turn::reserve(server);
    [Kind::BackgroundSave, Kind::Rewrite, Kind::Sync]
        .into_iter()
        .for_each(|kind| server.persistence.cancel(kind));
    // A script that never ends keeps a job from ending too. Only a save has to outwait it.
    let job = turn.wait_unless(|| !saves && server.keyspace.is_busy());
    // Commands that passed the gate before it closed finish first.
    drop(server.keyspace.lock(crate::store::keyspace::ShardSet::ALL));
    job.iter().for_each(|job| job.progress.key_delay_us.store(0, Relaxed));
    let log_is_whole = match complete_log(server, job.as_ref(), is_forced) {
        Ok(is_whole) => is_whole,
        Err(refusal) => return refusal,
    };
    if let Some(job) = job.as_ref().filter(|_| saves) {
        log::info!("Saving the final RDB snapshot before exiting.");
        if job.save_in_foreground().is_err() && !is_forced {
            return "Error trying to save the DB";
        }
    }
    if log_is_whole {
        crate::services::replication::save_position(server);
    }
    exit(server)
}

/// Lets the replicas catch up, for `shutdown-timeout` at most. False if SHUTDOWN ABORT came first.
fn await_replicas(server: &Server) -> bool {
    let waits = &server.persistence.shutdown_waits;
    let deadline = Instant::now() + Duration::from_secs(server.settings.get().shutdown_timeout);
    drop(server.keyspace.lock(crate::store::keyspace::ShardSet::ALL));
    waits.store(true, Relaxed);
    server.replication.await_replicas(|| Instant::now() > deadline || !waits.load(Relaxed));
    waits.swap(false, Relaxed)
}

/// False unless a shutdown was waiting for replicas.
pub fn abort_shutdown(server: &Server) -> bool {
    server.persistence.shutdown_waits.swap(false, Relaxed)
}

/// Returns whether the AOF has every write. Lacking some that nobody was told of is no reason to
/// stay, but what was acknowledged and not stored may be nowhere else than in this process.
fn complete_log(server: &Server, job: Option<&Job>, is_forced: bool) -> Result<bool, &'static str> {
    let config = server.settings.get();
    if config.appendonly {
        log::info!("Calling fsync() on the AOF file.");
    }
    let deadline = Instant::now() + Duration::from_secs(config.shutdown_timeout);
    let owes_writes = || !is_forced && server.journal.released() > server.journal.synced();
    while let Err(error) = server.aof.flush() {
        if owes_writes() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(50));
            continue;
        }
        log::warn!("Fail to fsync the AOF file: {error}");
        return if owes_writes() { Err("Acknowledged writes are not on disk") } else { Ok(false) };
    }
    if server.aof.status().is_lost && !is_forced {
        log::info!("Writing a new base for the lost AOF before exiting.");
        let rewritten =
            job.map(|job| job.rewrite_in_foreground().and_then(|()| server.aof.flush()));
        rewritten.and_then(Result::ok).ok_or("The AOF is lost, and cannot be written again")?;
    }
    Ok(true)
}

fn exit(server: &Server) -> ! {
    crate::host::notify_stopping();
    log::warn!("Ringkeep is now ready to exit, bye bye...");
    server.exit(0)
}
