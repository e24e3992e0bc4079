//! Lengths and strings from a buffered source, with the offset and checksum kept on the way.

use std::io::{self, BufRead, ErrorKind};

use super::checksum::Checksum;
use super::error::{Error, Problem, Result};
use super::format::{STRING_BYTES_MAX, prefix};
use super::lzf;
use crate::base::number::format_int;

/// Room after a decompressed string for the decoder's fixed-size copies.
const LZF_SLACK_BYTES: usize = 32;

/// The start of a string.
#[derive(Clone, Copy)]
pub enum StringHead {
    Raw { len: u64 },
    Int(i32),
    Lzf { block_len: u64, len: u64 },
}

/// Reads in place from the source's buffer (the window), which is consumed and checksummed whole
/// once it is used up. The source is never asked for more than the next item needs.
pub struct Input<R> {
    source: R,
    window_offset: u64,
    window_len: usize,
    used: usize,
    checksum: Option<Checksum>,
    /// An item that spans windows.
    joined: Vec<u8>,
    /// A string that was compressed or stored as an integer.
    expanded: Vec<u8>,
}

impl<R: BufRead> Input<R> {
    pub fn new(source: R, offset: u64, checksum: Option<Checksum>) -> Self {
        let (joined, expanded) = Default::default();
        Input { source, window_offset: offset, window_len: 0, used: 0, checksum, joined, expanded }
    }

    pub fn source(&self) -> &R {
        &self.source
    }

    /// Goes on with what `wrap` makes of the rest of the source.
    pub fn map_source<S: BufRead>(mut self, wrap: impl FnOnce(R) -> S) -> Result<Input<S>> {
        self.settle()?;
        Ok(Input::new(wrap(self.source), self.window_offset, self.checksum))
    }

    pub fn into_source(mut self) -> Result<R> {
        self.settle()?;
        Ok(self.source)
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.window_offset + self.used as u64
    }

    /// Consumes what has been read from the source, and returns the checksum of all of it.
    pub fn settle(&mut self) -> Result<Option<u64>> {
        if self.used > 0 {
            let window = fill(&mut self.source, self.window_offset)?;
            if let Some(checksum) = &mut self.checksum {
                checksum.update(&window[..self.used]);
            }
            self.source.consume(self.used);
            self.window_offset += self.used as u64;
            self.window_len -= std::mem::take(&mut self.used);
        }
        Ok(self.checksum.as_ref().map(Checksum::value))
    }

    /// The unread bytes that are at hand: at least one.
    pub fn peek(&mut self) -> Result<&[u8]> {
        while self.used == self.window_len {
            self.settle()?;
            match self.source.fill_buf() {
                Ok([]) => return Err(Error::new(self.window_offset, Problem::Truncated)),
                Ok(window) => self.window_len = window.len(),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(source_error(self.window_offset, error)),
            }
        }
        Ok(&fill(&mut self.source, self.window_offset)?[self.used..self.window_len])
    }

    /// Whether the source has ended.
    pub fn is_at_end(&mut self) -> Result<bool> {
        self.settle()?;
        match self.source.fill_buf() {
            Ok(rest) => Ok(rest.is_empty()),
            Err(error) => Err(source_error(self.window_offset, error)),
        }
    }

    /// Hands over the next `len` bytes as they arrive.
    pub fn pieces(&mut self, mut len: u64, mut visit: impl FnMut(&[u8])) -> Result<()> {
        while len > 0 {
            let window = self.peek()?;
            let step = len.min(window.len() as u64) as usize;
            visit(&window[..step]);
            self.used += step;
            len -= step as u64;
        }
        Ok(())
    }

    #[inline(always)]
    pub fn bytes(&mut self, len: u64) -> Result<&[u8]> {
        if len == 0 || len > (self.window_len - self.used) as u64 {
            return self.join(len);
        }
        let start = self.used;
        self.used += len as usize;
        Ok(&fill(&mut self.source, self.window_offset)?[start..self.used])
    }

