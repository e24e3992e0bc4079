//! Cuts an RDB into runs of whole entries without decoding them, so that other threads can.

use std::io::BufRead;

use super::error::Result;
use super::format::{FieldTtls, Layout, Version};
use super::input::{Input, StringHead};
use super::reader::{Lead, Reader};

const RUN_BYTES_MAX: usize = 128 * 1024;

/// Neighbouring entries of one database.
pub struct Run {
    bytes: Vec<u8>,
    offset: u64,
    version: Version,
    db: u64,
}

impl Run {
    /// Yields the entries just as the file's reader would have.
    pub fn reader(&self) -> Reader<&[u8]> {
        Reader::of_part(&self.bytes, self.offset, self.version, self.db)
    }
}

impl<R: BufRead> Reader<R> {
    /// Takes the entries that lie whole in the source's buffer. `None` if the next record is
    /// anything else (a stream, or damage, included): that one is for `next_record`.
    pub fn next_run(&mut self) -> Result<Option<Run>> {
        let offset = self.offset();
        if self.end_offset == Some(offset) {
            return Ok(None);
        }
        let window = self.input.peek()?;
        let mut probe = Input::new(&window[..window.len().min(RUN_BYTES_MAX)], 0, None);
        let mut len = 0;
        while let Ok(true) = skip_entry(&mut probe, self.version) {
            len = probe.offset();
        }
        if len == 0 {
            return Ok(None);
        }
        let bytes = self.input.bytes(len)?.to_vec();
        Ok(Some(Run { bytes, offset, version: self.version, db: self.db }))
    }
}

#[derive(Clone, Copy)]
pub(super) enum Part {
    String,
    Length,
    EightBytes,
}

/// The parts that come once, and those that then repeat after a count.
pub(super) fn shape(layout: Layout) -> Option<(&'static [Part], &'static [Part])> {
    use Part::{EightBytes, Length, String};
    Some(match layout {
        Layout::String
        | Layout::PackedList
        | Layout::PackedSet(_)
        | Layout::PackedZSet(_)
        | Layout::PackedHash(_)
        | Layout::PackedHashWithTtls { earliest: false } => (&[String], &[]),
        Layout::PackedHashWithTtls { earliest: true } => (&[EightBytes, String], &[]),
        Layout::List | Layout::Set | Layout::Quicklist { containers: false } => (&[], &[String]),
        Layout::Quicklist { containers: true } => (&[], &[Length, String]),
        Layout::ZSet { binary_scores: true } => (&[], &[String, EightBytes]),
        Layout::Hash(FieldTtls::None) => (&[], &[String, String]),
        Layout::Hash(FieldTtls::Absolute) => (&[], &[Length, String, String]),
        Layout::Hash(FieldTtls::Relative) => (&[EightBytes], &[Length, String, String]),
        Layout::Hash(FieldTtls::Trailing) => (&[], &[String, String, EightBytes]),
        Layout::ZSet { binary_scores: false }
        | Layout::TemplatedHash { .. }
        | Layout::Stream { .. }
        | Layout::Module => {
            return None;
        }
    })
}

#[inline]
fn skip_entry(input: &mut Input<&[u8]>, version: Version) -> Result<bool> {
    let Some((once, repeated)) = Layout::of(Lead::read(input)?.byte, version).and_then(shape)
    else {
        return Ok(false);
    };
    skip(input, &[Part::String])?;
    skip(input, once)?;
    if !repeated.is_empty() {
        for _ in 0..input.length()? {
            skip(input, repeated)?;
        }
    }
    Ok(true)
}

#[inline]
pub(super) fn skip(input: &mut Input<&[u8]>, parts: &[Part]) -> Result<()> {
    for part in parts {
        let len = match part {
            Part::String => match input.string_head()? {
                StringHead::Raw { len } | StringHead::Lzf { block_len: len, .. } => len,
                StringHead::Int(_) => 0,
            },
            Part::Length => input.length().map(|_| 0)?,
            Part::EightBytes => 8,
        };
        input.pieces(len, |_| {})?;
    }
    Ok(())
}
