//! Changing a sorted set in either form.

use std::ops::Range;

use super::view::cells_of;
use super::{ZSet, ZSetRef};
use crate::types::compact::{Cell, Probe, Row, RowMut, Span};
use crate::types::{Draft, Edit, Value};

/// Redis's default `zset-max-listpack-entries`.
const COMPACT_LEN_MAX: usize = 128;
const COMPACT_BYTES_MAX: usize = 10 * 1024;

/// The gap at which a member with this score belongs.
fn gap_for(row: Row, member: &[u8], score: f64) -> Span {
    let precedes = |other: Cell, other_score: Cell| {
        let other_score = other_score.score();
        other_score < score || (other_score == score && *other.element() < *member)
    };
    let rank = row.bisect_pairs(precedes);
    row.cut(cells_of(rank..rank)).1
}

impl Edit<'_, ZSet> {
    /// Sets a member's score, which is not NaN. True if the member is new.
    pub fn insert(&mut self, member: &[u8], score: f64) -> bool {
        self.update(member, |_| Some(score)).is_none()
    }

    /// As [`ZSet::update`].
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let ZSetRef::Compact(row) = self.read() else {
            return self.object().update(member, decide);
        };
        let name = Probe::of(member);
        let found = row.find_pair(name.cell());
        let old = found.as_ref().map(|(_, score)| score.score());
        let new = decide(old).map(|score| score + 0.0).filter(|&score| Some(score) != old);
        let Some(new) = new else { return old };
        let (gap, score) = (gap_for(row, member, new), Probe::of_score(new));
        if let Some((span, old_score)) = found {
            // Moving the pair, unlike removing it and adding it again, keeps the allocation.
            let old_bytes = old_score.stored_bytes();
            let (cell, body) = match gap.cells.start <= span.cells.start {
                true => (gap.cells.start + 2, gap.bodies.start + span.bodies.len()),
                false => (gap.cells.start, gap.bodies.start),
            };
            RowMut::new(self.home, 0).shift(span, gap);
            let moved = Span { cells: cell - 1..cell, bodies: body - old_bytes..body };
            RowMut::new(self.home, 0).splice(moved, &[score.cell()]);
        } else if row.len() < 2 * COMPACT_LEN_MAX && row.bytes() + member.len() < COMPACT_BYTES_MAX
        {
            RowMut::new(self.home, 0).splice(gap, &[name.cell(), score.cell()]);
        } else {
            self.object().insert(member, new);
        }
        old
    }

    /// True if the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let ZSetRef::Compact(row) = self.read() else { return self.object().remove(member) };
        let span = row.find_pair(Probe::of(member).cell()).map(|(span, _)| span);
        span.map(|span| RowMut::new(self.home, 0).splice(span, &[])).is_some()
    }

    /// Removes the members at those of `ranks` that exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let ZSetRef::Compact(row) = self.read() else { return self.object().remove_range(ranks) };
        let span = row.cut(cells_of(ranks)).1;
        RowMut::new(self.home, 0).splice(span, &[]);
    }
}

impl ZSet {
    /// The compact form, if that has room to spare for `spare_len` more members.
    #[inline]
    pub(in crate::types) fn compacted(&self, spare_len: usize) -> Option<Value> {
        let fits = self.len() + spare_len <= COMPACT_LEN_MAX
            && self.order.used_bytes() + spare_len * 64 <= COMPACT_BYTES_MAX;
        fits.then(|| {
            let mut draft = Draft::<ZSet>::default();
            for (member, score) in self.iter() {
                let ZSetRef::Compact(row) = draft.read() else {
                    unreachable!("it only grows here")
                };
                let (gap, pair) = (row.end(), [Probe::of(member), Probe::of_score(score)]);
                RowMut::new(draft.edit().home, 0).splice(gap, &pair.each_ref().map(Probe::cell));
            }
            draft.into_value()
        })
    }
}
