//! DEBUG RELOAD and DEBUG LOADAOF. The files are loaded on the side, so a failure changes nothing.

use std::error::Error as AnyError;
use std::io::BufReader;
use std::sync::Arc;

use super::{Job, Kind, Standstill, Turn, spawn};
use crate::engine::{CommandResult, Context, Error};
use crate::io::{FileReader, Open};
use crate::persist::snapshot::files::dump_path;
use crate::persist::snapshot::load;
use crate::server::Server;
use crate::store::keyspace::Keyspace;

/// The keys and the function libraries.
type Data = (Keyspace, Vec<Vec<u8>>);

/// DEBUG RELOAD, which saves first unless told NOSAVE.
pub fn reload_rdb(cx: &mut Context, saves: bool) -> CommandResult {
    reload(cx, move |job| {
        if saves {
            job.save_in_foreground().map_err(|_| Error::fixed("ERR"))?;
        }
        let server = &job.server;
        let loaded = read_dump(server).and_then(|data| install(server, data, !saves));
        loaded.map(|()| log::info!("DB reloaded by DEBUG RELOAD")).map_err(|error| {
            log::warn!("DEBUG RELOAD failed: {error}");
            Error::new("Error trying to load the RDB dump, check server logs.")
        })
    })
}

/// DEBUG LOADAOF.
pub fn reload_aof(cx: &mut Context) -> CommandResult {
    reload(cx, |job| {
        let server = &job.server;
        let loaded = read_log(server).and_then(|data| install(server, data, false));
        loaded.map(|()| log::info!("Append Only File loaded by DEBUG LOADAOF")).map_err(|error| {
            log::warn!("DEBUG LOADAOF failed: {error}");
            Error::new("Error loading the AOF files, check server logs.")
        })
    })
}

fn reload(
    cx: &mut Context,
    work: impl FnOnce(&Job) -> CommandResult + Send + 'static,
) -> CommandResult {
    let client = cx.park().ok_or(Error::new("the data cannot be reloaded inside a transaction"))?;
    let server = Arc::clone(cx.server);
    spawn("reload", move |started| {
        if started.is_err() {
            return client.answer(|_| started);
        }
        let job = Turn::reserve(&server).wait();
        let standstill = Standstill::new(&server);
        server.atomically(|_| ());
        let outcome = work(&job);
        drop((job, standstill));
        client.answer(|reply| outcome.map(|()| reply.ok()));
    });
    Ok(())
}

fn read_dump(server: &Server) -> Result<Data, Box<dyn AnyError>> {
    let (config, loading) = (server.settings.get(), &server.persistence.loading);
    let file = server.disk.open(&dump_path(&config), Open::Read)?;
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

fn read_log(server: &Server) -> Result<Data, Box<dyn AnyError>> {
    server.aof.flush()?;
    let scratch = Server::new(
        crate::config::Config::clone(&server.settings.get()),
        Arc::clone(&server.disk),
    )?;
    server.aof.replay(&mut crate::persist::aof::Loader::new(&scratch))?;
    let libraries = scratch.scripts.libraries();
    Ok((Arc::into_inner(scratch).ok_or("the loader is still running")?.keyspace, libraries))
}

/// Starts the append-only file again, for data that was replaced without the journal. The old
/// files stay as they are until the new base is complete. All shards must be locked.
pub fn restart_log(cx: &Context) {
    [Kind::Rewrite, Kind::Sync].into_iter().for_each(|kind| cx.server.persistence.cancel(kind));
    cx.server.aof.restart();
    cx.server.persistence.schedule(Kind::Rewrite);
}

/// If the data may differ from what it replaces, the append-only file has to start again.
fn install(server: &Arc<Server>, data: Data, differs: bool) -> Result<(), Box<dyn AnyError>> {
    server.atomically(|cx| {
        server.scripts.replace_libraries(&data.1)?;
        cx.db.replace_all(data.0);
        server.persistence.mark_saved(cx.db.tally().changes);
        if differs && cx.config.appendonly {
            restart_log(cx);
        }
        Ok(())
    })
}
