//! TLS between a connection's buffers and its socket.

use std::io::{self, Read, Write};

use rustls::ServerConnection;

/// Appends the plain text in `received` to `input`. True once the peer has said that it is done.
pub fn decrypt(
    tls: &mut ServerConnection,
    mut received: &[u8],
    input: &mut Vec<u8>,
) -> io::Result<bool> {
    while !received.is_empty() {
        tls.read_tls(&mut received)?;
        let state = tls.process_new_packets().map_err(io::Error::other)?;
        let start = input.len();
        input.resize(start + state.plaintext_bytes_to_read(), 0);
        tls.reader().read_exact(&mut input[start..])?;
        if state.peer_has_closed() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Replaces the plain text in `buffer` with all the records that are due, handshake included.
pub fn encrypt(tls: &mut ServerConnection, buffer: &mut Vec<u8>, is_last: bool) -> io::Result<()> {
    tls.writer().write_all(buffer)?;
    buffer.clear();
    if is_last {
        tls.send_close_notify();
    }
    while tls.wants_write() {
        tls.write_tls(buffer)?;
    }
    Ok(())
}
