use std::sync::Arc;

use crate::config::Config;
use crate::engine::Context;
use crate::server::Server;

pub struct Aof;

impl Aof {
    pub fn new(_config: &Config) -> Self {
        Aof
    }
}

/// Runs on the main thread while workers answer LOADING: locks the files, loads, starts the log thread.
pub fn start(_server: &Arc<Server>) -> Result<(), Box<dyn std::error::Error>> {
    Ok(())
}

/// Called by CONFIG SET with all shards locked.
pub fn settings_changed(_cx: &mut Context, _old: &Config, _new: &Config) {}
