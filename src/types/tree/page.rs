//! A short sequence of tagged byte strings in one allocation: the leaf of a [`super::Tree`].
//!
//! ```text
//! | slot 0 | slot 1 | ... | free | bytes of the items, in any order, with holes |
//! slot = offset: u16, length: u16, tag
//! ```
//!
//! Inserting or removing anywhere moves slots only. Holes go when the page is next rebuilt.
//! An item too long for a page gets an oversized page to itself.

use std::marker::PhantomData;
use std::ops::Range;

use crate::base::prefetch::Lines;
use crate::types::chunk::Payload;

/// The fixed-size part of an item, kept in its slot so that a search reads little else.
pub trait Tag: Copy + PartialOrd {
    const BYTES: usize;
    /// The most that a page of several items holds, slots included.
    const PAGE_BYTES: usize;
    fn read(bytes: &[u8]) -> Self;
    fn write(self, bytes: &mut [u8]);
}

impl Tag for () {
    const BYTES: usize = 0;
    const PAGE_BYTES: usize = 4096;

    fn read(_: &[u8]) {}

    fn write(self, _: &mut [u8]) {}
}

impl Tag for f64 {
    const BYTES: usize = 8;
    const PAGE_BYTES: usize = 2048;

    #[inline]
    fn read(bytes: &[u8]) -> f64 {
        f64::from_ne_bytes(bytes.try_into().expect("a slot holds a whole tag"))
    }

    #[inline]
    fn write(self, bytes: &mut [u8]) {
        bytes.copy_from_slice(&self.to_ne_bytes());
    }
}

/// In place of a length: the item runs to the end of its oversized page.
const TO_END: u16 = u16::MAX;

#[derive(Clone)]
pub struct Page<T> {
    buffer: Box<[u8]>,
    len: u16,
    /// Where the bytes of the items begin.
    heap_start: u16,
    hole_bytes: u16,
    tag: PhantomData<T>,
}

impl<T: Tag> Default for Page<T> {
    fn default() -> Self {
        Page::with_capacity(0)
    }
}

impl<T: Tag> Payload for Page<T> {
    fn heap_bytes(&self) -> usize {
        self.buffer.len()
    }
}

impl<T: Tag> Page<T> {
    const SLOT_BYTES: usize = 4 + T::BYTES;

    fn with_capacity(bytes: usize) -> Self {
        let buffer = vec![0; bytes].into_boxed_slice();
        Page { buffer, len: 0, heap_start: bytes as u16, hole_bytes: 0, tag: PhantomData }
    }

    /// A page of one item, of any length.
    pub fn of(bytes: &[u8], tag: T) -> Self {
        if Self::cost(bytes) <= T::PAGE_BYTES {
            let mut page = Page::default();
            page.insert(0, bytes, tag);
            return page;
        }
        let buffer = [&[0; 16][..Self::SLOT_BYTES], bytes].concat().into_boxed_slice();
        let heap_start = Self::SLOT_BYTES as u16;
        let mut page = Page { buffer, len: 1, heap_start, hole_bytes: 0, tag: PhantomData };
        page.write_slot(0, TO_END, tag);
        page
    }

    /// What an item adds to [`Page::used_bytes`].
    pub fn cost(bytes: &[u8]) -> usize {
        Self::SLOT_BYTES + bytes.len()
    }

    pub fn len(&self) -> usize {
        usize::from(self.len)
    }

    pub fn used_bytes(&self) -> usize {
        self.buffer.len() - self.free_bytes() - usize::from(self.hole_bytes)
    }

    fn free_bytes(&self) -> usize {
        usize::from(self.heap_start) - self.len() * Self::SLOT_BYTES
    }

    pub fn fits(&self, bytes: &[u8]) -> bool {
        self.used_bytes() + Self::cost(bytes) <= T::PAGE_BYTES
    }

    /// Loads all the slots at once, which a binary search would miss one after another, and the
    /// place of the next item's bytes.
    #[inline]
    pub fn prefetch(&self) {
        Lines::of(&self.buffer[..self.len() * Self::SLOT_BYTES]).prefetch();
        Lines::at(self.buffer.as_ptr().wrapping_add(self.heap_start.saturating_sub(64).into()))
            .prefetch();
    }

