//! Messages to a thread that sleeps on a doorbell.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::doorbell::Doorbell;

/// Its senders keep it bounded.
pub struct Mailbox<T> {
    pub doorbell: Arc<Doorbell>,
    has_mail: AtomicBool,
    mail: Mutex<Vec<T>>,
}

impl<T> Mailbox<T> {
    pub fn new(doorbell: &Arc<Doorbell>) -> Self {
        Mailbox { doorbell: Arc::clone(doorbell), has_mail: false.into(), mail: Mutex::default() }
    }

    pub fn send(&self, mail: T) {
        self.mail.lock().push(mail);
        self.has_mail.store(true, SeqCst);
        self.doorbell.ring();
    }

    pub fn take(&self) -> Vec<T> {
        if !self.has_mail.load(SeqCst) {
            return Vec::new();
        }
        self.has_mail.store(false, SeqCst);
        std::mem::take(&mut self.mail.lock())
    }
}
