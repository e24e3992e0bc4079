//! A client that caches what it reads, as the threads that invalidate its keys see it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Client;

/// The connection that takes another's invalidations.
#[derive(Clone)]
pub struct Redirect {
    pub id: u64,
    pub client: Weak<Client>,
}

pub struct Tracker {
    pub client: Arc<Client>,
    /// BCAST: it hears of all keys with its prefixes, not of those that it has read.
    pub is_broadcast: bool,
    /// NOLOOP.
    pub ignores_own_writes: AtomicBool,
    pub redirect: Mutex<Option<Redirect>>,
    /// An invalidation found its redirect gone.
    pub is_broken: AtomicBool,
}

impl Tracker {
    pub fn new(client: &Arc<Client>, is_broadcast: bool) -> Self {
        let (ignores_own_writes, redirect, is_broken) = Default::default();
        Tracker { client: client.clone(), is_broadcast, ignores_own_writes, redirect, is_broken }
    }

    /// 0 without a redirect.
    pub fn redirect_id(&self) -> u64 {
        self.redirect.lock().as_ref().map_or(0, |redirect| redirect.id)
    }

    pub fn ignores_writes_of(&self, client_id: u64) -> bool {
        self.client.id == client_id && self.ignores_own_writes.load(Relaxed)
    }
}
