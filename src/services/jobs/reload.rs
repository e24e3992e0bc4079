//! DEBUG RELOAD and DEBUG LOADAOF. The files are loaded on the side, so a failure changes nothing.

use std::error::Error as AnyError;
use std::io::BufReader;
use std::sync::Arc;

use super::{Job, Jobs, Kind, Turn, spawn};
use crate::engine::table::{CommandResult, Error};
use crate::engine::{Context, Standstill};
use crate::io::{FileReader, Open};
use crate::persist::snapshot::dump_path;
use crate::persist::snapshot::load;
use crate::store::keyspace::Keyspace;

/// The keys and the function libraries.
pub type Data = (Keyspace, Vec<Vec<u8>>);

impl Jobs {
    /// DEBUG RELOAD, which saves first unless told NOSAVE.
    pub fn reload_rdb(self: &Arc<Self>, cx: &mut Context, saves: bool) -> CommandResult {
        reload(self, cx, move |job| {
            if saves {
                job.save_in_foreground().map_err(|_| Error::fixed("ERR"))?;
            }
            let jobs = &job.jobs;
            let loaded = read_dump(jobs).and_then(|data| install(jobs, data, !saves));
            loaded.map(|()| log::info!("DB reloaded by DEBUG RELOAD")).map_err(|error| {
                log::warn!("DEBUG RELOAD failed: {error}");
                Error::new("Error trying to load the RDB dump, check server logs.")
            })
        })
    }

    /// DEBUG LOADAOF. `read_log` is called while all clients wait.
    pub fn reload_aof(
        self: &Arc<Self>,
        cx: &mut Context,
        read_log: impl FnOnce() -> Result<Data, Box<dyn AnyError>> + Send + 'static,
    ) -> CommandResult {
        reload(self, cx, move |job| {
            let jobs = &job.jobs;
            let loaded = read_log().and_then(|data| install(jobs, data, false));
            loaded.map(|()| log::info!("Append Only File loaded by DEBUG LOADAOF")).map_err(
                |error| {
                    log::warn!("DEBUG LOADAOF failed: {error}");
                    Error::new("Error loading the AOF files, check server logs.")
                },
            )
        })
    }

    /// Starts the append-only file again, for data that was replaced without the journal. The old
    /// files stay as they are until the new base is complete. All shards must be locked.
    pub fn restart_log(&self) {
        [Kind::Rewrite, Kind::Sync].into_iter().for_each(|kind| self.cancel(kind));
        self.aof.restart();
        self.schedule(Kind::Rewrite);
    }
}

fn reload(
    jobs: &Arc<Jobs>,
    cx: &mut Context,
    work: impl FnOnce(&Job) -> CommandResult + Send + 'static,
) -> CommandResult {
    let client = cx.park().ok_or(Error::new("the data cannot be reloaded inside a transaction"))?;
    let jobs = Arc::clone(jobs);
    spawn("reload", move |started| {
        if started.is_err() {
            return client.answer(|_| started);
        }
        let job = Turn::reserve(&jobs).wait();
        let standstill = Standstill::new(&jobs.engine);
        jobs.engine.atomically(|_| ());
        let outcome = work(&job);
        drop((job, standstill));
        client.answer(|reply| outcome.map(|()| reply.ok()));
    });
    Ok(())
}

fn read_dump(jobs: &Jobs) -> Result<Data, Box<dyn AnyError>> {
    let (config, loading) = (jobs.engine.settings.get(), &jobs.loading);
    let file = jobs.disk.open(&dump_path(&config), Open::Read)?;
    let options = load::Options {
        config: &config,
        now_ms: crate::base::clock::unix_ms(),
        threads: config.threads,
        // They expire afterwards in the usual way, which tells the log and the replicas.
        keep_expired: true,
        source_bytes: Some(file.size()?),
        progress_bytes: &loading.loaded_bytes,
    };
    let keyspace = Keyspace::new(config.databases);
    let source = BufReader::with_capacity(load::READ_BYTES, FileReader::new(file, 0));
    let loaded = load::load(source, &keyspace, options)?;
    loading.finish(loaded.keys, loaded.expired_keys);
    Ok((keyspace, loaded.functions))
}

/// If the data may differ from what it replaces, the append-only file has to start again.
fn install(jobs: &Arc<Jobs>, data: Data, differs: bool) -> Result<(), Box<dyn AnyError>> {
    jobs.engine.atomically(|cx| {
        jobs.engine.scripts.replace_libraries(&data.1)?;
        cx.db.replace_all(data.0);
        jobs.mark_saved(cx.db.tally().changes);
        if differs && cx.config.appendonly {
            jobs.restart_log();
        }
        Ok(())
    })
}