    /// The buffer grows with the bytes that arrive, never by what a length claims.
    #[cold]
    fn join(&mut self, len: u64) -> Result<&[u8]> {
        self.check_string_len(len)?;
        let mut joined = std::mem::take(&mut self.joined);
        joined.clear();
        self.pieces(len, |piece| joined.extend_from_slice(piece))?;
        self.joined = joined;
        Ok(&self.joined)
    }

    fn check_string_len(&self, len: u64) -> Result<()> {
        if len > STRING_BYTES_MAX {
            let what = format!("a string of {len} bytes (the limit is {STRING_BYTES_MAX})");
            return Err(Error::new(self.offset(), Problem::Unsupported(what)));
        }
        Ok(())
    }

    #[inline(always)]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.bytes(N as u64)?.try_into().expect("N bytes were read"))
    }

    #[inline(always)]
    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.array::<1>()?[0])
    }

    #[inline]
    pub fn time_ms(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline(always)]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline(always)]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        Ok(match first {
            ..prefix::LENGTH_14 => first.into(),
            prefix::LENGTH_14..prefix::LENGTH_32 => {
                u16::from_be_bytes([first - prefix::LENGTH_14, self.byte()?]).into()
            }
            prefix::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Error::damaged(self.offset() - 1, "unknown length encoding")),
        })
    }

    #[inline(always)]
    pub fn string_head(&mut self) -> Result<StringHead> {
        Ok(match self.byte()? {
            prefix::INT_8 => StringHead::Int(i8::from_le_bytes(self.array()?).into()),
            prefix::INT_16 => StringHead::Int(i16::from_le_bytes(self.array()?).into()),
            prefix::INT_32 => StringHead::Int(i32::from_le_bytes(self.array()?)),
            prefix::LZF => StringHead::Lzf { block_len: self.length()?, len: self.length()? },
            first => StringHead::Raw { len: self.length_from(first)? },
        })
    }

    #[inline(always)]
    pub fn string_body(&mut self, head: StringHead) -> Result<&[u8]> {
        match head {
            StringHead::Raw { len } => self.bytes(len),
            StringHead::Lzf { block_len, len } => self.decompress(block_len, len),
            StringHead::Int(integer) => {
                self.expanded.clear();
                self.expanded.extend_from_slice(&format_int(integer));
                Ok(&self.expanded)
            }
        }
    }

    fn decompress(&mut self, block_len: u64, len: u64) -> Result<&[u8]> {
        let offset = self.offset();
        let damaged = || Error::damaged(offset, "invalid LZF compressed string");
        if len > block_len.saturating_mul(lzf::EXPANSION_MAX) {
            return Err(damaged());
        }
        self.check_string_len(len)?;
        let len = len as usize;
        let mut expanded = std::mem::take(&mut self.expanded);
        let block = self.bytes(block_len)?;
        if let Some(missing @ 1..) = (len + LZF_SLACK_BYTES).checked_sub(expanded.len()) {
            expanded
                .try_reserve(missing)
                .map_err(|no| Error::new(offset, Problem::Io(no.into())))?;
            expanded.resize(len + LZF_SLACK_BYTES, 0);
        }
        if !lzf::decompress(block, &mut expanded, len) {
            return Err(damaged());
        }
        self.expanded = expanded;
        Ok(&self.expanded[..len])
    }

    #[inline(always)]
    pub fn string(&mut self) -> Result<&[u8]> {
        let head = self.string_head()?;
        self.string_body(head)
    }

    /// Reads a string that has to outlive the next read.
    #[inline(always)]
    pub fn string_into(&mut self, out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        out.extend_from_slice(self.string()?);
        Ok(())
    }
}

#[inline(always)]
fn fill(source: &mut impl BufRead, offset: u64) -> Result<&[u8]> {
    source.fill_buf().map_err(|error| source_error(offset, error))
}

/// A source that decompresses knows more than that a read failed.
#[cold]
fn source_error(offset: u64, error: io::Error) -> Error {
    Error::new(offset, error.downcast().unwrap_or_else(Problem::Io))
}
