//! Where the server starts and steers the AOF.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;

use super::writer::Writer;
use super::{Loader, STOP};
use crate::base::threads;
use crate::config::Config;
use crate::engine::{Context, Nesting};
use crate::persist::snapshot::load::Loaded;
use crate::server::Server;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// Loads the data and starts the log thread. It blocks, while the workers answer LOADING.
/// Returns what the RDB that was loaded, if any, said of itself.
pub fn start(server: &Arc<Server>) -> Result<Loaded, Box<dyn Error>> {
    // The journal's only reader runs even while the AOF is off: replication depends on it.
    let shared = Arc::clone(server);
    threads::spawn("log", move || {
        let mut writer = Writer::new(Arc::clone(&shared.aof));
        loop {
            shared.journal.wait_for_kick(writer.step(&shared.replication));
        }
    })?;

    let (_loading, ended) = crossbeam_channel::bounded::<()>(0);
    let shared = Arc::clone(server);
    threads::spawn("load-progress", move || {
        while ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            let loading = &shared.persistence.loading;
            let (loaded, total) =
                (loading.loaded_bytes.load(Relaxed), loading.total_bytes.load(Relaxed));
            log::info!("Loading: {}% of {} MB", loaded * 100 / total.max(1), total >> 20);
        }
    })?;
    let mut loader = Loader::new(server);
    server.aof.recover(&mut loader)?;
    server.aof.await_recovery();
    // CONFIG SET is served during the load.
    server.atomically(|cx| {
        if !cx.server.settings.get().appendonly {
            cx.server.aof.disable();
        }
    });
    Ok(loader.rdb)
}

/// Called by CONFIG SET with all shards locked.
pub fn settings_changed(cx: &mut Context, old: &Config, new: &Config) {
    match (old.appendonly, new.appendonly) {
        (false, true) => cx.server.aof.enable(),
        (true, false) => {
            cx.server.aof.disable();
            // Replication keeps the journal recording. A marker cannot stand inside a transaction;
            // without it the log merely ends a few writes later.
            if cx.nesting == Nesting::Alone {
                cx.db.mark(STOP);
            }
        }
        _ => cx.server.aof.apply_settings(),
    }
}
