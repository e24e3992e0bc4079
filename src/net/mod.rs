//! Connections and the workers that serve them.

pub struct Accepted;

/// A connection that has left its worker.
pub struct Handoff {
    /// In blocking mode.
    pub socket: socket2::Socket,
    pub tls: Option<Box<rustls::ServerConnection>>,
    /// Received, and decrypted, but not yet parsed.
    pub input: Vec<u8>,
    /// Its client is still registered; the new owner removes it when the connection ends.
    pub session: crate::engine::Session,
}
