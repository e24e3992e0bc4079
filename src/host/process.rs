//! Running as a daemon, and the pid file.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::OnceLock;

use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

use crate::config::Config;

const DAEMON_PIDFILE: &str = "/var/run/redis.pid";

static WRITTEN_PIDFILE: OnceLock<PathBuf> = OnceLock::new();

/// Continues in a child that has left the terminal; the parent exits.
pub fn daemonize() -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    // SAFETY: no other thread exists yet, so the child inherits no held lock.
    match unsafe { libc::fork() } {
        -1 => return Err(io::Error::last_os_error()),
        0 => {}
        _ => std::process::exit(0),
    }
    rustix::process::setsid()?;
    Ok(dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null))?)
}

/// Call this once the ports and the data files are ours, so that a server started by mistake
/// leaves the running one's file alone. As in Redis, a failure is not fatal.
pub fn write_pidfile(config: &Config) {
    let default = || config.daemonize.then(|| DAEMON_PIDFILE.into());
    let Some(path) = config.pidfile.clone().or_else(default) else { return };
    let path = config.dir.join(path);
    match fs::write(&path, format!("{}\n", std::process::id())) {
        Ok(()) => drop(WRITTEN_PIDFILE.set(path)),
        Err(error) => log::warn!("Failed to write PID file {}: {error}", path.display()),
    }
}

pub fn remove_pidfile() {
    if let Some(path) = WRITTEN_PIDFILE.get() {
        let _ = fs::remove_file(path);
    }
}
