//! Values in RDB form. Collections are written element by element, which every server loads.

use std::io;

use super::encode_stream::{NodeEncoder, StreamTail};
use super::format::{Dialect, STRING_BYTES_MAX, prefix, type_byte};
use super::lzf::{BLOCK_BYTES_MAX, Compressor};
use super::output::{Item, Output, Source, blocks, earliest_field_expiry_ms};
use crate::base::number::parse_i64;
use crate::types::{Text, ValueRef};

const INT_32_DIGITS_MAX: usize = 11;
const COMPRESSED_BYTES_MIN: usize = 21;
/// Compression has to pay for its longer prefix.
const SAVING_BYTES_MIN: usize = 4;
/// After this many strings in a row that did not shrink, such as tokens or ciphertext, short ones
/// are only sampled until one does.
const NOISE_RUN_LEN: u64 = 256;
const NOISE_SAMPLE_INTERVAL: u64 = 13;
const SHORT_BYTES_MAX: usize = 512;

pub struct ValueEncoder {
    pub dialect: Dialect,
    compressor: Option<Compressor>,
    strings_since_saving: u64,
}

impl ValueEncoder {
    pub fn new(dialect: Dialect, compress: bool) -> Self {
        let compressor = compress.then(Compressor::default);
        ValueEncoder { dialect, compressor, strings_since_saving: 0 }
    }

    #[inline]
    pub fn type_byte(&self, value: ValueRef) -> u8 {
        match value {
            ValueRef::Text(_) => type_byte::STRING,
            ValueRef::List(_) => type_byte::LIST,
            ValueRef::Set(_) => type_byte::SET,
            ValueRef::ZSet(_) => type_byte::ZSET,
            ValueRef::Hash(hash) if hash.next_expiry_ms().is_none() => type_byte::HASH,
            ValueRef::Hash(_) if self.dialect == Dialect::Valkey9 => {
                type_byte::VALKEY_HASH_WITH_TTLS
            }
            ValueRef::Hash(_) => type_byte::HASH_WITH_TTLS,
            ValueRef::Stream(_) if self.dialect.has_active_times() => {
                type_byte::STREAM_WITH_ACTIVITY
            }
            ValueRef::Stream(_) => type_byte::STREAM,
        }
    }

    /// What follows the key, in the layout of [`Self::type_byte`].
    #[inline]
    pub fn value(&mut self, out: &mut Output, source: Source) -> io::Result<()> {
        match source.value() {
            ValueRef::Text(Text::Flat(bytes)) => self.string(out, bytes),
            ValueRef::Text(text) if text.len() <= BLOCK_BYTES_MAX => {
                self.string(out, &text.contiguous())
            }
            _ => self.items(out, source),
        }
    }

    #[inline(never)]
    fn items(&mut self, out: &mut Output, source: Source) -> io::Result<()> {
        let (mut compressed, mut stream_tail) = (false, None);
        // A stored time of zero or less would read back as no TTL.
        let earliest_ms = earliest_field_expiry_ms(source.value()).map(|ms| ms.max(1));
        // Redis puts each TTL before its field, counted from the earliest. Valkey puts it after.
        let has_trailing_ttls = earliest_ms.is_some() && self.dialect == Dialect::Valkey9;
        let earliest_ms = earliest_ms.filter(|_| !has_trailing_ttls);
        match source.value() {
            ValueRef::Text(text) => compressed = self.long_string_head(out, text),
            ValueRef::Stream(stream) => {
                put_length(out.buffer, stream.entries.node_count() as u64);
                stream_tail = Some(StreamTail::of(stream));
            }
            collection => {
                out.buffer.extend(earliest_ms.into_iter().flat_map(i64::to_le_bytes));
                put_length(out.buffer, collection.len() as u64);
            }
        }
        let mut nodes = NodeEncoder::new(self.dialect);
        source.walk(|item| match item {
            Item::Block(block) => self.block(out, block, compressed),
            Item::Element(element) => self.string(out, element),
            Item::Scored(member, score) => {
                self.string(out, member)?;
                out.buffer.extend(score.to_le_bytes());
                Ok(())
            }
            Item::Field(name, value, expiry_ms) => {
                if let Some(earliest_ms) = earliest_ms {
                    let distance = |ms: i64| ms.max(1).abs_diff(earliest_ms) + 1;
                    put_length(out.buffer, expiry_ms.map_or(0, distance));
                }
                self.string(out, name)?;
                self.string(out, value)?;
                if has_trailing_ttls {
                    out.buffer.extend(expiry_ms.map_or(-1, |ms| ms.max(1)).to_le_bytes());
                }
                Ok(())
            }
            Item::Node(node) => {
                self.string(out, &node.base_id().to_bits().to_be_bytes())?;
                self.string(out, nodes.listpack(node))
            }
        })?;
        stream_tail.map_or(Ok(()), |tail| tail.write(self, out))
    }

