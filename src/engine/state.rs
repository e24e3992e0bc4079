//! The state that all threads share to run commands.

use std::error::Error as AnyError;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::Commands;
use super::acl::Acl;
use super::clients::{Client, Clients};
use super::gate::{Gate, HoldGuard};
use super::monitoring::{Monitoring, Stats};
use super::pubsub::PubSub;
use super::standing::Standing;
use super::table::{Error, Registry};
use super::tracking::Trackers;
use crate::base::doorbell::Doorbell;
use crate::config::{Config, Settings};
use crate::script::Scripts;
use crate::store::journal::Journal;
use crate::store::keyspace::Keyspace;

pub struct Engine {
    pub settings: Arc<Settings>,
    pub commands: &'static Commands,
    /// The names that clients use, after `rename-command`.
    pub registry: Registry,
    pub keyspace: Keyspace,
    pub journal: Arc<Journal>,
    pub scripts: Scripts,
    pub acl: Acl,
    pub pubsub: PubSub,
    pub trackers: Trackers,
    pub clients: Clients,
    /// Stands in for a client where the server acts for itself.
    pub own_client: Arc<Client>,
    pub gate: Gate,
    pub standing: Standing,
    pub stats: Stats,
    pub monitoring: Monitoring,
    /// What wakes each worker.
    pub workers: Vec<Arc<Doorbell>>,
    startup_bytes: AtomicUsize,
}

impl Engine {
    /// Builds the state for `config.threads` workers. It starts no thread.
    pub fn new(
        config: Config,
        commands: &'static Commands,
    ) -> Result<Arc<Self>, Box<dyn AnyError>> {
        let workers: Vec<_> =
            (0..config.threads).map(|_| Doorbell::new().map(Arc::new)).collect::<Result<_, _>>()?;
        Ok(Arc::new(Engine {
            commands,
            registry: Registry::new(&commands.table, &config.renames)?,
            keyspace: Keyspace::new(config.databases),
            journal: Arc::new(Journal::new(&workers)),
            scripts: Scripts::default(),
            acl: Acl::new(&config, &commands.table)?,
            pubsub: PubSub::default(),
            trackers: Trackers::default(),
            clients: Clients::default(),
            own_client: Client::internal(),
            gate: Gate::default(),
            standing: Standing::new(&config),
            stats: Stats::new(&commands.table, workers.len() + 1),
            monitoring: Monitoring::default(),
            workers,
            startup_bytes: AtomicUsize::new(0),
            settings: Arc::new(Settings::new(config)),
        }))
    }

    /// Makes every worker look again at held clients and at the snapshot.
    pub fn wake_workers(&self) {
        self.workers.iter().for_each(|worker| worker.ring());
    }

    pub fn busy_error(&self) -> Error {
        Error::fixed(self.scripts.busy_error())
    }

    /// Call this once the server is built, before any data is loaded.
    pub fn note_startup_memory(&self) {
        self.startup_bytes.store(self.counted_bytes(), SeqCst);
    }

    pub fn startup_bytes(&self) -> usize {
        self.startup_bytes.load(SeqCst)
    }
}

/// Keeps all clients waiting until it is dropped.
pub struct Standstill {
    hold: Option<HoldGuard>,
    engine: Arc<Engine>,
}

impl Standstill {
    pub fn new(engine: &Arc<Engine>) -> Self {
        Standstill { hold: Some(engine.gate.hold_all()), engine: Arc::clone(engine) }
    }
}

impl Drop for Standstill {
    fn drop(&mut self) {
        self.hold = None;
        self.engine.wake_workers();
    }
}
