//! Strings: flat when short, a rope of chunks when long.

use std::borrow::Cow;
use std::ops::Range;

use super::chunk::Chunk;
use crate::base::relocation::{Movable, Mover};

/// The length of every chunk of a rope but the last.
pub const CHUNK_BYTES: usize = 64 * 1024;

/// A long string, in chunks so that a write during a snapshot does not copy all of it.
#[derive(Clone, Default)]
pub struct Rope {
    chunks: Vec<Chunk<Vec<u8>>>,
}

impl Rope {
    /// None may be empty, and all but the last must have [`CHUNK_BYTES`].
    pub fn from_chunks(chunks: impl Iterator<Item = Vec<u8>>) -> Self {
        Rope { chunks: chunks.map(Chunk::new).collect() }
    }

    pub fn len(&self) -> usize {
        self.chunks.last().map_or(0, |last| (self.chunks.len() - 1) * CHUNK_BYTES + last.len())
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if self.chunks.last().is_none_or(|last| last.len() == CHUNK_BYTES) {
                self.chunks.push(Chunk::default());
            }
            let last = self.chunks.last_mut().expect("one was just pushed").make_mut();
            let (head, rest) = bytes.split_at(bytes.len().min(CHUNK_BYTES - last.len()));
            let needed = last.len() + head.len();
            if needed > last.capacity() {
                last.reserve_exact(needed.max(last.len() * 2).min(CHUNK_BYTES) - last.len());
            }
            last.extend_from_slice(head);
            bytes = rest;
        }
    }

    /// Overwrites from `offset`, first padding with zeros if the string is shorter than that.
    pub fn write(&mut self, mut offset: usize, mut bytes: &[u8]) {
        static ZEROS: [u8; CHUNK_BYTES] = [0; CHUNK_BYTES];
        while self.len() < offset {
            self.append(&ZEROS[..CHUNK_BYTES.min(offset - self.len())]);
        }
        while !bytes.is_empty() && offset < self.len() {
            let target = &mut self.chunks[offset / CHUNK_BYTES].make_mut()[offset % CHUNK_BYTES..];
            let (head, rest) = bytes.split_at(bytes.len().min(target.len()));
            target[..head.len()].copy_from_slice(head);
            offset += head.len();
            bytes = rest;
        }
        self.append(bytes);
    }

    /// The chunks in order, for a reader that frees each as it goes.
    pub fn into_chunks(self) -> impl Iterator<Item = Chunk<Vec<u8>>> {
        self.chunks.into_iter()
    }
}

impl From<&[u8]> for Rope {
    fn from(bytes: &[u8]) -> Self {
        std::iter::once(bytes).collect()
    }
}

impl<'a> FromIterator<&'a [u8]> for Rope {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(pieces: I) -> Self {
        let mut rope = Rope::default();
        pieces.into_iter().for_each(|piece| rope.append(piece));
        rope
    }
}

/// A borrowed string, however it is stored.
#[derive(Clone, Copy)]
pub enum Text<'a> {
    Flat(&'a [u8]),
    Chunked(&'a Rope),
}

impl<'a> Text<'a> {
    pub fn len(self) -> usize {
        match self {
            Text::Flat(bytes) => bytes.len(),
            Text::Chunked(rope) => rope.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The whole string, in order.
    pub fn pieces(self) -> impl Iterator<Item = &'a [u8]> {
        self.range(0..self.len())
    }

    /// The part of `range` that lies inside the string, in order.
    pub fn range(self, range: Range<usize>) -> impl Iterator<Item = &'a [u8]> {
        let (mut at, end) = (range.start, range.end.min(self.len()));
        std::iter::from_fn(move || {
            let rest = match self {
                _ if at >= end => return None,
                Text::Flat(bytes) => &bytes[at..],
                Text::Chunked(rope) => &rope.chunks[at / CHUNK_BYTES][at % CHUNK_BYTES..],
            };
            let piece = &rest[..rest.len().min(end - at)];
            at += piece.len();
            Some(piece)
        })
    }

    /// Fills `out` from `offset`, with zeros past the end of the string.
    pub fn read(self, offset: usize, out: &mut [u8]) {
        let mut filled = 0;
        for piece in self.range(offset..offset.saturating_add(out.len())) {
            out[filled..filled + piece.len()].copy_from_slice(piece);
            filled += piece.len();
        }
        out[filled..].fill(0);
    }

    /// One slice; a copy if the string spans several chunks.
    pub fn contiguous(self) -> Cow<'a, [u8]> {
        match self {
            Text::Flat(bytes) => Cow::Borrowed(bytes),
            Text::Chunked(rope) if rope.chunks.len() == 1 => Cow::Borrowed(&rope.chunks[0]),
            Text::Chunked(_) => Cow::Owned(self.pieces().collect::<Vec<_>>().concat()),
        }
    }
}

impl Movable for Rope {
    fn relocate(&mut self, mover: &mut Mover) {
        self.chunks.relocate(mover);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rope_matches_a_plain_vector_and_its_clones_stay_put() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut rope, mut model) = (Rope::default(), Vec::new());
        for round in 1..60u8 {
            let (frozen, frozen_model) = (rope.clone(), model.clone());
            let offset = random.usize(..model.len() + CHUNK_BYTES / 2);
            let bytes = vec![round; random.usize(1..2 * CHUNK_BYTES)];
            rope.write(offset, &bytes);
            model.resize(model.len().max(offset + bytes.len()), 0);
            model[offset..offset + bytes.len()].copy_from_slice(&bytes);
            assert!(Text::Chunked(&rope).contiguous() == model);
            assert!(Text::Chunked(&frozen).contiguous() == frozen_model);
        }
        let mut tail = [9; 4];
        Text::Chunked(&rope).read(model.len() - 1, &mut tail);
        assert_eq!(tail, [model[model.len() - 1], 0, 0, 0]);
    }
}
