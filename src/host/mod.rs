//! What the server needs from its host.
