//! Reading a list in either form.

use std::ops::Range;

use super::List;
use crate::types::Element;
use crate::types::compact::{Cell, Probe, Row};
use crate::types::either::Either;

#[derive(Clone, Copy)]
pub enum ListRef<'a> {
    Compact(Row<'a>),
    Object(&'a List),
}

impl Default for ListRef<'_> {
    fn default() -> Self {
        ListRef::Compact(Row::default())
    }
}

impl<'a> ListRef<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            ListRef::Compact(row) => row.len(),
            ListRef::Object(list) => list.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// What OBJECT ENCODING reports.
    pub fn encoding(self) -> &'static str {
        match self {
            ListRef::Object(list) if !list.items.is_small() => "quicklist",
            _ => "listpack",
        }
    }

    pub fn get(self, index: usize) -> Option<Element<'a>> {
        self.range(index..index.saturating_add(1)).next()
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = Element<'a>> + ExactSizeIterator {
        self.range(0..self.len())
    }

    /// The items in the part of `range` that exists.
    #[inline]
    pub fn range(
        self,
        range: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Element<'a>> + ExactSizeIterator {
        self.cells(range).map(Cell::element)
    }

    /// For each item in `range`, whether it is `wanted`. No number is spelled out for this.
    pub fn matches(
        self,
        range: Range<usize>,
        wanted: &[u8],
    ) -> impl DoubleEndedIterator<Item = bool> + ExactSizeIterator {
        let wanted = Probe::of(wanted);
        self.cells(range).map(move |cell| cell == wanted.cell())
    }

    #[inline]
    pub(super) fn cells(
        self,
        range: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Cell<'a>> + ExactSizeIterator {
        match self {
            ListRef::Compact(row) => Either::Compact(row.cut(range).0.cells()),
            ListRef::Object(list) => Either::Object(list.items.range(range)),
        }
    }

    pub(in crate::types) fn to_object(self) -> List {
        let mut list = List::default();
        self.cells(0..self.len()).for_each(|cell| list.insert(list.len(), cell));
        list
    }
}