    #[inline]
    pub fn string(&mut self, out: &mut Output, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() > BLOCK_BYTES_MAX {
            return self.long_string(out, Text::Flat(bytes));
        }
        if bytes.len() <= INT_32_DIGITS_MAX
            && let Some(Ok(integer)) = parse_i64(bytes).map(i32::try_from)
        {
            put_integer(out.buffer, integer);
        } else if bytes.len() >= COMPRESSED_BYTES_MIN
            && self.is_worth_trying(bytes.len())
            && let Some(compressor) = &mut self.compressor
            && let Some(block) = compressor.compress(bytes, bytes.len() - SAVING_BYTES_MIN)
        {
            self.strings_since_saving = 0;
            put_lzf_head(out.buffer, block.len(), bytes.len());
            out.buffer.extend_from_slice(block);
        } else {
            put_length(out.buffer, bytes.len() as u64);
            out.buffer.extend_from_slice(bytes);
        }
        out.spill()
    }

    /// Counts a string that might be compressed.
    #[inline]
    fn is_worth_trying(&mut self, len: usize) -> bool {
        self.strings_since_saving += 1;
        len > SHORT_BYTES_MAX
            || self.strings_since_saving < NOISE_RUN_LEN
            || self.strings_since_saving.is_multiple_of(NOISE_SAMPLE_INTERVAL)
    }

    #[cold]
    fn long_string(&mut self, out: &mut Output, text: Text) -> io::Result<()> {
        let compressed = self.long_string_head(out, text);
        blocks(text).try_for_each(|block| self.block(out, block, compressed))
    }

    /// Returns whether the blocks must be compressed. The compressed size comes first in the file,
    /// so to avoid holding the result, the string is compressed once here just to measure it.
    fn long_string_head(&mut self, out: &mut Output, text: Text) -> bool {
        if let Some(compressor) = &mut self.compressor
            && text.len() as u64 <= STRING_BYTES_MAX
        {
            let size: usize =
                blocks(text).map(|block| compressor.compress_always(block).len()).sum();
            if size + SAVING_BYTES_MIN <= text.len() {
                put_lzf_head(out.buffer, size, text.len());
                return true;
            }
        }
        put_length(out.buffer, text.len() as u64);
        false
    }

    fn block(&mut self, out: &mut Output, block: &[u8], compressed: bool) -> io::Result<()> {
        match &mut self.compressor {
            Some(compressor) if compressed => out.put(compressor.compress_always(block)),
            _ => out.put(block),
        }
    }
}

#[inline]
pub fn put_length(buffer: &mut Vec<u8>, length: u64) {
    match length {
        ..0x40 => buffer.push(length as u8),
        0x40..0x4000 => buffer.extend([prefix::LENGTH_14 | (length >> 8) as u8, length as u8]),
        0x4000..=0xFFFF_FFFF => {
            buffer.push(prefix::LENGTH_32);
            buffer.extend((length as u32).to_be_bytes());
        }
        _ => {
            buffer.push(prefix::LENGTH_64);
            buffer.extend(length.to_be_bytes());
        }
    }
}

fn put_integer(buffer: &mut Vec<u8>, integer: i32) {
    let (prefix, width) = match integer {
        -0x80..0x80 => (prefix::INT_8, 1),
        -0x8000..0x8000 => (prefix::INT_16, 2),
        _ => (prefix::INT_32, 4),
    };
    buffer.push(prefix);
    buffer.extend_from_slice(&integer.to_le_bytes()[..width]);
}

#[inline]
fn put_lzf_head(buffer: &mut Vec<u8>, block_len: usize, len: usize) {
    buffer.push(prefix::LZF);
    put_length(buffer, block_len as u64);
    put_length(buffer, len as u64);
}
