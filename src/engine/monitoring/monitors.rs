//! MONITOR.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;

use crate::base::clock;
use crate::engine::{Args, Context, Flags, Nesting, Origin, Registered};
use crate::server::{Address, Client};

#[derive(Default)]
pub struct Monitors {
    clients: RwLock<Vec<Arc<Client>>>,
    any: AtomicBool,
}

impl Monitors {
    pub fn add(&self, client: &Arc<Client>) {
        let mut clients = self.clients.write();
        clients.push(Arc::clone(client));
        self.any.store(true, Relaxed);
    }

    pub fn remove(&self, client: &Client) {
        if self.any.load(Relaxed) {
            let mut clients = self.clients.write();
            clients.retain(|other| other.id != client.id);
            self.any.store(!clients.is_empty(), Relaxed);
        }
    }
}

impl Context<'_> {
    /// Shows a command to the monitors, once they may know of what it does.
    #[inline]
    pub fn show_to_monitors(&mut self, command: &'static Registered, args: Args) {
        if self.server.monitoring.monitors.any.load(Relaxed)
            && !command.flags.contains(Flags::ADMIN)
            && self.session.origin != Origin::Log
        {
            let line = self.monitor_line(&super::redacted(command, args));
            self.after_commit(move |server, gate| {
                server
                    .monitoring
                    .monitors
                    .clients
                    .read()
                    .iter()
                    .for_each(|client| client.push(&line, gate));
            });
        }
    }

    #[cold]
    fn monitor_line(&self, args: Args) -> Vec<u8> {
        let source = match &self.session.client.address {
            _ if self.nesting == Nesting::Script => "lua".into(),
            Address::Unix(path) => format!("unix:{}", path.display()),
            _ => self.session.client.addresses().0,
        };
        let now_us = clock::unix_us();
        let mut line = format!(
            "+{}.{:06} [{} {source}]",
            now_us / 1_000_000,
            now_us % 1_000_000,
            self.db.index
        )
        .into_bytes();
        for arg in args {
            line.extend(b" \"");
            for &byte in *arg {
                match byte {
                    b'\'' => line.push(byte),
                    7 => line.extend(b"\\a"),
                    8 => line.extend(b"\\b"),
                    _ => _ = write!(line, "{}", byte.escape_ascii()),
                }
            }
            line.push(b'"');
        }
        line.extend(b"\r\n");
        line
    }
}
