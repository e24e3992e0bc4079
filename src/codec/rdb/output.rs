//! What both encodings share: where the bytes go, and the walk over a value.

use std::io::{self, Write};

use super::lzf::BLOCK_BYTES_MAX;
use crate::types::stream::Node;
use crate::types::{Text, Value, ValueRef};

const SPILL_BYTES: usize = 64 * 1024;

/// A buffer that either keeps everything or is emptied into a writer as it fills.
pub struct Output<'a> {
    pub buffer: &'a mut Vec<u8>,
    pub writer: Option<&'a mut dyn Write>,
}

impl Output<'_> {
    #[inline]
    pub fn spill(&mut self) -> io::Result<()> {
        if let Some(writer) = &mut self.writer
            && self.buffer.len() >= SPILL_BYTES
        {
            writer.write_all(self.buffer)?;
            self.buffer.clear();
        }
        Ok(())
    }

    /// Appends bytes of any length, keeping the buffer bounded.
    pub fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        bytes.chunks(SPILL_BYTES).try_for_each(|piece| {
            self.buffer.extend_from_slice(piece);
            self.spill()
        })
    }
}

/// Runs `write` against a buffer that keeps everything.
pub fn in_memory(buffer: &mut Vec<u8>, write: impl FnOnce(&mut Output) -> io::Result<()>) {
    write(&mut Output { buffer, writer: None }).expect("only a writer can fail");
}

/// A string in pieces that the compressor accepts.
pub fn blocks(text: Text<'_>) -> impl Iterator<Item = &[u8]> {
    text.pieces().flat_map(|piece| piece.chunks(BLOCK_BYTES_MAX))
}

pub enum Item<'a> {
    /// One of a string's [`blocks`].
    Block(&'a [u8]),
    Element(&'a [u8]),
    Scored(&'a [u8], f64),
    Field(&'a [u8], &'a [u8], Option<i64>),
    Node(&'a Node),
}

/// A value to encode. An owned one is freed chunk by chunk as it is walked.
pub enum Source<'a> {
    Borrowed(ValueRef<'a>),
    Owned(Value),
}

impl Source<'_> {
    pub fn value(&self) -> ValueRef<'_> {
        match self {
            Source::Borrowed(value) => *value,
            Source::Owned(value) => value.as_ref(),
        }
    }

    pub fn walk(self, visit: impl FnMut(Item) -> io::Result<()>) -> io::Result<()> {
        match self {
            Source::Borrowed(value) => walk_borrowed(value, visit),
            Source::Owned(value) => walk_owned(value, visit),
        }
    }
}

fn walk_borrowed(value: ValueRef, mut visit: impl FnMut(Item) -> io::Result<()>) -> io::Result<()> {
    match value {
        ValueRef::Text(text) => blocks(text).map(Item::Block).try_for_each(visit),
        ValueRef::List(list) => list.iter().try_for_each(|item| visit(Item::Element(&item))),
        ValueRef::Set(set) => set.iter().try_for_each(|member| visit(Item::Element(&member))),
        ValueRef::ZSet(zset) => {
            zset.iter().try_for_each(|(member, score)| visit(Item::Scored(&member, score)))
        }
        ValueRef::Hash(hash) => {
            hash.iter().try_for_each(|(name, value, ms)| visit(Item::Field(&name, &value, ms)))
        }
        ValueRef::Stream(stream) => stream.entries.nodes().map(Item::Node).try_for_each(visit),
    }
}

fn walk_owned(value: Value, mut visit: impl FnMut(Item) -> io::Result<()>) -> io::Result<()> {
    match value {
        Value::Text(rope) => rope.into_chunks().try_for_each(|chunk| {
            blocks(Text::Flat(&chunk)).map(Item::Block).try_for_each(&mut visit)
        }),
        Value::Compact(..) => walk_borrowed(value.as_ref(), visit),
        Value::List(list) => list.consume(&mut |item| visit(Item::Element(item))),
        Value::Set(set) => set.consume(&mut |member| visit(Item::Element(member))),
        Value::ZSet(zset) => zset.consume(&mut |member, score| visit(Item::Scored(member, score))),
        Value::Hash(hash) => {
            hash.consume(&mut |name, value, ms| visit(Item::Field(name, value, ms)))
        }
        Value::Stream(stream) => stream.entries.consume(&mut |node| visit(Item::Node(node))),
    }
}

/// When the value's first hash field expires, if it has any that do.
pub fn earliest_field_expiry_ms(value: ValueRef) -> Option<i64> {
    if let ValueRef::Hash(hash) = value { hash.next_expiry_ms() } else { None }
}
