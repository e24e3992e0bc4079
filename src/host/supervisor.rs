//! Telling the service manager how far we are.

use std::env::var_os;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::OnceLock;
use std::time::Duration;

use rustix::process::{Signal, getpid, kill_process};

use crate::config::{Keyword, Supervised};

enum Supervisor {
    Systemd { socket: OsString },
    Upstart,
}

static SUPERVISOR: OnceLock<Supervisor> = OnceLock::new();

/// Whether the manager that `mode` names is really there.
pub fn detect(mode: Supervised) -> bool {
    let systemd = var_os("NOTIFY_SOCKET").map(|socket| Supervisor::Systemd { socket });
    let upstart = var_os("UPSTART_JOB").map(|_| Supervisor::Upstart);
    let found = match mode {
        Supervised::No => None,
        Supervised::Systemd => systemd,
        Supervised::Upstart => upstart,
        Supervised::Auto => upstart.or(systemd),
    };
    found.is_some_and(|supervisor| SUPERVISOR.set(supervisor).is_ok())
}

pub fn notify_loading(mode: Supervised) {
    if SUPERVISOR.get().is_none() && matches!(mode, Supervised::Systemd | Supervised::Upstart) {
        log::warn!("'supervised {0}' is ignored: the process was not started by {0}", mode.name());
    }
    notify_systemd("STATUS=Loading\n");
}

pub fn notify_ready() {
    if let Some(Supervisor::Upstart) = SUPERVISOR.get() {
        let _ = kill_process(getpid(), Signal::STOP);
    }
    notify_systemd("STATUS=Ready to accept connections\nREADY=1\n");
}

pub fn notify_stopping() {
    notify_systemd("STOPPING=1\n");
}

fn notify_systemd(state: &str) {
    if let Some(Supervisor::Systemd { socket }) = SUPERVISOR.get()
        && let Err(error) = send(socket, state)
    {
        log::warn!("Cannot notify systemd at {}: {error}", socket.display());
    }
}

fn send(socket: &OsStr, state: &str) -> io::Result<usize> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(Duration::from_secs(5)))?;
    sender.send_to_addr(state.as_bytes(), &address)
}
