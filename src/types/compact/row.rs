//! A sequence of cells at one byte each besides their bodies.
//!
//! The codes lie apart from the bodies, so a row can be walked from either end, and a cell is found
//! by adding up codes, which the compiler vectorises. Stored whole, it is `bodies | codes | count`.

use std::ops::Range;

use super::cell::{Cell, LENGTH_BYTES, LONG, WHOLE_ROW, body_bytes};
use super::splice::Span;

pub const COUNT_BYTES: usize = 2;

#[derive(Clone, Copy, Default)]
pub struct Row<'a> {
    codes: &'a [u8],
    bodies: &'a [u8],
}

/// The size of these cells' bodies, unless one of them is long.
#[inline]
fn short_bytes(codes: &[u8]) -> Option<usize> {
    let (mut total, mut highest) = (0, 0);
    // Sums in 16 bits, which this many cannot overflow, fill the vector registers better.
    for run in codes.chunks(256) {
        let mut sum = 0u16;
        for &code in run {
            sum += u16::from(body_bytes(code));
            highest = highest.max(code);
        }
        total += usize::from(sum);
    }
    (highest != LONG).then_some(total)
}

impl<'a> Row<'a> {
    #[inline]
    pub fn new(codes: &'a [u8], bodies: &'a [u8]) -> Self {
        Row { codes, bodies }
    }

    #[inline]
    pub fn read(bytes: &'a [u8]) -> Self {
        let (rest, count) = bytes.split_last_chunk().expect("a row ends with its count");
        let (bodies, codes) = rest.split_at(rest.len() - usize::from(u16::from_le_bytes(*count)));
        Row { codes, bodies }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.codes.len()
    }

    #[inline]
    pub fn bytes(self) -> usize {
        self.codes.len() + self.bodies.len()
    }

    pub fn parts(self) -> (&'a [u8], &'a [u8]) {
        (self.codes, self.bodies)
    }

    /// The row as it is stored whole.
    pub fn to_vec(self) -> Vec<u8> {
        [self.bodies, self.codes, &(self.len() as u16).to_le_bytes()].concat()
    }

    /// Where the body of the cell at `index` starts, counting from the nearer end.
    #[inline]
    pub fn offset(self, index: usize) -> usize {
        match index {
            0 => 0,
            _ if index == self.len() => self.bodies.len(),
            _ => self.inner_offset(index),
        }
    }

    fn inner_offset(self, index: usize) -> usize {
        let (before, after) = self.codes.split_at(index);
        if before.len() <= after.len() {
            let walk = || self.cells().take(index).map(Cell::stored_bytes).sum();
            short_bytes(before).unwrap_or_else(walk)
        } else {
            let walk = || self.cells().rev().take(after.len()).map(Cell::stored_bytes).sum();
            self.bodies.len() - short_bytes(after).unwrap_or_else(walk)
        }
    }

    #[inline]
    pub fn split_at(self, index: usize) -> (Self, Self) {
        let (codes, bodies) =
            (self.codes.split_at(index), self.bodies.split_at(self.offset(index)));
        (Row::new(codes.0, bodies.0), Row::new(codes.1, bodies.1))
    }

    /// The part of `range` that exists, and where that lies.
    #[inline]
    pub fn cut(self, range: Range<usize>) -> (Self, Span) {
        let end = range.end.min(self.len());
        let start = range.start.min(end);
        let (before, rest) = self.split_at(start);
        let (inside, offset) = (rest.split_at(end - start).0, before.bodies.len());
        (inside, Span { cells: start..end, bodies: offset..offset + inside.bodies.len() })
    }

    /// The gap after the last cell.
    #[inline]
    pub fn end(self) -> Span {
        Span { cells: self.len()..self.len(), bodies: self.bodies.len()..self.bodies.len() }
    }

