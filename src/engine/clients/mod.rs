//! Connected clients, as threads other than their own worker see them.

mod describe;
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
pub use waiter::Waiter;

/// A client whose worker has not collected this much of its messages is dropped.
const INBOX_BYTES_MAX: usize = 1 << 30;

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
    pub output_bytes: usize,
    pub waiting: Waiting,
    /// The command that it is blocked in, while it is.
    pub waiter: Weak<Waiter>,
    pub role: Role,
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

/// The reply to the command that a client waits in.
pub struct Answer {
    pub bytes: Vec<u8>,
    /// The batch that must be released before it is sent.
    pub gate: u64,
    /// The batch that the command recorded.
    pub batch: u64,
}

/// What other threads have left for a client.
#[derive(Default)]
pub struct Inbox {
    pub bytes: Vec<u8>,
    /// The batch that must be released before those bytes are sent.
    pub gate: u64,
    pub answer: Option<Answer>,
    /// CLIENT UNBLOCK was called, asking for an error or not.
    pub unblock: Option<bool>,
    pub killed: bool,
    announced: bool,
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
        Client { id, address, descriptor, created_ms, status, inbox: Mutex::default(), home }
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

    fn post(&self, change: impl FnOnce(&mut Inbox)) {
        let mut inbox = self.inbox.lock();
        change(&mut inbox);
        if !std::mem::replace(&mut inbox.announced, true)
            && let Some((mailbox, slot)) = &self.home
        {
            mailbox.send(*slot);
        }
    }

    /// Sends RESP that the client did not just ask for, once batch `gate` is released.
    pub fn push(&self, bytes: &[u8], gate: u64) {
        self.post(|inbox| {
            inbox.killed |= inbox.bytes.len() > INBOX_BYTES_MAX;
            if !inbox.killed {
                inbox.bytes.extend_from_slice(bytes);
                inbox.gate = inbox.gate.max(gate);
            }
        });
    }

    /// Ends the client's wait with this reply.
    pub fn answer(&self, bytes: &[u8], gate: u64) {
        self.answer_blocked(bytes, gate, 0);
    }

    /// As [`Client::answer`], for a command that was recorded in `batch`.
    pub fn answer_blocked(&self, bytes: &[u8], gate: u64, batch: u64) {
        self.post(|inbox| inbox.answer = Some(Answer { bytes: bytes.to_vec(), gate, batch }));
    }

    pub fn unblock(&self, with_error: bool) {
        self.post(|inbox| inbox.unblock = Some(with_error));
    }

    /// Closes the connection without sending what is pending.
    pub fn kill(&self) {
        self.post(|inbox| inbox.killed = true);
    }

    /// For a thread that has taken a connection over from its worker.
    pub fn is_killed(&self) -> bool {
        self.inbox.lock().killed
    }

    /// Takes the messages pushed so far, with their gate, so that a reply can come after them.
    pub fn take_pushes(&self) -> (Vec<u8>, u64) {
        let mut inbox = self.inbox.lock();
        (std::mem::take(&mut inbox.bytes), inbox.gate)
    }

    pub fn take_inbox(&self) -> Inbox {
        let mut inbox = self.inbox.lock();
        let killed = inbox.killed;
        std::mem::replace(&mut inbox, Inbox { killed, ..Inbox::default() })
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
