//! Connected clients, as threads other than their own worker see them.

mod describe;
mod inbox;
mod memory;
mod tracker;
mod waiter;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::base::clock;
use crate::base::mailbox::Mailbox;
use crate::codec::resp::Protocol;
use crate::engine::acl::User;
use inbox::Inbox;
pub use inbox::{Answer, Due, Excess, Listening, Unblock};
use memory::Footprint;
pub use memory::{STEP_BYTES, spare_bytes, used_bytes};
pub use tracker::{Redirect, Tracker};
pub use waiter::Waiter;

#[derive(Clone, Debug)]
pub enum Address {
    Tcp {
        peer: SocketAddr,
        local: SocketAddr,
    },
    Unix(std::path::PathBuf),
    /// The server acting for itself.
    Internal,
}

impl Address {
    pub fn is_local(&self) -> bool {
        match self {
            Address::Tcp { peer, .. } => peer.ip().to_canonical().is_loopback(),
            Address::Unix(_) | Address::Internal => true,
        }
    }
}

pub struct Client {
    pub id: u64,
    pub address: Address,
    pub descriptor: i32,
    pub created_ms: i64,
    pub status: Mutex<Status>,
    pub footprint: Footprint,
    inbox: Mutex<Inbox>,
    /// The worker to tell about the inbox, and the client's slot there, which is the mail.
    home: Option<(Arc<Mailbox<usize>>, usize)>,
}

/// What CLIENT LIST shows. The worker brings it up to date after each run of commands.
#[derive(Clone, Default)]
pub struct Status {
    pub name: Vec<u8>,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
    pub user: Option<Arc<User>>,
    pub db: usize,
    pub protocol: Protocol,
    pub last_active_ms: i64,
    pub last_command: Option<&'static str>,
    /// The commands and bytes queued since MULTI.
    pub queued: Option<(usize, usize)>,
    /// Channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    pub input_bytes: usize,
    pub input_spare_bytes: usize,
    pub output_bytes: usize,
    pub output_bytes_peak: usize,
    pub output_capacity: usize,
    pub watched_count: usize,
    pub traffic: Traffic,
    pub habits: Habits,
    pub waiting: Waiting,
    pub has_deadline: bool,
    /// The command that it is blocked in, while it is.
    pub waiter: Weak<Waiter>,
    pub role: Role,
    pub tracker: Weak<Tracker>,
}

/// Totals since the client connected.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub commands: u64,
}

/// How a client has asked to be treated.
#[derive(Clone, Copy, Default)]
pub struct Habits {
    /// CLIENT NO-TOUCH.
    pub leaves_keys_untouched: bool,
    /// CLIENT CAPA redirect.
    pub follows_redirects: bool,
    /// READONLY: it is not redirected for a read.
    pub reads_from_replica: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Waiting {
    #[default]
    No,
    /// In a command that CLIENT UNBLOCK can end.
    Blocked,
    /// Held back by a pause or by back-pressure, or waiting for another thread's answer.
    Held,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Normal,
    Monitor,
    Replica,
    Primary,
}

impl Client {
    fn new(
        id: u64,
        address: Address,
        descriptor: i32,
        home: Option<(Arc<Mailbox<usize>>, usize)>,
    ) -> Self {
        let created_ms = clock::unix_ms();
        let status = Mutex::new(Status { last_active_ms: created_ms, ..Status::default() });
        let (footprint, inbox) = Default::default();
        Client { id, address, descriptor, created_ms, status, footprint, inbox, home }
    }

    pub fn internal() -> Arc<Self> {
        Arc::new(Client::new(0, Address::Internal, -1, None))
    }

    pub fn is_local(&self) -> bool {
        self.address.is_local()
    }

    /// The client's own address and the one it connected to, as CLIENT LIST writes them.
    pub fn addresses(&self) -> (String, String) {
        match &self.address {
            Address::Tcp { peer, local } => (peer.to_string(), local.to_string()),
            Address::Unix(path) => {
                (format!("{}:0", path.display()), format!("{}:0", path.display()))
            }
            Address::Internal => Default::default(),
        }
    }
}

#[derive(Default)]
pub struct Clients {
    by_id: Mutex<BTreeMap<u64, Arc<Client>>>,
    last_id: AtomicU64,
}

impl Clients {
    /// `home` is the mailbox and slot of the worker that serves it, if one does.
    pub fn register(
        &self,
        address: Address,
        descriptor: i32,
        home: Option<(Arc<Mailbox<usize>>, usize)>,
    ) -> Arc<Client> {
        let id = self.last_id.fetch_add(1, Relaxed) + 1;
        let client = Arc::new(Client::new(id, address, descriptor, home));
        self.by_id.lock().insert(id, Arc::clone(&client));
        client
    }

    /// Does nothing if the client is gone already.
    pub fn remove(&self, client: &Client) {
        self.by_id.lock().remove(&client.id);
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.by_id.lock().get(&id).cloned()
    }

    /// In the order that they connected.
    pub fn all(&self) -> Vec<Arc<Client>> {
        self.by_id.lock().values().cloned().collect()
    }
}
