//! Connections and the workers that serve them.

mod connection;
mod driver;
mod gathering;
mod housekeeping;
mod listen;
mod output;
mod pipeline;
mod slot;
mod tls;
mod worker;

pub use driver::probe_uring;
pub use listen::{Accepted, Listener};
pub use worker::{STACK_BYTES, spawn_workers};

use crate::engine::Session;

/// A connection that has left its worker.
pub struct Handoff {
    /// In blocking mode.
    pub socket: socket2::Socket,
    pub tls: Option<Box<rustls::ServerConnection>>,
    /// Received, and decrypted, but not yet parsed.
    pub input: Vec<u8>,
    /// Its client is still registered; the new owner removes it when the connection ends.
    pub session: Session,
}
