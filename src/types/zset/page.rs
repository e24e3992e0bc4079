//! A run of a sorted set's members and scores in one allocation.
//!
//! ```text
//! | slot 0 | slot 1 | ... | free | the members, in any order, with holes |
//! slot = offset: u16, length: u16, score: f64
//! ```
//!
//! Inserting or removing anywhere moves slots only. Holes go when the page is next rebuilt.
//! A member too long for a page gets an oversized page to itself.

use std::ops::Range;

use crate::base::prefetch::Lines;
use crate::base::relocation::{Movable, Mover};
use crate::types::chunk::Payload;
use crate::types::tree::Leaf;

const SLOT_BYTES: usize = 12;
/// In place of a length: the member runs to the end of its oversized page.
const TO_END: u16 = u16::MAX;

#[derive(Clone, Default)]
pub struct ScorePage {
    buffer: Box<[u8]>,
    len: u16,
    /// Where the members begin.
    heap_start: u16,
    hole_bytes: u16,
}

impl Payload for ScorePage {
    fn heap_bytes(&self) -> usize {
        self.buffer.len()
    }
}

impl ScorePage {
    fn free_bytes(&self) -> usize {
        usize::from(self.heap_start) - self.len() * SLOT_BYTES
    }

    /// Loads all the slots at once, which a binary search would miss one after another, and the
    /// place of the next member.
    #[inline]
    pub fn prefetch(&self) {
        Lines::of(&self.buffer[..self.len() * SLOT_BYTES]).prefetch();
        Lines::at(self.buffer.as_ptr().wrapping_add(self.heap_start.saturating_sub(64).into()))
            .prefetch();
    }

    #[inline]
    fn slot(&self, index: usize) -> &[u8; SLOT_BYTES] {
        &self.buffer.as_chunks().0[index]
    }

    #[inline]
    pub fn score(&self, index: usize) -> f64 {
        let [_, _, _, _, score @ ..] = *self.slot(index);
        f64::from_ne_bytes(score)
    }

    #[inline]
    pub fn member(&self, index: usize) -> &[u8] {
        let slot = self.slot(index);
        let rest = &self.buffer[usize::from(u16::from_ne_bytes([slot[0], slot[1]]))..];
        match u16::from_ne_bytes([slot[2], slot[3]]) {
            TO_END => rest,
            len => &rest[..usize::from(len)],
        }
    }

    /// Points a slot at the start of the heap.
    fn write_slot(&mut self, index: usize, len: u16, score: f64) {
        let slot = &mut self.buffer[index * SLOT_BYTES..][..SLOT_BYTES];
        slot[..2].copy_from_slice(&self.heap_start.to_ne_bytes());
        slot[2..4].copy_from_slice(&len.to_ne_bytes());
        slot[4..].copy_from_slice(&score.to_ne_bytes());
    }

    #[cold]
    fn make_room(&mut self, extra_bytes: usize) {
        let used = self.used_bytes();
        let capacity = (used + extra_bytes + used / 2).next_multiple_of(32);
        *self = self.copy_of(0..self.len(), capacity.min(Self::PAGE_BYTES));
    }

    fn copy_of(&self, range: Range<usize>, capacity: usize) -> Self {
        let buffer = vec![0; capacity].into_boxed_slice();
        let mut page = ScorePage { buffer, len: 0, heap_start: capacity as u16, hole_bytes: 0 };
        self.items(range).for_each(|item| page.insert(page.len(), item));
        page
    }
}

impl Leaf for ScorePage {
    type Tag = f64;
    type Item<'a> = (&'a [u8], f64);
    type Items<'a> = Slots<'a>;

    const PAGE_BYTES: usize = 2048;
    const USUAL_SLACK_DIVISOR: usize = 4;

    fn of((member, score): (&[u8], f64)) -> Self {
        let mut page = ScorePage::default();
        if page.fits((member, score)) {
            page.insert(0, (member, score));
        } else {
            let buffer = [&[0; SLOT_BYTES], member].concat().into_boxed_slice();
            page = ScorePage { buffer, len: 1, heap_start: SLOT_BYTES as u16, hole_bytes: 0 };
            page.write_slot(0, TO_END, score);
        }
        page
    }

    #[inline]
    fn cost((member, _): (&[u8], f64)) -> usize {
        SLOT_BYTES + member.len()
    }

    #[inline]
    fn len(&self) -> usize {
        usize::from(self.len)
    }

    #[inline]
    fn used_bytes(&self) -> usize {
        self.buffer.len() - self.free_bytes() - usize::from(self.hole_bytes)
    }

    #[inline]
    fn first_tag(&self) -> f64 {
        self.score(0)
    }

    #[inline]
    fn items(&self, range: Range<usize>) -> Slots<'_> {
        Slots { page: self, range }
    }

    fn cost_of(&self, range: Range<usize>) -> usize {
        self.items(range).map(Self::cost).sum()
    }

    #[inline]
    fn insert(&mut self, index: usize, item @ (member, score): (&[u8], f64)) {
        debug_assert!(self.fits(item));
        if self.free_bytes() < Self::cost(item) {
            self.make_room(Self::cost(item));
        }
        if index < self.len() {
            let later = index * SLOT_BYTES..self.len() * SLOT_BYTES;
            self.buffer.copy_within(later, (index + 1) * SLOT_BYTES);
        }
        self.heap_start -= member.len() as u16;
        self.buffer[usize::from(self.heap_start)..][..member.len()].copy_from_slice(member);
        self.write_slot(index, member.len() as u16, score);
        self.len += 1;
    }

    fn remove(&mut self, range: Range<usize>) {
        for index in range.clone() {
            self.hole_bytes += self.member(index).len() as u16;
        }
        let later = range.end * SLOT_BYTES..self.len() * SLOT_BYTES;
        self.buffer.copy_within(later, range.start * SLOT_BYTES);
        self.len -= range.len() as u16;
    }

    fn reserve_all(&mut self) {
        if self.buffer.len() < Self::PAGE_BYTES {
            *self = self.copy_of(0..self.len(), Self::PAGE_BYTES);
        }
    }

    fn split(&self, index: usize) -> [Self; 2] {
        [0..index, index..self.len()].map(|half| {
            let capacity = self.cost_of(half.clone()) * 3 / 2;
            self.copy_of(half, capacity.min(Self::PAGE_BYTES))
        })
    }
}

#[derive(Clone)]
pub struct Slots<'a> {
    page: &'a ScorePage,
    range: Range<usize>,
}

impl<'a> Iterator for Slots<'a> {
    type Item = (&'a [u8], f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.range.next().map(|index| (self.page.member(index), self.page.score(index)))
    }
}

impl DoubleEndedIterator for Slots<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.range.next_back().map(|index| (self.page.member(index), self.page.score(index)))
    }
}

impl Movable for ScorePage {
    fn relocate(&mut self, mover: &mut Mover) {
        self.buffer.relocate(mover);
    }
}
