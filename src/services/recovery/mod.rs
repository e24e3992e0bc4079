//! Loads the data at start-up.

mod loader;

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;

use crate::base::threads;
use crate::persist::aof::Aof;
use crate::persist::snapshot::load::Loaded;
pub use loader::Loader;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// The log thread must be running. Returns what the RDB that was loaded, if any, said of itself.
pub fn recover(aof: &Aof, mut loader: Loader) -> Result<Loaded, Box<dyn Error>> {
    let (_loading, ended) = crossbeam_channel::bounded::<()>(0);
    let loading = Arc::clone(&loader.loading);
    threads::spawn("load-progress", move || {
        while ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            let (loaded, total) =
                (loading.loaded_bytes.load(Relaxed), loading.total_bytes.load(Relaxed));
            log::info!("Loading: {}% of {} MB", loaded * 100 / total.max(1), total >> 20);
        }
    })?;
    aof.recover(&mut loader)?;
    aof.await_recovery();
    // CONFIG SET is served during the load.
    loader.engine.atomically(|cx| {
        if !cx.engine.settings.get().appendonly {
            aof.disable();
        }
    });
    Ok(loader.rdb)
}
