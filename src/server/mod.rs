//! The state that all threads share.

mod clients;
mod mailbox;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use arc_swap::ArcSwapOption;

pub use clients::{Address, Answer, Client, Clients, Role, Status, Waiting};
pub use mailbox::{Mail, Mailbox};

use crate::base::memory;
use crate::config::{Config, Settings};
use crate::engine::acl::Acl;
use crate::engine::monitoring::{Monitoring, Stats};
use crate::engine::pubsub::PubSub;
use crate::engine::{Context, Gate, Registry};
use crate::io::Disk;
use crate::persist::aof::Aof;
use crate::persist::snapshot::Persistence;
use crate::script::Scripts;
use crate::services::replication::Replication;
use crate::store::journal::Journal;
use crate::store::keyspace::Keyspace;

pub struct Server {
    pub settings: Arc<Settings>,
    pub commands: Registry,
    pub keyspace: Keyspace,
    pub journal: Arc<Journal>,
    pub disk: Arc<dyn Disk>,
    pub aof: Arc<Aof>,
    pub persistence: Persistence,
    pub replication: Replication,
    pub scripts: Scripts,
    pub acl: Acl,
    pub pubsub: PubSub,
    pub clients: Clients,
    /// Stands in for a client where the server acts for itself.
    pub own_client: Arc<Client>,
    pub gate: Gate,
    pub stats: Stats,
    pub monitoring: Monitoring,
    pub workers: Vec<Arc<Mailbox>>,
    /// `io_uring` or `epoll`, once the workers run.
    pub network_backend: std::sync::OnceLock<&'static str>,
    pub tls: ArcSwapOption<rustls::ServerConfig>,
    startup_bytes: AtomicUsize,
    loading: AtomicBool,
    active_expiry: AtomicBool,
}

impl Server {
    /// Builds the state for `config.threads` workers. It starts no thread and touches no data file.
    pub fn new(
        config: Config,
        disk: Arc<dyn Disk>,
    ) -> Result<Arc<Self>, Box<dyn std::error::Error>> {
        let workers: Vec<_> =
            (0..config.threads).map(|_| Mailbox::new().map(Arc::new)).collect::<Result<_, _>>()?;
        let doorbells: Vec<_> = workers.iter().map(|worker| Arc::clone(&worker.doorbell)).collect();
        let journal = Arc::new(Journal::new(&doorbells));
        let settings = Arc::new(Settings::new(config));
        let config = settings.get();
        Ok(Arc::new(Server {
            commands: Registry::new(&config.renames)?,
            keyspace: Keyspace::new(config.databases),
            aof: Aof::new(Arc::clone(&disk), Arc::clone(&journal), Arc::clone(&settings)),
            replication: Replication::new(&settings, &journal),
            journal,
            disk,
            persistence: Persistence::default(),

            scripts: Scripts::default(),
            acl: Acl::new(&config)?,
            pubsub: PubSub::default(),
            clients: Clients::default(),
            own_client: Client::internal(),
            gate: Gate::default(),
            stats: Stats::new(workers.len() + 1),
            monitoring: Monitoring::default(),
            workers,
            network_backend: std::sync::OnceLock::new(),
            tls: ArcSwapOption::empty(),
            startup_bytes: AtomicUsize::new(0),
            loading: AtomicBool::new(false),
            active_expiry: AtomicBool::new(true),
            settings,
        }))
    }

    #[inline]
    pub fn is_loading(&self) -> bool {
        self.loading.load(SeqCst)
    }

    /// While this is set, clients get LOADING, and nothing expires or is evicted.
    pub fn set_loading(&self, loading: bool) {
        self.loading.store(loading, SeqCst);
    }

    pub fn expires_actively(&self) -> bool {
        self.active_expiry.load(SeqCst)
    }

    pub fn set_active_expiry(&self, on: bool) {
        self.active_expiry.store(on, SeqCst);
    }

    /// Call this once the server is built, before any data is loaded.
    pub fn note_startup_memory(&self) {
        self.startup_bytes
            .store(memory::used_bytes().saturating_sub(self.memory_not_counted()), SeqCst);
    }

    pub fn startup_bytes(&self) -> usize {
        self.startup_bytes.load(SeqCst)
    }

    /// Memory that is neither there from the start nor a declared buffer.
    pub fn dataset_bytes(&self) -> usize {
        memory::used_bytes().saturating_sub(self.startup_bytes() + self.memory_not_counted())
    }

    /// Makes every worker look again at held clients and at the snapshot.
    pub fn wake_workers(&self) {
        self.workers.iter().for_each(|worker| worker.doorbell.ring());
    }

    /// Ends the process. The caller has already stored whatever should be.
    pub fn exit(&self, code: i32) -> ! {
        if let Some(path) = &self.settings.get().unixsocket {
            let _ = std::fs::remove_file(path);
        }
        crate::host::finish();
        std::process::exit(code)
    }
}

impl Context<'_> {
    /// Brings the server in line with settings that have just changed from `old`.
    pub fn settings_changed(&mut self, old: &Config) {
        let new = self.server.settings.get();
        crate::persist::aof::settings_changed(self, old, &new);
        crate::persist::snapshot::settings_changed(self, old, &new);
        self.db.reread_journal();
    }
}
