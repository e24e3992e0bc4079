//! Wakes a worker from another thread, with a system call only when the worker is asleep.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use rustix::event::{EventfdFlags, eventfd};

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const RUNG: u8 = 2;

pub struct Doorbell {
    event: OwnedFd,
    state: AtomicU8,
}

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Doorbell { event, state: AtomicU8::new(AWAKE) })
    }

    /// Makes the worker go round its loop once more, now or as soon as it tries to sleep.
    pub fn ring(&self) {
        if self.state.swap(RUNG, SeqCst) == ASLEEP {
            // Workers watch the edge and never read the counter, which cannot fill in practice.
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }

    /// Announces that the worker is about to sleep. False if it was rung since it last woke.
    pub fn may_sleep(&self) -> bool {
        self.state.swap(ASLEEP, SeqCst) != RUNG
    }

    /// For a thread that polls the descriptor's level instead of its edge.
    pub fn silence(&self) {
        let _ = rustix::io::read(&self.event, &mut [0; 8]);
    }

    /// The worker calls this before it looks at anything that a ring might announce.
    pub fn woke(&self) {
        self.state.swap(AWAKE, SeqCst);
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}
