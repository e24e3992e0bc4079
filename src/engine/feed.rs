//! A stream of commands that another server sends this one, and how far it has been applied.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// A position holds the database in its low bits, so that both change in one store.
const DB_BITS: u32 = 10;

pub struct Feed {
    cancelled: AtomicBool,
    flowing: AtomicBool,
    position: AtomicU64,
}

impl Feed {
    pub fn new(db: usize) -> Self {
        let position = ((!0 << DB_BITS) | db as u64).into();
        Feed { cancelled: false.into(), flowing: false.into(), position }
    }

    /// No more of its commands will run.
    pub fn cancel(&self) {
        self.cancelled.store(true, SeqCst);
    }

    /// Commands check this with their shards locked.
    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(SeqCst)
    }

    /// Commands call this with their shards locked, so a cut finds the position that matches the data.
    #[inline]
    pub fn advance(&self, offset: u64, db: usize) {
        self.position.store((offset << DB_BITS) | db as u64, SeqCst);
    }

    /// The offset applied so far, which is very large until the link has begun, and the database there.
    pub fn position(&self) -> (u64, usize) {
        let position = self.position.load(SeqCst);
        (position >> DB_BITS, position as usize % (1 << DB_BITS))
    }

    pub fn set_flowing(&self, flowing: bool) {
        self.flowing.store(flowing, SeqCst);
    }

    pub fn is_flowing(&self) -> bool {
        self.flowing.load(SeqCst)
    }
}
