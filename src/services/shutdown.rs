//! Stopping the server without losing what it holds.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::jobs::{Job, Jobs, Kind, Turn};
use super::replication::Replication;
use crate::base::threads;
use crate::config::ShutdownFlags as Flags;
use crate::engine::table::Error;
use crate::engine::{Engine, Parked, Standstill};
use crate::host;
use crate::persist::aof::Aof;
use crate::store::keyspace::ShardSet;

const WAITING_REQUESTS_MAX: usize = 64;

/// With the client that is answered if it is refused.
type Request = (Flags, Option<Parked>);

pub struct Shutdown {
    engine: Arc<Engine>,
    aof: Arc<Aof>,
    jobs: Arc<Jobs>,
    replication: Arc<Replication>,
    /// Shutdowns that no thread has taken up yet.
    requests: (Sender<Request>, Receiver<Request>),
    running_count: AtomicUsize,
    /// One is waiting for replicas, and may still be called off.
    waits: AtomicBool,
}

impl Shutdown {
    pub fn new(
        engine: &Arc<Engine>,
        aof: &Arc<Aof>,
        jobs: &Arc<Jobs>,
        replication: &Arc<Replication>,
    ) -> Arc<Self> {
        Arc::new(Shutdown {
            engine: Arc::clone(engine),
            aof: Arc::clone(aof),
            jobs: Arc::clone(jobs),
            replication: Arc::clone(replication),
            requests: bounded(WAITING_REQUESTS_MAX),
            running_count: AtomicUsize::new(0),
            waits: AtomicBool::new(false),
        })
    }

    /// Makes SIGTERM and SIGINT ask for a shutdown, and sets a thread aside for shutdowns, since none
    /// can be started at the task limit.
    pub fn watch_signals(self: &Arc<Self>) -> io::Result<()> {
        let shutdown = Arc::clone(self);
        threads::spawn("shutdown", move || {
            shutdown.requests.1.iter().for_each(|it| shutdown.run(it))
        })?;
        let (mut signals, shutdown) = (Signals::new([SIGTERM, SIGINT])?, Arc::clone(self));
        let watch = move || {
            for signal in signals.forever() {
                let config = shutdown.engine.settings.get();
                let (name, flags) = match signal {
                    SIGINT => ("SIGINT", config.shutdown_on_sigint),
                    _ => ("SIGTERM", config.shutdown_on_sigterm),
                };
                if signal == SIGINT && shutdown.running_count.load(Relaxed) > 0 {
                    log::warn!("SIGINT during a shutdown: exiting without waiting for it");
                    host::exit(&config, 1);
                }
                log::warn!("Received {name} scheduling shutdown...");
                shutdown.request(flags, None);
            }
        };
        threads::spawn("signals", watch).map(drop)
    }

    /// Ends the process, from a thread of its own. `client` is answered only if that is refused.
    pub fn request(self: &Arc<Self>, flags: Flags, client: Option<Parked>) {
        // With so many ahead of it, this one is dropped, which answers its client.
        let _ = self.requests.0.try_send((flags, client));
        // An earlier shutdown may hold the reserved thread, waiting for what this one would skip.
        // If no other can be had, this one takes its turn.
        let shutdown = Arc::clone(self);
        let _ = threads::spawn("shutdown", move || {
            shutdown.requests.1.try_recv().map(|it| shutdown.run(it))
        });
    }

    fn run(&self, (flags, client): Request) {
        log::warn!("User requested shutdown...");
        self.running_count.fetch_add(1, Relaxed);
        let refusal = self.exit_if_safe(flags);
        self.running_count.fetch_sub(1, Relaxed);
        log::warn!("{refusal}, can't exit.");
        log::warn!("Errors trying to shut down the server. Check the logs for more information.");
        if let Some(client) = client {
            client.answer(|_| Err(Error::new("Errors trying to SHUTDOWN. Check logs.")));
        }
    }

    /// Returns only to say why not.
    fn exit_if_safe(&self, flags: Flags) -> &'static str {
        // Half-loaded data must not replace the files that it is coming from.
        if self.engine.standing.is_loading() {
            self.exit();
        }
        let is_forced = flags.contains(Flags::FORCE);
        let saves = flags.contains(Flags::SAVE)
            || !(flags.contains(Flags::NOSAVE) || self.engine.settings.get().save.is_empty());
        let _pause = self.engine.gate.hold_writes();
        if !flags.contains(Flags::NOW) && !self.await_replicas() {
            return "The shutdown was aborted";
        }
        let _standstill = Standstill::new(&self.engine);
        let log = self.aof.status();
        if log.needs_base && !log.is_lost && !is_forced {
            return "Writing initial AOF";
        }
        let turn = Turn::reserve(&self.jobs);
        [Kind::BackgroundSave, Kind::Rewrite, Kind::Sync]
            .into_iter()
            .for_each(|kind| self.jobs.cancel(kind));
        // A script that never ends keeps a job from ending too. Only a save has to outwait it.
        let job = turn.wait_unless(|| !saves && self.engine.keyspace.is_busy());
        // Commands that passed the gate before it closed finish first.
        drop(self.engine.keyspace.lock(ShardSet::ALL));
        job.iter().for_each(|job| job.progress().key_delay_us.store(0, Relaxed));
        let log_is_whole = match self.complete_log(job.as_ref(), is_forced) {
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
            self.replication.save_position();
        }
        self.exit()
    }

    /// Lets the replicas catch up, for `shutdown-timeout` at most. False if SHUTDOWN ABORT came first.
    fn await_replicas(&self) -> bool {
        let waits = &self.waits;
        let deadline =
            Instant::now() + Duration::from_secs(self.engine.settings.get().shutdown_timeout);
        drop(self.engine.keyspace.lock(ShardSet::ALL));
        waits.store(true, Relaxed);
        self.replication.await_replicas(|| Instant::now() > deadline || !waits.load(Relaxed));
        waits.swap(false, Relaxed)
    }

    /// False unless a shutdown was waiting for replicas.
    pub fn abort(&self) -> bool {
        self.waits.swap(false, Relaxed)
    }

    /// Returns whether the AOF has every write. Lacking some that nobody was told of is no reason to
    /// stay, but what was acknowledged and not stored may be nowhere else than in this process.
    fn complete_log(&self, job: Option<&Job>, is_forced: bool) -> Result<bool, &'static str> {
        let config = self.engine.settings.get();
        if config.appendonly {
            log::info!("Calling fsync() on the AOF file.");
        }
        let deadline = Instant::now() + Duration::from_secs(config.shutdown_timeout);
        let owes_writes =
            || !is_forced && self.engine.journal.released() > self.engine.journal.synced();
        while let Err(error) = self.aof.flush() {
            if owes_writes() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(50));
                continue;
            }
            log::warn!("Fail to fsync the AOF file: {error}");
            return if owes_writes() {
                Err("Acknowledged writes are not on disk")
            } else {
                Ok(false)
            };
        }
        if self.aof.status().is_lost && !is_forced {
            log::info!("Writing a new base for the lost AOF before exiting.");
            let rewritten =
                job.map(|job| job.rewrite_in_foreground().and_then(|()| self.aof.flush()));
            rewritten.and_then(Result::ok).ok_or("The AOF is lost, and cannot be written again")?;
        }
        Ok(true)
    }

    fn exit(&self) -> ! {
        host::notify_stopping();
        log::warn!("Ringkeep is now ready to exit, bye bye...");
        host::exit(&self.engine.settings.get(), 0)
    }
}
