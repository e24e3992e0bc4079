//! The list type.

#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;

use super::tree::{After, Tree};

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

#[derive(Clone, Default)]
pub struct List {
    items: Tree<()>,
}

impl List {
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Heap bytes, estimated in constant time.
    pub fn memory_usage(&self) -> usize {
        self.items.memory_usage()
    }

    /// What OBJECT ENCODING reports: in Redis 7.0 lists have only this one.
    pub fn encoding(&self) -> &'static str {
        "quicklist"
    }

    /// A copy that shares no chunk with this one.
    pub fn duplicate(&self) -> Self {
        List { items: self.items.duplicate() }
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.items.get(index).map(|(item, ())| item)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        self.range(0..self.len())
    }

    /// The items in the part of `range` that exists.
    pub fn range(
        &self,
        range: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        self.items.range(range).map(|(item, ())| item)
    }

    pub fn push(&mut self, end: End, item: &[u8]) {
        self.insert(if end == End::Front { 0 } else { self.len() }, item);
    }

    pub fn push_back(&mut self, item: &[u8]) {
        self.push(End::Back, item);
    }

    /// Makes `item` the one at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, item: &[u8]) {
        assert!(index <= self.len());
        self.items.insert(After(index), item, ());
    }

    /// Replaces the item at `index`, which must exist.
    pub fn set(&mut self, index: usize, item: &[u8]) {
        self.remove_range(index..index + 1);
        self.insert(index, item);
    }

    /// Removes the items in the part of `range` that exists.
    pub fn remove_range(&mut self, range: Range<usize>) {
        self.items.remove_range(range);
    }

    /// Removes the `limit` items equal to `item` that are nearest to `end`; returns how many.
    pub fn remove_equal(&mut self, item: &[u8], end: End, limit: usize) -> usize {
        let (mut removed, mut unseen) = (0, 0..self.len());
        while removed < limit {
            let run = first_run(end.walk(self.range(unseen.clone())), item, limit - removed);
            let Some((skipped, count)) = run else { break };
            let start = match end {
                End::Front => unseen.start + skipped,
                End::Back => unseen.end - skipped - count,
            };
            self.remove_range(start..start + count);
            unseen = if end == End::Front { start..self.len() } else { 0..start };
            removed += count;
        }
        removed
    }

    /// Visits the items in order, freeing chunks as it passes them.
    pub fn consume(self, visit: &mut impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        self.items.consume(&mut |item, ()| visit(item))
    }
}

/// How many items precede the first one equal to `wanted`, and how many, up to `limit`, then match.
fn first_run<'a>(
    mut items: impl Iterator<Item = &'a [u8]>,
    wanted: &[u8],
    limit: usize,
) -> Option<(usize, usize)> {
    let skipped = items.position(|item| item == wanted)?;
    Some((skipped, 1 + items.take(limit - 1).take_while(|item| *item == wanted).count()))
}
