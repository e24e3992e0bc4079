//! A copy-on-write counted B-tree of tagged byte strings, under both lists and sorted sets.
//!
//! A short sequence is one bare page. A longer one is a tree of [`Chunk`](super::chunk::Chunk)s in
//! which each branch knows how many items lie under each child, so a place is found by rank or,
//! if the owner keeps the items sorted, by value.

mod node;
mod page;

use std::io;
use std::ops::Range;

pub use node::{After, Cut};
use node::{Branch, Seek};
use page::{Page, Tag};

use super::chunk::Payload;

#[derive(Clone)]
pub struct Tree<T>(Shape<T>);

#[derive(Clone)]
enum Shape<T> {
    Small(Page<T>),
    Large(Box<Large<T>>),
}

#[derive(Clone)]
struct Large<T> {
    root: Branch<T>,
    len: usize,
    used_bytes: usize,
}

impl<T: Tag> Large<T> {
    fn over(page: Page<T>) -> Shape<T> {
        let (len, used_bytes) = (page.len(), page.used_bytes());
        Shape::Large(Box::new(Large { root: Branch::over(page), len, used_bytes }))
    }
}

impl<T: Tag> Default for Tree<T> {
    fn default() -> Self {
        Tree(Shape::Small(Page::default()))
    }
}

impl<T: Tag> Tree<T> {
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

    /// Heap bytes; for a large tree an estimate, which takes pages to be four fifths full.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Shape::Small(page) => page.heap_bytes(),
            Shape::Large(large) => {
                let slack = (large.used_bytes / 4).min(large.len * T::PAGE_BYTES / 16);
                size_of::<Large<T>>() + large.used_bytes + slack
            }
        }
    }

    /// The page that has the item at `index`, and the item's slot in it.
    fn locate(&self, index: usize) -> (&Page<T>, usize) {
        match &self.0 {
            Shape::Small(page) => (page, index),
            Shape::Large(large) => {
                let (page, end) = large.root.find(large.len, &mut After(index + 1));
                (page, end - 1)
            }
        }
    }

    pub fn get(&self, index: usize) -> Option<(&[u8], T)> {
        let (page, slot) = (index < self.len()).then(|| self.locate(index))?;
        Some((page.bytes(slot), page.tag(slot)))
    }

    /// The items in the part of `range` that exists.
    pub fn range(&self, range: Range<usize>) -> Items<'_, T> {
        Items { tree: self, rest: range.start..range.end.min(self.len()), front: None, back: None }
    }

    /// How many items of a sorted tree lie before the cut.
    pub fn rank(&self, cut: Cut<T>) -> usize {
        match &self.0 {
            Shape::Small(page) => cut.slot(page),
            Shape::Large(large) => large.root.rank(large.len, cut),
        }
    }

    pub fn insert(&mut self, mut gap: impl Seek<T>, bytes: &[u8], tag: T) {
        match &mut self.0 {
            Shape::Small(page) if page.fits(bytes) => page.insert(gap.slot(page), bytes, tag),
            Shape::Small(page) if page.len() == 0 => self.0 = Large::over(Page::of(bytes, tag)),
            Shape::Small(page) => {
                self.0 = Large::over(std::mem::take(page));
                self.insert(gap, bytes, tag);
            }
            Shape::Large(large) => {
                large.root.insert(large.len, &mut gap, bytes, tag);
                large.root.grow_root();
                large.len += 1;
                large.used_bytes += Page::<T>::cost(bytes);
            }
        }
    }

    /// Removes up to `count` items just before the gap, at least one, and returns how many.
    pub fn remove_before(&mut self, mut gap: impl Seek<T>, count: usize) -> usize {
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
    pub fn consume(self, visit: &mut impl FnMut(&[u8], T) -> io::Result<()>) -> io::Result<()> {
        let mut visit_page = |page: &Page<T>| {
            (0..page.len()).try_for_each(|slot| visit(page.bytes(slot), page.tag(slot)))
        };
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
        let costs = self.range(0..large.len).map(|(bytes, _)| Page::<T>::cost(bytes));
        assert_eq!(large.used_bytes, costs.sum::<usize>());
        large.root.check(large.len)
    }
}

/// Walks a range from either end, descending from the root once per page.
#[derive(Clone)]
pub struct Items<'a, T> {
    tree: &'a Tree<T>,
    rest: Range<usize>,
    /// The page and slot of the next item from that end, unless a page has just run out.
    front: Option<(&'a Page<T>, usize)>,
    back: Option<(&'a Page<T>, usize)>,
}

impl<'a, T: Tag> Iterator for Items<'a, T> {
    type Item = (&'a [u8], T);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let index = self.rest.next()?;
        let (page, slot) = self.front.unwrap_or_else(|| self.tree.locate(index));
        self.front = (slot + 1 < page.len()).then_some((page, slot + 1));
        Some((page.bytes(slot), page.tag(slot)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.rest.size_hint()
    }
}

impl<T: Tag> DoubleEndedIterator for Items<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let index = self.rest.next_back()?;
        let (page, slot) = self.back.unwrap_or_else(|| self.tree.locate(index));
        self.back = slot.checked_sub(1).map(|previous| (page, previous));
        Some((page.bytes(slot), page.tag(slot)))
    }
}

impl<T: Tag> ExactSizeIterator for Items<'_, T> {}
