//! What a [`super::Tree`] needs of its pages.

use std::ops::Range;

use crate::base::relocation::Movable;
use crate::types::chunk::Payload;

/// A short sequence of items in one allocation.
pub trait Leaf: Payload + Movable + Default + 'static {
    /// The part of a page's first item that its parent keeps, for searches.
    type Tag: Copy + PartialEq;
    type Item<'a>: Copy;
    type Items<'a>: DoubleEndedIterator<Item = Self::Item<'a>> + Clone;

    /// The most that a page of several items holds.
    const PAGE_BYTES: usize;
    /// The used bytes of a large tree over this are its unused ones, as a rule.
    const USUAL_SLACK_DIVISOR: usize;

    /// A page of one item, of any length.
    fn of(item: Self::Item<'_>) -> Self;
    /// What an item adds to [`Leaf::used_bytes`].
    fn cost(item: Self::Item<'_>) -> usize;
    fn len(&self) -> usize;
    fn used_bytes(&self) -> usize;
    fn first_tag(&self) -> Self::Tag;
    fn items(&self, range: Range<usize>) -> Self::Items<'_>;
    /// The sum of [`Leaf::cost`] over some items.
    fn cost_of(&self, range: Range<usize>) -> usize;
    /// Adds an item that [fits](Leaf::fits).
    fn insert(&mut self, index: usize, item: Self::Item<'_>);
    /// Removes items from a page that is not oversized.
    fn remove(&mut self, range: Range<usize>);
    /// Takes the full size at once, for a page that is about to be filled.
    fn reserve_all(&mut self);
    /// The items before `index` and those from it on, each half with some room to grow.
    fn split(&self, index: usize) -> [Self; 2];

    #[inline]
    fn fits(&self, item: Self::Item<'_>) -> bool {
        self.used_bytes() + Self::cost(item) <= Self::PAGE_BYTES
    }

    /// Adds the items of `other`, which must fit, at the end.
    fn append(&mut self, other: &Self) {
        other.items(0..other.len()).for_each(|item| self.insert(self.len(), item));
    }
}
