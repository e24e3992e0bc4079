//! The limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::Config;

/// Kept back from clients, so that logs and snapshots can always be opened.
const RESERVED_FOR_FILES: u64 = 32;
/// A worker's ring or poller and its doorbell, with room to spare.
const RESERVED_PER_WORKER: u64 = 4;
/// What `metrics-port` serves at once, beside `maxclients`.
pub const METRICS_CONNECTIONS_MAX: usize = 16;

/// Raises the descriptor limit to fit `maxclients`, and returns how many of them do fit.
pub fn fit_clients(config: &Config) -> usize {
    let workers = if config.threads == 0 { super::default_threads() } else { config.threads };
    let metrics =
        if config.metrics_port == 0 { 0 } else { METRICS_CONNECTIONS_MAX + config.bind.len() };
    let reserved = RESERVED_FOR_FILES + RESERVED_PER_WORKER * workers as u64 + metrics as u64;
    let needed = config.maxclients as u64 + reserved;
    let limit = getrlimit(Resource::Nofile);
    let (soft, hard) = (limit.current.unwrap_or(u64::MAX), limit.maximum.unwrap_or(u64::MAX));
    // Only a privileged process may pass the hard limit; the others settle for it.
    let raise = |&to: &u64| {
        let maximum = limit.maximum.map(|hard| hard.max(to));
        to <= soft || setrlimit(Resource::Nofile, Rlimit { current: Some(to), maximum }).is_ok()
    };
    let granted = [needed, needed.min(hard)].into_iter().find(raise).unwrap_or(soft);
    granted.saturating_sub(reserved) as usize
}
