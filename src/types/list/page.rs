//! A run of a list's items: a row with room to grow at both ends.
//!
//! ```text
//! | codes | free | bodies | free |
//! ```
//!
//! An item too long for a page gets an oversized page to itself.

use std::ops::Range;

use crate::base::memory::block_bytes;
use crate::base::relocation::{Movable, Mover};
use crate::types::chunk::Payload;
use crate::types::compact::{Cell, Cells, Row};
use crate::types::tree::Leaf;

/// A page smaller than this is not worth growing in steps, or shrinking.
const CAPACITY_BYTES_MIN: usize = 256;

#[derive(Clone, Default)]
pub struct ItemPage {
    buffer: Box<[u8]>,
    len: u16,
    bodies_start: u16,
    free_tail_bytes: u16,
}

impl Payload for ItemPage {
    fn heap_bytes(&self) -> usize {
        self.buffer.len()
    }
}

impl ItemPage {
    #[inline]
    fn bodies(&self) -> Range<usize> {
        self.bodies_start.into()..self.buffer.len() - usize::from(self.free_tail_bytes)
    }

    #[inline]
    fn row(&self) -> Row<'_> {
        Row::new(&self.buffer[..self.len()], &self.buffer[self.bodies()])
    }

    /// A page of `row` that has `lead_bytes` free before its bodies.
    fn holding(row: Row, capacity: usize, lead_bytes: usize) -> Self {
        let (codes, bodies) = row.parts();
        let bodies_start = codes.len() + lead_bytes;
        let mut buffer = Vec::with_capacity(capacity);
        buffer.extend_from_slice(codes);
        buffer.resize(bodies_start, 0);
        buffer.extend_from_slice(bodies);
        let free_tail_bytes = (capacity - buffer.len()) as u16;
        buffer.resize(capacity, 0);
        let (len, bodies_start) = (codes.len() as u16, bodies_start as u16);
        ItemPage { buffer: buffer.into(), len, bodies_start, free_tail_bytes }
    }

    /// A page of `row` with a little room on both sides.
    fn fitted(row: Row) -> Self {
        let capacity = block_bytes(row.bytes() + row.bytes() / 8).min(Self::PAGE_BYTES);
        ItemPage::holding(row, capacity, (capacity - row.bytes()) / 2)
    }

    /// Makes room for a body on one side, and gives that side most of what is left over.
    #[cold]
    fn make_room(&mut self, body_bytes: usize, at_front: bool) {
        let needed = self.used_bytes() + 1 + body_bytes;
        let capacity = block_bytes(needed.max(CAPACITY_BYTES_MIN)).max(self.buffer.len());
        let spare = capacity - needed;
        // The codes of items pushed at the back also take room at the front.
        let lead_bytes = 1 + match at_front {
            true => body_bytes + spare - spare / 16,
            false => (spare / 16).max(spare / (body_bytes + 1)).min(spare),
        };
        if capacity > self.buffer.len() {
            *self = ItemPage::holding(self.row(), capacity, lead_bytes);
        } else {
            let (bodies, start) = (self.bodies(), self.len() + lead_bytes);
            self.bodies_start = start as u16;
            self.free_tail_bytes = (capacity - start - bodies.len()) as u16;
            self.buffer.copy_within(bodies, start);
        }
    }
}

impl Leaf for ItemPage {
    type Tag = ();
    type Item<'a> = Cell<'a>;
    type Items<'a> = Cells<'a>;

    const PAGE_BYTES: usize = 8192;
    const USUAL_SLACK_DIVISOR: usize = 32;

    fn of(item: Cell) -> Self {
        let mut buffer = vec![0; Self::cost(item)].into_boxed_slice();
        buffer[0] = item.code();
        item.write(&mut buffer[1..]);
        ItemPage { buffer, len: 1, bodies_start: 1, free_tail_bytes: 0 }
    }

    #[inline]
    fn cost(item: Cell) -> usize {
        1 + item.stored_bytes()
    }

    #[inline]
    fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    fn used_bytes(&self) -> usize {
        self.len() + self.bodies().len()
    }

    fn first_tag(&self) {}

    #[inline]
    fn items(&self, range: Range<usize>) -> Cells<'_> {
        self.row().cut(range).0.cells()
    }

    #[inline]
    fn cost_of(&self, range: Range<usize>) -> usize {
        self.row().cut(range).0.bytes()
    }

    #[inline]
    fn insert(&mut self, index: usize, item: Cell) {
        debug_assert!(self.fits(item));
        let (len, size, offset) = (self.len(), item.stored_bytes(), self.row().offset(index));
        let at_front = 2 * index < len;
        let (lead_bytes, tail_bytes) = if at_front { (1 + size, 0) } else { (1, size) };
        if self.bodies().start - len < lead_bytes || usize::from(self.free_tail_bytes) < tail_bytes
        {
            self.make_room(size, at_front);
        }
        let Range { start, end } = self.bodies();
        if at_front {
            self.shift(start..start + offset, start - size);
            self.bodies_start -= size as u16;
        } else {
            self.shift(start + offset..end, start + offset + size);
            self.free_tail_bytes -= size as u16;
        }
        item.write(&mut self.buffer[usize::from(self.bodies_start) + offset..][..size]);
        self.shift(index..len, index + 1);
        self.buffer[index] = item.code();
        self.len += 1;
    }

    #[inline]
    fn remove(&mut self, range: Range<usize>) {
        let (gone, Range { start, end }) = (self.row().cut(range.clone()).1.bodies, self.bodies());
        if gone.start < end - start - gone.end {
            self.shift(start..start + gone.start, start + gone.len());
            self.bodies_start += gone.len() as u16;
        } else {
            self.shift(start + gone.end..end, start + gone.start);
            self.free_tail_bytes += gone.len() as u16;
        }
        self.shift(range.end..self.len(), range.start);
        self.len -= range.len() as u16;
        if self.buffer.len() > 2 * self.used_bytes() + 2 * CAPACITY_BYTES_MIN {
            *self = ItemPage::fitted(self.row());
        }
    }

    fn reserve_all(&mut self) {
        *self = ItemPage::holding(self.row(), Self::PAGE_BYTES, 0);
    }

    fn split(&self, index: usize) -> [Self; 2] {
        <[Row; 2]>::from(self.row().split_at(index)).map(ItemPage::fitted)
    }
}

impl ItemPage {
    /// At a list's ends there is nothing to move, and then the call is worth avoiding.
    #[inline]
    fn shift(&mut self, bytes: Range<usize>, start: usize) {
        if !bytes.is_empty() {
            self.buffer.copy_within(bytes, start);
        }
    }
}

impl Movable for ItemPage {
    fn relocate(&mut self, mover: &mut Mover) {
        self.buffer.relocate(mover);
    }
}