    #[inline]
    fn slot(&self, index: usize) -> &[u8] {
        &self.buffer[index * Self::SLOT_BYTES..][..Self::SLOT_BYTES]
    }

    #[inline]
    pub fn tag(&self, index: usize) -> T {
        T::read(&self.slot(index)[4..])
    }

    #[inline]
    pub fn bytes(&self, index: usize) -> &[u8] {
        let slot = self.slot(index);
        let rest = &self.buffer[usize::from(u16::from_ne_bytes([slot[0], slot[1]]))..];
        match u16::from_ne_bytes([slot[2], slot[3]]) {
            TO_END => rest,
            len => &rest[..usize::from(len)],
        }
    }

    /// Points a slot at the start of the heap.
    fn write_slot(&mut self, index: usize, len: u16, tag: T) {
        let slot = &mut self.buffer[index * Self::SLOT_BYTES..][..Self::SLOT_BYTES];
        slot[..2].copy_from_slice(&self.heap_start.to_ne_bytes());
        slot[2..4].copy_from_slice(&len.to_ne_bytes());
        tag.write(&mut slot[4..]);
    }

    /// Adds an item that [fits](Page::fits).
    #[inline]
    pub fn insert(&mut self, index: usize, bytes: &[u8], tag: T) {
        debug_assert!(self.fits(bytes));
        if self.free_bytes() < Self::cost(bytes) {
            self.make_room(Self::cost(bytes));
        }
        if index < self.len() {
            let later = index * Self::SLOT_BYTES..self.len() * Self::SLOT_BYTES;
            self.buffer.copy_within(later, (index + 1) * Self::SLOT_BYTES);
        }
        self.heap_start -= bytes.len() as u16;
        self.buffer[usize::from(self.heap_start)..][..bytes.len()].copy_from_slice(bytes);
        self.write_slot(index, bytes.len() as u16, tag);
        self.len += 1;
    }

    #[cold]
    fn make_room(&mut self, extra_bytes: usize) {
        let used = self.used_bytes();
        let capacity = (used + extra_bytes + used / 2).next_multiple_of(32);
        *self = self.copy_of(0..self.len(), capacity.min(T::PAGE_BYTES));
    }

    /// Takes the full size at once, for a page that is about to be filled.
    pub fn reserve_all(&mut self) {
        if self.buffer.len() < T::PAGE_BYTES {
            *self = self.copy_of(0..self.len(), T::PAGE_BYTES);
        }
    }

    fn copy_of(&self, range: Range<usize>, capacity: usize) -> Self {
        let mut page = Page::with_capacity(capacity);
        range.for_each(|index| page.insert(page.len(), self.bytes(index), self.tag(index)));
        page
    }

    /// The sum of [`Page::cost`] over some items.
    pub fn cost_of(&self, range: Range<usize>) -> usize {
        range.map(|index| Self::cost(self.bytes(index))).sum()
    }

    /// Removes items from a page that is not oversized.
    pub fn remove(&mut self, range: Range<usize>) {
        for index in range.clone() {
            self.hole_bytes += self.bytes(index).len() as u16;
        }
        let later = range.end * Self::SLOT_BYTES..self.len() * Self::SLOT_BYTES;
        self.buffer.copy_within(later, range.start * Self::SLOT_BYTES);
        self.len -= range.len() as u16;
    }

    /// The items before `index` and those from it on, each half with some room to grow.
    pub fn split(&self, index: usize) -> [Self; 2] {
        [0..index, index..self.len()].map(|half| {
            let capacity = self.cost_of(half.clone()) * 3 / 2;
            self.copy_of(half, capacity.min(T::PAGE_BYTES))
        })
    }

    /// Adds the items of `other`, which must fit, at the end.
    pub fn append(&mut self, other: &Self) {
        for index in 0..other.len() {
            self.insert(self.len(), other.bytes(index), other.tag(index));
        }
    }
}
