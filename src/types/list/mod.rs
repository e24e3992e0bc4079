//! The list type.

mod edit;
mod page;
#[cfg(test)]
mod tests;
mod view;

use std::io;
use std::ops::Range;

use super::compact::Cell;
use super::tree::{After, Tree};
use crate::base::relocation::{Movable, Mover};
use page::ItemPage;
pub use view::ListRef;

/// One end of a list or a sorted set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    /// The indexes of the `count` items nearest to this end, or of all `len` if that is fewer.
    pub fn nearest(self, count: usize, len: usize) -> Range<usize> {
        match self {
            End::Front => 0..count.min(len),
            End::Back => len.saturating_sub(count)..len,
        }
    }

    /// The items, starting from this end.
    pub fn walk<I: DoubleEndedIterator>(self, mut items: I) -> impl Iterator<Item = I::Item> {
        std::iter::from_fn(
            move || if self == End::Front { items.next() } else { items.next_back() },
        )
    }
}

/// A list that has outgrown the compact form.
#[derive(Clone, Default)]
pub struct List {
    items: Tree<ItemPage>,
}

impl List {
    #[inline]
    fn len(&self) -> usize {
        self.items.len()
    }

    /// Heap bytes, estimated in constant time.
    pub(super) fn memory_usage(&self) -> usize {
        self.items.memory_usage()
    }

    /// A copy that shares no chunk with this one.
    pub(super) fn duplicate(&self) -> Self {
        List { items: self.items.duplicate() }
    }

    #[inline]
    fn insert(&mut self, index: usize, item: Cell) {
        self.items.insert(After(index), item);
    }

    /// Visits the items in order, freeing chunks as it passes them.
    pub fn consume(self, visit: &mut impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        self.items.consume(&mut |item| visit(&item.element()))
    }
}

impl Movable for List {
    fn relocate(&mut self, mover: &mut Mover) {
        self.items.relocate(mover);
    }
}
