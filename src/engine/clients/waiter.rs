//! A command that is blocked on keys, as whoever serves it needs it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Client;
use crate::codec::resp::Protocol;
use crate::engine::acl::User;
use crate::engine::table::Registered;
use crate::store::keyspace::{DbKey, Interested, Reader};
use crate::types::Kind;

pub struct Waiter {
    pub client: Arc<Client>,
    pub protocol: Protocol,
    pub user: Option<Arc<User>>,
    /// Set if its client caches what the command reads.
    pub reader: Option<Reader>,
    pub touches: bool,
    pub command: &'static Registered,
    pub args: Vec<Box<[u8]>>,
    pub keys: Vec<DbKey>,
    pub kind: Kind,
    pub wakes_on_removal: bool,
    /// Whoever sets this, by serving it or by giving up, owes the client its reply.
    pub finished: Mutex<bool>,
}

impl Waiter {
    /// False if it has finished already. Its registrations are added to `stale`.
    pub fn withdraw(self: &Arc<Self>, stale: &mut Vec<(DbKey, Interested)>) -> bool {
        let was_waiting = !std::mem::replace(&mut *self.finished.lock(), true);
        if was_waiting {
            stale.extend(
                self.keys.iter().map(|key| (key.clone(), Interested::Waiter(self.clone()))),
            );
        }
        was_waiting
    }
}
