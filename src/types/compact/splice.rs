//! Changes to a row where it is stored.

use std::ops::Range;

use super::cell::Cell;
use super::row::{COUNT_BYTES, Row};
use crate::types::Home;

/// Where some neighbouring cells lie in a row.
#[derive(Clone)]
pub struct Span {
    pub cells: Range<usize>,
    pub bodies: Range<usize>,
}

impl Span {
    /// Of a pair's span, the part that `second` takes.
    #[inline]
    pub fn of_second(&self, second: Cell) -> Span {
        let bodies = self.bodies.end - second.stored_bytes()..self.bodies.end;
        Span { cells: self.cells.end - 1..self.cells.end, bodies }
    }
}

/// The row at the start of a compact collection's bytes.
pub struct RowMut<'a> {
    home: &'a mut dyn Home,
    count: usize,
    bodies_bytes: usize,
    /// With whatever follows the row, which moves along.
    total_bytes: usize,
}

impl<'a> RowMut<'a> {
    #[inline]
    pub fn new(home: &'a mut dyn Home, suffix_bytes: usize) -> Self {
        let bytes = home.compact().expect("only a compact collection has a row").1;
        let (total_bytes, row) = (bytes.len(), Row::read(&bytes[..bytes.len() - suffix_bytes]));
        RowMut { count: row.len(), bodies_bytes: row.bytes() - row.len(), total_bytes, home }
    }

    /// Inserts into a gap, removes a span, or replaces a span with as many cells. Each of those
    /// moves everything in one direction.
    #[inline]
    pub fn splice(self, old: Span, new: &[Cell]) {
        debug_assert!(old.cells.is_empty() || new.is_empty() || old.cells.len() == new.len());
        let new_bytes: usize = new.iter().map(|cell| cell.stored_bytes()).sum();
        let codes_start = self.bodies_bytes - old.bodies.len() + new_bytes;
        let count = self.count - old.cells.len() + new.len();
        let total_bytes = self.total_bytes - self.bodies_bytes - self.count + codes_start + count;

        let middle = old.bodies.end..self.bodies_bytes + old.cells.start;
        let tail = self.bodies_bytes + old.cells.end..self.total_bytes;
        let (middle_start, tail_start) = (old.bodies.start + new_bytes, total_bytes - tail.len());
        let bytes = self.home.resize(total_bytes.max(self.total_bytes));
        if total_bytes > self.total_bytes {
            bytes.copy_within(tail, tail_start);
            bytes.copy_within(middle, middle_start);
        } else if total_bytes < self.total_bytes {
            bytes.copy_within(middle, middle_start);
            bytes.copy_within(tail, tail_start);
        }

        let mut offset = old.bodies.start;
        for (index, cell) in (old.cells.start..).zip(new) {
            bytes[codes_start + index] = cell.code;
            cell.write(&mut bytes[offset..offset + cell.stored_bytes()]);
            offset += cell.stored_bytes();
        }
        let count_bytes = u16::try_from(count).expect("rows are short").to_le_bytes();
        bytes[codes_start + count..][..COUNT_BYTES].copy_from_slice(&count_bytes);
        if total_bytes < self.total_bytes {
            self.home.resize(total_bytes);
        }
    }

    /// Moves a span to a gap outside it.
    pub fn shift(self, span: Span, gap: Span) {
        fn rotate(bytes: &mut [u8], moved: Range<usize>, gap: usize) {
            if gap <= moved.start {
                bytes[gap..moved.end].rotate_right(moved.len());
            } else {
                bytes[moved.start..gap].rotate_left(moved.len());
            }
        }
        let (bodies, codes) = self.home.resize(self.total_bytes).split_at_mut(self.bodies_bytes);
        rotate(bodies, span.bodies, gap.bodies.start);
        rotate(codes, span.cells, gap.cells.start);
    }
}
