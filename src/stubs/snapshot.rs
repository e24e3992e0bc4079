use std::sync::Arc;

use crate::config::Config;
use crate::engine::{CommandResult, Context};
use crate::server::Server;

#[derive(Default)]
pub struct Persistence {
    pub loading: crate::snapshot::Loading,
}

impl Persistence {
    pub fn check_writable(&self, _config: &Config) -> CommandResult {
        Ok(())
    }
}

/// Runs on the main thread after loading.
pub fn start(_server: &Arc<Server>) -> Result<(), Box<dyn std::error::Error>> {
    Ok(())
}

/// FLUSHALL has emptied the databases and written its +OK.
pub fn after_flushall(_cx: &mut Context) {}

/// Called by CONFIG SET with all shards locked.
pub fn settings_changed(_cx: &mut Context, _old: &Config, _new: &Config) {}

/// The lines of INFO persistence, the AOF's included. All shards are locked.
pub fn write_info(_cx: &Context, _out: &mut String) {}
