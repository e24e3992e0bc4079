//! MONITOR.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;

use crate::base::clock;
use crate::engine::clients::{Address, Client};
use crate::engine::table::Args;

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

    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.any.load(Relaxed)
    }

    pub fn for_each(&self, visit: impl FnMut(&Arc<Client>)) {
        self.clients.read().iter().for_each(visit);
    }
}

/// `client` is `None` for a script's command.
#[cold]
pub fn monitor_line(client: Option<&Client>, db: usize, args: Args) -> Vec<u8> {
    let source = match client.map(|client| (client, &client.address)) {
        None => "lua".into(),
        Some((_, Address::Unix(path))) => format!("unix:{}", path.display()),
        Some((client, _)) => client.addresses().0,
    };
    let now_us = clock::unix_us();
    let mut line =
        format!("+{}.{:06} [{db} {source}]", now_us / 1_000_000, now_us % 1_000_000).into_bytes();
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
