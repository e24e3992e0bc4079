//! The Redis wire protocol.

mod bound;
mod reply;
mod request;

pub use bound::{Bound, Overflow};
pub use reply::{Protocol, Reply};
pub use request::{Limits, Parsed, PartialBulk, ProtocolError, RequestParser};

use crate::base::number::format_int;

/// The most that a header, and the line end after a string, add to an element.
pub const FRAMING_BYTES_MAX: usize = 25;

/// Appends a command as an array of bulk strings, the form that logs and replicas read.
pub fn write_command(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    write_header(out, b'*', args.len());
    for arg in args {
        write_bulk(out, arg.as_ref());
    }
}

#[inline]
pub fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + FRAMING_BYTES_MAX);
    write_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// Appends a type byte, a length and the line end.
#[inline]
pub fn write_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    let digit = |place: usize| b'0' + (len / place % 10) as u8;
    // Copies of a fixed size compile to single stores, and nearly all lengths are short.
    match len {
        0..10 => out.extend_from_slice(&[kind, digit(1), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(10), digit(1), b'\r', b'\n']),
        100..1000 => out.extend_from_slice(&[kind, digit(100), digit(10), digit(1), b'\r', b'\n']),
        _ => {
            out.push(kind);
            out.extend_from_slice(&format_int(len));
            out.extend_from_slice(b"\r\n");
        }
    }
}