    #[inline]
    pub fn cells(self) -> Cells<'a> {
        Cells(self)
    }

    /// The cells two at a time.
    #[inline]
    pub fn pairs(self) -> Pairs<'a> {
        Pairs(self.cells())
    }

    /// Where the first cell that equals `wanted` lies.
    #[inline]
    pub fn find(self, wanted: Cell) -> Option<Span> {
        let mut rest = self.cells();
        let index = rest.position(|cell| cell == wanted)?;
        let end = self.bodies.len() - rest.0.bodies.len();
        Some(Span { cells: index..index + 1, bodies: end - wanted.stored_bytes()..end })
    }

    /// Where the pair that starts with `wanted` lies, and its second cell.
    #[inline]
    pub fn find_pair(self, wanted: Cell) -> Option<(Span, Cell<'a>)> {
        let mut offset = 0;
        for (pair, &[first, second]) in self.codes.as_chunks().0.iter().enumerate() {
            if first.max(second) == LONG {
                return self.find_pair_from(pair, wanted);
            }
            let middle = offset + usize::from(body_bytes(first));
            let end = middle + usize::from(body_bytes(second));
            if first == wanted.code
                && (Cell { code: first, body: &self.bodies[offset..middle] }) == wanted
            {
                let span = Span { cells: 2 * pair..2 * pair + 2, bodies: offset..end };
                return Some((span, Cell { code: second, body: &self.bodies[middle..end] }));
            }
            offset = end;
        }
        None
    }

    #[cold]
    fn find_pair_from(self, first: usize, wanted: Cell) -> Option<(Span, Cell<'a>)> {
        let mut pairs = self.pairs().enumerate().skip(first);
        let (pair, (_, second)) = pairs.find(|(_, (name, _))| *name == wanted)?;
        Some((self.cut(2 * pair..2 * pair + 2).1, second))
    }

    /// How many pairs `precedes` accepts. It must accept a prefix of them.
    #[inline]
    pub fn bisect_pairs(mut self, precedes: impl Fn(Cell, Cell) -> bool) -> usize {
        const WALKED_CELLS_MAX: usize = 16;
        let mut passed = 0;
        while self.len() > WALKED_CELLS_MAX {
            let half = self.len() / 4;
            let (low, high) = self.split_at(2 * half);
            if high.pairs().next().is_some_and(|(first, second)| precedes(first, second)) {
                (self, passed) = (high, passed + half);
            } else {
                self = low;
            }
        }
        passed + self.pairs().take_while(|&(first, second)| precedes(first, second)).count()
    }
}

#[derive(Clone, Default)]
pub struct Cells<'a>(Row<'a>);

impl Cells<'_> {
    /// What a long cell takes, from the length at one of its sides.
    fn long_bytes(&self, length: Option<&[u8; LENGTH_BYTES]>) -> usize {
        match length.map_or(WHOLE_ROW, |length| u16::from_le_bytes(*length)) {
            WHOLE_ROW => self.0.bodies.len(),
            length => usize::from(length) + 2 * LENGTH_BYTES,
        }
    }
}

fn long_cell(stored: &[u8]) -> Cell<'_> {
    Cell { code: LONG, body: &stored[LENGTH_BYTES..stored.len() - LENGTH_BYTES] }
}

impl<'a> Iterator for Cells<'a> {
    type Item = Cell<'a>;

    #[inline]
    fn next(&mut self) -> Option<Cell<'a>> {
        let code = *self.0.codes.split_off_first()?;
        if code == LONG {
            let bytes = self.long_bytes(self.0.bodies.first_chunk());
            return self.0.bodies.split_off(..bytes).map(long_cell);
        }
        Some(Cell { code, body: self.0.bodies.split_off(..usize::from(body_bytes(code)))? })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.len(), Some(self.0.len()))
    }
}

impl DoubleEndedIterator for Cells<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (code, end) = (*self.0.codes.split_off_last()?, self.0.bodies.len());
        if code == LONG {
            let bytes = self.long_bytes(self.0.bodies.last_chunk());
            return self.0.bodies.split_off(end - bytes..).map(long_cell);
        }
        Some(Cell { code, body: self.0.bodies.split_off(end - usize::from(body_bytes(code))..)? })
    }
}

impl ExactSizeIterator for Cells<'_> {}

#[derive(Clone)]
pub struct Pairs<'a>(Cells<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (Cell<'a>, Cell<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, self.0.next()?))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.len() / 2, Some(self.0.len() / 2))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let second = self.0.next_back()?;
        Some((self.0.next_back()?, second))
    }
}

impl ExactSizeIterator for Pairs<'_> {}
