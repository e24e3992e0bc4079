//! A copy-on-write counted B-tree of pages, under both lists and sorted sets.
//!
//! A short sequence is one bare page. A longer one is a tree of [`Chunk`](super::chunk::Chunk)s in
//! which each branch knows how many items lie under each child, so a place is found by rank or,
//! if the owner keeps the items sorted, by value.

mod leaf;
mod node;

use std::io;
use std::ops::Range;

pub use leaf::Leaf;
use node::Branch;

use crate::base::relocation::{Movable, Mover};
pub use node::{After, Child, Seek};

#[derive(Clone)]
pub struct Tree<P: Leaf>(Shape<P>);

#[derive(Clone)]
enum Shape<P: Leaf> {
    Small(P),
    Large(Box<Large<P>>),
}

#[derive(Clone, Default)]
struct Large<P: Leaf> {
    root: Branch<P>,
    len: usize,
    used_bytes: usize,
}

impl<P: Leaf> Large<P> {
    fn over(page: P) -> Shape<P> {
        let (len, used_bytes) = (page.len(), page.used_bytes());
        Shape::Large(Box::new(Large { root: Branch::over(page), len, used_bytes }))
    }
}

impl<P: Leaf> Default for Tree<P> {
    fn default() -> Self {
        Tree(Shape::Small(P::default()))
    }
}

impl<P: Leaf> Tree<P> {
    pub fn len(&self) -> usize {
        match &self.0 {
            Shape::Small(page) => page.len(),
            Shape::Large(large) => large.len,
        }
    }

    /// Whether the items share one small allocation.
    pub fn is_small(&self) -> bool {
        matches!(self.0, Shape::Small(_))
    }

    /// The sum of [`Leaf::cost`] over the items.
    #[inline]
    pub fn used_bytes(&self) -> usize {
        match &self.0 {
            Shape::Small(page) => page.used_bytes(),
            Shape::Large(large) => large.used_bytes,
        }
    }

    /// Heap bytes; for a large tree an estimate.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Shape::Small(page) => page.heap_bytes(),
            Shape::Large(large) => {
                let slack =
                    (large.used_bytes / P::USUAL_SLACK_DIVISOR).min(large.len * P::PAGE_BYTES / 16);
                size_of::<Large<P>>() + large.used_bytes + slack
            }
        }
    }

    /// The page that has the item at `index`, and the item's slot in it.
    fn locate(&self, index: usize) -> (&P, usize) {
        match &self.0 {
            Shape::Small(page) => (page, index),
            Shape::Large(large) => {
                let (page, end) = large.root.find(large.len, &mut After(index + 1));
                (page, end - 1)
            }
        }
    }

    pub fn get(&self, index: usize) -> Option<P::Item<'_>> {
        let (page, slot) = (index < self.len()).then(|| self.locate(index))?;
        page.items(slot..slot + 1).next()
    }

    /// The items in the part of `range` that exists.
    pub fn range(&self, range: Range<usize>) -> Items<'_, P> {
        Items { tree: self, rest: range.start..range.end.min(self.len()), front: None, back: None }
    }

    /// How many items of a sorted tree lie before the cut.
    pub fn rank(&self, cut: impl Seek<P>) -> usize {
        match &self.0 {
            Shape::Small(page) => cut.slot(page),
            Shape::Large(large) => large.root.rank(large.len, cut),
        }
    }

    pub fn insert(&mut self, mut gap: impl Seek<P>, item: P::Item<'_>) {
        match &mut self.0 {
            Shape::Small(page) if page.fits(item) => page.insert(gap.slot(page), item),
            Shape::Small(page) if page.len() == 0 => self.0 = Large::over(P::of(item)),
            Shape::Small(page) => {
                self.0 = Large::over(std::mem::take(page));
                self.insert(gap, item);
            }
            Shape::Large(large) => {
                large.root.insert(large.len, &mut gap, item);
                large.root.grow_root();
                large.len += 1;
                large.used_bytes += P::cost(item);
            }
        }
    }

    /// Removes up to `count` items just before the gap, at least one, and returns how many.
    pub fn remove_before(&mut self, mut gap: impl Seek<P>, count: usize) -> usize {
        match &mut self.0 {
            Shape::Small(page) => {
                let end = gap.slot(page);
                page.remove(end.saturating_sub(count)..end);
                count.min(end)
            }
            Shape::Large(large) => {
                let removed = large.root.remove(large.len, &mut gap, count);
                large.len -= removed.items;
                large.used_bytes -= removed.bytes;
                if let Some(page) = large.root.shrink_root() {
                    self.0 = Shape::Small(page);
                }
                removed.items
            }
        }
    }

    /// Removes the items in the part of `range` that exists.
    pub fn remove_range(&mut self, range: Range<usize>) {
        let mut end = range.end.min(self.len());
        while range.start < end {
            end -= self.remove_before(After(end), end - range.start);
        }
    }

    /// Visits the items in order, freeing chunks as it passes them.
    pub fn consume(self, visit: &mut impl FnMut(P::Item<'_>) -> io::Result<()>) -> io::Result<()> {
        let mut visit_page = |page: &P| page.items(0..page.len()).try_for_each(&mut *visit);
        match self.0 {
            Shape::Small(page) => visit_page(&page),
            Shape::Large(large) => large.root.consume(&mut visit_page),
        }
    }

    /// A copy that shares no chunk with this one.
    pub fn duplicate(&self) -> Self {
        let Shape::Large(large) = &self.0 else { return self.clone() };
        Tree(Shape::Large(Box::new(Large { root: large.root.duplicate(), ..**large })))
    }

    /// Checks the tree's invariants, and returns its height and its number of pages.
    #[cfg(test)]
    pub fn check(&self) -> (usize, usize) {
        let Shape::Large(large) = &self.0 else { return (0, 1) };
        let costs = self.range(0..large.len).map(P::cost);
        assert_eq!(large.used_bytes, costs.sum::<usize>());
        large.root.check(large.len)
    }
}

/// Walks a range from either end, descending from the root once per page.
#[derive(Clone)]
pub struct Items<'a, P: Leaf> {
    tree: &'a Tree<P>,
    rest: Range<usize>,
    /// What is left of the page at that end.
    front: Option<P::Items<'a>>,
    back: Option<P::Items<'a>>,
}

impl<'a, P: Leaf> Iterator for Items<'a, P> {
    type Item = P::Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let index = self.rest.next()?;
        self.front.as_mut().and_then(Iterator::next).or_else(|| {
            let (page, slot) = self.tree.locate(index);
            self.front.insert(page.items(slot..page.len())).next()
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.rest.size_hint()
    }
}

impl<P: Leaf> DoubleEndedIterator for Items<'_, P> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let index = self.rest.next_back()?;
        self.back.as_mut().and_then(DoubleEndedIterator::next_back).or_else(|| {
            let (page, slot) = self.tree.locate(index);
            self.back.insert(page.items(0..slot + 1)).next_back()
        })
    }
}

impl<P: Leaf> ExactSizeIterator for Items<'_, P> {}

impl<P: Leaf> Movable for Tree<P> {
    fn relocate(&mut self, mover: &mut Mover) {
        match &mut self.0 {
            Shape::Small(page) => page.relocate(mover),
            Shape::Large(large) => {
                mover.boxed(large);
                large.root.relocate(mover);
            }
        }
    }
}
