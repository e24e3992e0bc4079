//! Changing a list in either form.

use std::ops::Range;

use super::{End, List, ListRef};
use crate::types::compact::{Probe, RowMut};
use crate::types::{Draft, Edit, Value};

/// A change at the front moves all of a compact list, which a page with room at both ends avoids.
const COMPACT_BYTES_MAX: usize = 1024;

impl Edit<'_, List> {
    #[inline]
    pub fn push(&mut self, end: End, item: &[u8]) {
        self.insert_at(|len| if end == End::Front { 0 } else { len }, item);
    }

    pub fn push_back(&mut self, item: &[u8]) {
        self.push(End::Back, item);
    }

    /// Makes `item` the one at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, item: &[u8]) {
        assert!(index <= self.read().len());
        self.insert_at(|_| index, item);
    }

    #[inline]
    fn insert_at(&mut self, index_for_len: impl Fn(usize) -> usize, item: &[u8]) {
        let probe = Probe::of(item);
        let cell = probe.cell();
        if let Some(list) = self.as_object() {
            return list.insert(index_for_len(list.len()), cell);
        }
        let index = index_for_len(self.read().len());
        match self.read() {
            ListRef::Compact(row) if row.bytes() + cell.stored_bytes() < COMPACT_BYTES_MAX => {
                let gap = row.cut(index..index).1;
                RowMut::new(self.home, 0).splice(gap, &[cell]);
            }
            _ => self.object().insert(index, cell),
        }
    }

    /// Replaces the item at `index`, which must exist.
    pub fn set(&mut self, index: usize, item: &[u8]) {
        self.remove_range(index..index + 1);
        self.insert(index, item);
    }

    /// Removes the items in the part of `range` that exists.
    #[inline]
    pub fn remove_range(&mut self, range: Range<usize>) {
        if let Some(list) = self.as_object() {
            list.items.remove_range(range);
        } else if let ListRef::Compact(row) = self.read() {
            let span = row.cut(range).1;
            RowMut::new(self.home, 0).splice(span, &[]);
        }
    }

    /// Removes the `limit` items equal to `item` that are nearest to `end`; returns how many.
    pub fn remove_equal(&mut self, item: &[u8], end: End, limit: usize) -> usize {
        let (mut removed, mut unseen) = (0, 0..self.read().len());
        while removed < limit {
            let matches = end.walk(self.read().matches(unseen.clone(), item));
            let Some((skipped, count)) = first_run(matches, limit - removed) else { break };
            let start = match end {
                End::Front => unseen.start + skipped,
                End::Back => unseen.end - skipped - count,
            };
            self.remove_range(start..start + count);
            unseen = if end == End::Front { start..self.read().len() } else { 0..start };
            removed += count;
        }
        removed
    }
}

/// How many items precede the first match, and how many, up to `limit`, then match.
fn first_run(mut matches: impl Iterator<Item = bool>, limit: usize) -> Option<(usize, usize)> {
    let skipped = matches.position(|is_match| is_match)?;
    Some((skipped, 1 + matches.take(limit - 1).take_while(|&is_match| is_match).count()))
}

impl List {
    /// The compact form, if that is far enough from its limit not to be outgrown at once.
    #[inline]
    pub(in crate::types) fn compacted(&self) -> Option<Value> {
        (self.items.used_bytes() <= COMPACT_BYTES_MAX / 2).then(|| {
            let mut draft = Draft::<List>::default();
            ListRef::Object(self).iter().for_each(|item| draft.edit().push_back(&item));
            draft.into_value()
        })
    }
}
