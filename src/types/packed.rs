//! A few short key-value pairs in one allocation, in insertion order.

use std::ops::Range;

use crate::base::memory::block_bytes;
use crate::base::prefetch::Lines;
use crate::base::relocation::{Movable, Mover};

pub const PAIRS_MAX: usize = 128;
pub const PART_BYTES_MAX: usize = 64;
/// The key's length and the value's, a byte each.
const HEADER_BYTES: usize = 2;

#[derive(Clone, Default)]
pub struct Packed {
    bytes: Vec<u8>,
    len: usize,
}

/// Where a pair lies.
#[derive(Clone, Copy)]
pub struct Place {
    start: usize,
    value_start: usize,
    end: usize,
}

impl Packed {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory_usage(&self) -> usize {
        self.bytes.capacity()
    }

    /// Where a search starts. The processor follows it from there by itself.
    pub fn first_lines(&self) -> Lines {
        Lines::of(&self.bytes[..]).at_most(4)
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<Place> {
        let mut start = 0;
        while let Some(&[key_len, value_len]) = self.bytes.get(start..start + HEADER_BYTES) {
            let value_start = start + HEADER_BYTES + usize::from(key_len);
            let end = value_start + usize::from(value_len);
            if usize::from(key_len) == key.len() {
                // Names tend to share a prefix, so the last byte rules most out without a call.
                let candidate = &self.bytes[start + HEADER_BYTES..value_start];
                if candidate.last() == key.last() && candidate == key {
                    return Some(Place { start, value_start, end });
                }
            }
            start = end;
        }
        None
    }

    pub fn value(&self, place: Place) -> &[u8] {
        &self.bytes[place.value_start..place.end]
    }

    /// Replaces the value at `place`, or appends the pair. False if it does not fit.
    pub fn try_store(&mut self, place: Option<Place>, key: &[u8], value: &[u8]) -> bool {
        if key.len().max(value.len()) > PART_BYTES_MAX {
            return false;
        }
        if let Some(place) = place {
            self.bytes[place.start + 1] = value.len() as u8;
            splice(&mut self.bytes, place.value_start..place.end, value);
        } else if self.len < PAIRS_MAX {
            append(&mut self.bytes, &[key.len() as u8, value.len() as u8], key, value);
            self.len += 1;
        } else {
            return false;
        }
        true
    }

    pub fn remove(&mut self, place: Place) {
        splice(&mut self.bytes, place.start..place.end, &[]);
        self.len -= 1;
    }

    pub fn iter(&self) -> Pairs<'_> {
        Pairs(&self.bytes)
    }
}

#[derive(Default)]
pub struct Pairs<'a>(&'a [u8]);

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (&[key_len, value_len], rest) = self.0.split_first_chunk()?;
        let (key, rest) = rest.split_at(key_len.into());
        let (value, rest) = rest.split_at(value_len.into());
        self.0 = rest;
        Some((key, value))
    }
}

/// Grows to the allocator's next size, where a vector's doubling would leave too much unused.
#[inline]
fn reserve(bytes: &mut Vec<u8>, more: usize) {
    if bytes.capacity() - bytes.len() < more {
        let capacity = block_bytes(bytes.len() + more);
        bytes.reserve_exact(capacity - bytes.len());
    }
}

#[inline]
pub fn append(bytes: &mut Vec<u8>, header: &[u8], key: &[u8], value: &[u8]) {
    reserve(bytes, header.len() + key.len() + value.len());
    bytes.extend_from_slice(header);
    bytes.extend_from_slice(key);
    bytes.extend_from_slice(value);
}

/// Replaces `range` with `new`, keeping the allocation close to the length.
pub fn splice(bytes: &mut Vec<u8>, range: Range<usize>, new: &[u8]) {
    let (old_len, new_end) = (bytes.len(), range.start + new.len());
    if new_end > range.end {
        reserve(bytes, new_end - range.end);
        bytes.resize(old_len + new_end - range.end, 0);
        bytes.copy_within(range.end..old_len, new_end);
    } else if new_end < range.end {
        bytes.drain(new_end..range.end);
        if bytes.capacity() > 2 * bytes.len() + 64 {
            bytes.shrink_to_fit();
        }
    }
    bytes[range.start..new_end].copy_from_slice(new);
}

impl Movable for Packed {
    fn relocate(&mut self, mover: &mut Mover) {
        self.bytes.relocate(mover);
    }
}
