//! The process's dealings with its host: log, daemon, service manager, limits and certificates.

mod cgroup;
mod cpus;
mod descriptors;
mod files;
mod huge_pages;
mod logger;
mod process;
mod supervisor;
pub mod tls;

use std::io;

use crate::config::Config;
use crate::config::ConfigError;

pub use cgroup::{has_cpu_quota, memory_limit_bytes};
pub use cpus::{allowed_cpus, default_threads};
pub use descriptors::{METRICS_CONNECTIONS_MAX, fit_clients};
pub use files::replace_file;
pub use logger::follow_config;
pub use process::write_pidfile;
pub use supervisor::{notify_ready, notify_stopping};

/// What the host granted.
pub struct Host {
    /// The configured number, or less if the descriptor limit could not be raised far enough.
    pub maxclients: usize,
}

/// Sets the process up. It may fork, so call it before any thread exists.
pub fn prepare(config: &Config) -> Result<Host, ConfigError> {
    let fail = |directive: &'static str| move |error: io::Error| ConfigError::new(directive, error);
    std::env::set_current_dir(&config.dir).map_err(fail("dir"))?;
    // Opened first, while an error can still reach the terminal.
    let output = logger::Output::open(config).map_err(fail("logfile"))?;
    let supervised = supervisor::detect(config.supervised);
    if config.daemonize && !supervised {
        process::daemonize().map_err(fail("daemonize"))?;
    }
    logger::start(output, config).map_err(fail("logfile"))?;
    supervisor::notify_loading(config.supervised);
    config.log_ignored();
    huge_pages::choose(config.huge_pages);
    if config.maxmemory as usize > memory_limit_bytes() {
        log::warn!("maxmemory is over the cgroup's limit of {} bytes", memory_limit_bytes());
    }

    let maxclients = fit_clients(config);
    if maxclients == 0 {
        return Err(ConfigError::new("maxclients", "the descriptor limit (ulimit -n) is too low"));
    } else if maxclients < config.maxclients {
        log::warn!(
            "maxclients has been reduced from {} to {maxclients} to fit the descriptor limit. \
             Raise 'ulimit -n' (LimitNOFILE under systemd) to allow more.",
            config.maxclients
        );
    }
    Ok(Host { maxclients })
}

/// Removes the pid file and writes out the log. Call it on every way out.
pub fn finish() {
    process::remove_pidfile();
    log::logger().flush();
}

/// Ends the process. The caller has already stored whatever should be.
pub fn exit(config: &Config, code: i32) -> ! {
    if let Some(path) = &config.unixsocket {
        let _ = std::fs::remove_file(path);
    }
    finish();
    std::process::exit(code)
}

/// A client's connection, on its way from a worker to a thread of its own.
pub struct Stream {
    /// In blocking mode.
    pub socket: socket2::Socket,
    pub tls: Option<Box<rustls::ServerConnection>>,
    /// Received, and decrypted, but not yet parsed.
    pub input: Vec<u8>,
}
