//! Writing of replies in RESP2 or RESP3.

use super::{Bound, FRAMING_BYTES_MAX, Overflow, write_bulk, write_header};
use crate::base::buffer;
use crate::base::memory::Overhead;
use crate::base::number::{format_f64, format_int};
use crate::types::Text;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// A buffer of replies. RESP3 types fall back to their RESP2 forms by themselves.
#[derive(Default)]
pub struct Reply {
    pub bytes: Vec<u8>,
    pub protocol: Protocol,
    pub bound: Bound,
    /// Set once something was left out for the bound. Whoever set that must then discard the reply.
    pub overflow: Option<Overflow>,
    /// What it has grown to, until its owner accounts for it.
    pub growth: Overhead,
}

/// The place of a header whose length is known only after its elements are written.
#[must_use]
pub struct Deferred(usize);

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Reply { protocol, ..Reply::default() }
    }

    /// Makes room for `bytes` more, if the bound allows it.
    #[inline]
    fn fits(&mut self, bytes: usize) -> bool {
        self.bytes.capacity() - self.bytes.len() >= bytes || self.grow(bytes)
    }

    #[cold]
    fn grow(&mut self, bytes: usize) -> bool {
        if self.overflow.is_none() {
            match self.bound.capacity_max(self.bytes.len(), bytes) {
                Ok(most) => buffer::grow(&mut self.bytes, bytes, most, &mut self.growth),
                Err(overflow) => self.overflow = Some(overflow),
            }
        }
        self.overflow.is_none()
    }

    /// Drops the bytes from `start` on, with their memory, and forgets any overflow.
    pub fn discard_from(&mut self, start: usize) {
        buffer::cut_back(&mut self.bytes, start);
        self.overflow = None;
        self.growth.set(0);
    }

    /// Appends RESP from another buffer, without keeping both.
    pub fn append(&mut self, mut bytes: Vec<u8>) {
        if self.bytes.is_empty() && bytes.len() > self.bytes.capacity() {
            self.growth.set(bytes.capacity());
            self.bytes = bytes;
        } else if self.fits(bytes.len()) {
            buffer::consume(&mut bytes, |slice| self.bytes.extend_from_slice(slice));
        }
    }

    #[inline]
    fn header(&mut self, kind: u8, len: usize) {
        if self.fits(FRAMING_BYTES_MAX) {
            write_header(&mut self.bytes, kind, len);
        }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// Appends bytes that are already RESP.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        if self.fits(bytes.len()) {
            self.bytes.extend_from_slice(bytes);
        }
    }

    /// It is never left out: its request was longer, and a command may take it back.
    #[inline]
    pub fn ok(&mut self) {
        buffer::reserve(&mut self.bytes, 5, &mut self.growth);
        self.bytes.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// `text` starts with the error code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        let len = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
        self.line(b'-', &text[..len]);
    }

    /// Line ends inside `text` become spaces, so that a user's text cannot forge a reply.
    fn line(&mut self, kind: u8, text: &[u8]) {
        if !self.fits(text.len() + 3) {
            return;
        }
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|&b| if matches!(b, b'\r' | b'\n') { b' ' } else { b }));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn int(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(value) => self.count(value),
            Err(_) => self.line(b':', &format_int(value)),
        }
    }

    /// An integer reply from a length or a count.
    #[inline]
    pub fn count(&mut self, value: usize) {
        self.header(b':', value);
    }

    /// The integer 1 or 0, in both protocols.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.count(usize::from(value));
    }

    /// A RESP3 boolean.
    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.flag(value),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        if self.fits(bytes.len() + FRAMING_BYTES_MAX) {
            write_bulk(&mut self.bytes, bytes);
        }
    }

    pub fn optional_bulk(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// A bulk string from a stored string.
    #[inline]
    pub fn text(&mut self, text: Text<'_>) {
        match text {
            Text::Flat(bytes) => self.bulk(bytes),
            Text::Chunked(_) => self.bulk_from_pieces(text.len(), text.pieces()),
        }
    }

    /// A bulk string from pieces that add up to `len` bytes.
    pub fn bulk_from_pieces<'a>(&mut self, len: usize, pieces: impl Iterator<Item = &'a [u8]>) {
        if self.fits(len + FRAMING_BYTES_MAX) {
            self.header(b'$', len);
            pieces.for_each(|piece| self.raw(piece));
            self.raw(b"\r\n");
        }
    }

    /// Text for people to read; `format` is `txt` or `mkd`.
    pub fn verbatim(&mut self, format: &[u8; 3], text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4);
        [format, &b":"[..], text, b"\r\n"].into_iter().for_each(|part| self.raw(part));
    }

    pub fn double(&mut self, value: f64) {
        self.double_text(&format_f64(value));
    }

    /// A double that the caller has formatted.
    pub fn double_text(&mut self, text: &[u8]) {
        if self.is_resp3() { self.line(b',', text) } else { self.bulk(text) }
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        if self.is_resp3() { self.line(b'(', digits) } else { self.bulk(digits) }
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    /// A whole array of bulk strings.
    pub fn bulks(&mut self, items: impl IntoIterator<Item: AsRef<[u8]>>) {
        let header = self.defer();
        let len = items.into_iter().map(|item| self.bulk(item)).count();
        self.finish_array(header, len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.header(b'%', pairs) } else { self.array(pairs * 2) }
    }

    pub fn set(&mut self, len: usize) {
        if self.is_resp3() { self.header(b'~', len) } else { self.array(len) }
    }

    pub fn push(&mut self, len: usize) {
        if self.is_resp3() { self.header(b'>', len) } else { self.array(len) }
    }

    /// The reply to `COMMAND HELP`: the usage line, then `lines`, then HELP itself.
    pub fn help(&mut self, command: &str, lines: &[&str]) {
        self.array(lines.len() + 3);
        self.status(format!("{command} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
        lines.iter().chain(&["HELP", "    Prints this help."]).for_each(|line| self.status(line));
    }

    pub fn defer(&mut self) -> Deferred {
        Deferred(self.bytes.len())
    }

    pub fn finish_array(&mut self, place: Deferred, len: usize) {
        self.finish(place, |reply| reply.array(len));
    }

    pub fn finish_map(&mut self, place: Deferred, pairs: usize) {
        self.finish(place, |reply| reply.map(pairs));
    }

    fn finish(&mut self, place: Deferred, header: impl FnOnce(&mut Self)) {
        let elements_end = self.bytes.len();
        header(self);
        let header_len = self.bytes.len() - elements_end;
        self.bytes[place.0..].rotate_right(header_len);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deferred_headers_nest() {
        let mut reply = Reply::new(Protocol::Resp3);
        let outer = reply.defer();
        reply.int(-12);
        reply.bulks(["a"]);
        reply.finish_map(outer, 1);
        assert_eq!(reply.bytes, b"%1\r\n:-12\r\n*1\r\n$1\r\na\r\n");
    }

    #[test]
    fn a_bound_stops_the_growth_but_room_lets_one_value_through() {
        for (limit_bytes, overflow, kept) in
            [(50_000, Overflow::Limit, 0), (usize::MAX, Overflow::Room, 100_000)]
        {
            let bound = Bound { limit_bytes, room_bytes: 10_000, ..Bound::default() };
            let mut reply = Reply { bound, ..Reply::default() };
            reply.bulks(std::iter::repeat_n([7; 100_000], 10));
            assert_eq!(reply.overflow, Some(overflow));
            assert!((kept..kept + 100).contains(&reply.bytes.len()));
        }
    }

    #[test]
    fn an_error_stays_on_one_line() {
        let mut reply = Reply::default();
        reply.error("ERR a\r\n+OK");
        assert_eq!(reply.bytes, b"-ERR a  +OK\r\n");
    }
}
