//! What runs beside the workers: recovery, saves and rewrites, replication, metrics and shutdown.
//!
//! Each is handed the parts that it uses. Only this file knows them all.

pub mod jobs;
pub mod metrics;
pub mod recovery;
pub mod replication;
pub mod shutdown;

use std::error::Error;
use std::sync::{Arc, OnceLock, Weak};

use crate::config::Config;
use crate::engine::{Admin, Commands, Context, Engine, Nesting};
use crate::host::tls::LiveConfig;
use crate::io::Disk;
use crate::persist::aof::{self, Aof, Follower, Writer};
use crate::persist::snapshot::load::Loaded;
use jobs::Jobs;
use recovery::Loader;
use replication::Replication;
use shutdown::Shutdown;

/// What administrative commands and start-up can reach.
pub struct Services {
    pub engine: Arc<Engine>,
    pub disk: Arc<dyn Disk>,
    pub aof: Arc<Aof>,
    pub jobs: Arc<Jobs>,
    pub replication: Arc<Replication>,
    pub shutdown: Arc<Shutdown>,
    pub tls: Arc<LiveConfig>,
    /// `io_uring` or `epoll`, once the workers run.
    pub network_backend: OnceLock<&'static str>,
}

impl Services {
    /// Builds an engine and its services. It starts no thread and touches no data file.
    pub fn new(
        config: Config,
        disk: Arc<dyn Disk>,
        commands: &'static Commands,
    ) -> Result<Arc<Self>, Box<dyn Error>> {
        let engine = Engine::new(config, commands)?;
        let aof =
            Aof::new(Arc::clone(&disk), Arc::clone(&engine.journal), Arc::clone(&engine.settings));
        // Replication takes its snapshots as jobs, and a replica's dump records its place.
        let replication = Arc::new_cyclic(|replication: &Weak<Replication>| {
            let replication = Weak::clone(replication);
            let dump_fields =
                move || replication.upgrade().map(|it| it.dump_fields()).unwrap_or_default();
            Replication::new(&engine, &disk, &aof, Jobs::new(&engine, &disk, &aof, dump_fields))
        });
        let jobs = Arc::clone(&replication.jobs);
        let shutdown = Shutdown::new(&engine, &aof, &jobs, &replication);
        let (tls, network_backend) = Default::default();
        Ok(Arc::new(Services {
            engine,
            disk,
            aof,
            jobs,
            replication,
            shutdown,
            tls,
            network_backend,
        }))
    }

    /// What the log thread runs.
    pub fn log_writer(&self) -> Writer {
        Writer::new(Arc::clone(&self.aof), vec![Arc::clone(&self.replication) as Arc<dyn Follower>])
    }

    pub fn loader(&self, admin: &Admin) -> Loader {
        Loader::new(&self.engine, admin, &self.jobs.loading)
    }

    /// Starts the log thread and loads the data. It blocks, while the workers answer LOADING.
    /// Returns what the RDB that was loaded, if any, said of itself.
    pub fn recover(self: &Arc<Self>, admin: &Admin) -> Result<Loaded, Box<dyn Error>> {
        self.jobs.claim_dump_if_saving()?;
        let services = Arc::clone(self);
        // Its ring belongs to the thread that makes it.
        crate::base::threads::spawn("log", move || services.log_writer().run())?;
        recovery::recover(&self.aof, self.loader(admin))
    }

    /// Brings the services in line with settings that have just changed from `old`. All shards are locked.
    pub fn settings_changed(&self, cx: &mut Context, old: &Config) {
        let new = self.engine.settings.get();
        self.steer_log(cx, old, &new);
        self.jobs.settings_changed(old, &new);
        cx.db.reread_journal();
    }

    pub fn steer_log(&self, cx: &mut Context, old: &Config, new: &Config) {
        match (old.appendonly, new.appendonly) {
            (false, true) => self.aof.enable(),
            (true, false) => {
                self.aof.disable();
                // Replication keeps the journal recording. A marker cannot stand inside a transaction;
                // without it the log merely ends a few writes later.
                if cx.nesting == Nesting::Alone {
                    cx.db.mark(aof::STOP);
                }
            }
            _ => self.aof.apply_settings(),
        }
    }
}
