//! Messages to a worker.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::base::doorbell::Doorbell;
use crate::net::Accepted;

/// A client has at most one of each on its way, so `maxclients` bounds a mailbox.
pub enum Mail {
    Connection(Accepted),
    /// The client in this slot, if there still is one, has something in its inbox.
    Inbox {
        slot: usize,
    },
}

pub struct Mailbox {
    pub doorbell: Arc<Doorbell>,
    /// The connections that this worker has or is being sent.
    pub load: AtomicUsize,
    has_mail: AtomicBool,
    mail: Mutex<Vec<Mail>>,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        Ok(Mailbox {
            doorbell: Arc::new(Doorbell::new()?),
            load: AtomicUsize::new(0),
            has_mail: AtomicBool::new(false),
            mail: Mutex::default(),
        })
    }

    pub fn send(&self, mail: Mail) {
        self.mail.lock().push(mail);
        self.has_mail.store(true, SeqCst);
        self.doorbell.ring();
    }

    pub fn take(&self) -> Vec<Mail> {
        if !self.has_mail.load(SeqCst) {
            return Vec::new();
        }
        self.has_mail.store(false, SeqCst);
        std::mem::take(&mut self.mail.lock())
    }
}
