//! Redis's replication protocol, as a primary and as a replica.

use std::sync::Arc;

use crate::config::Config;
use crate::engine::{CommandResult, Context};
use crate::journal::Cut;
use crate::server::Server;

pub struct Replication {}

impl Replication {
    pub fn new(_config: &Config) -> Self {
        Replication {}
    }
    pub fn is_replica(&self) -> bool {
        false
    }
    /// READONLY and NOREPLICAS.
    pub fn check_writable(&self, _config: &Config) -> CommandResult {
        Ok(())
    }
    /// MASTERDOWN.
    pub fn check_fresh(&self, _config: &Config) -> CommandResult {
        Ok(())
    }
    /// The log thread calls this with every batch, in order, whether or not the AOF is on.
    pub fn feed(&self, _cut: &Cut) {}
    /// The log thread calls this after each `Journal::publish`.
    pub fn progressed(&self) {}
}

/// Runs on the main thread after loading.
pub fn start(_server: &Arc<Server>) -> Result<(), Box<dyn std::error::Error>> {
    Ok(())
}

/// The replication lines of INFO stats.
pub fn write_stats(_cx: &Context, _out: &mut String) {}

/// The lines of INFO replication.
pub fn write_info(_cx: &Context, _out: &mut String) {}
