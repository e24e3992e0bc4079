//! Reading a sorted set in either form.

use std::ops::{Bound, Range};

use super::{ScorePage, ZSet, ranks_between};
use crate::types::Element;
use crate::types::compact::{Probe, Row};
use crate::types::either::Either;
use crate::types::tree::Leaf;

#[derive(Clone, Copy)]
pub enum ZSetRef<'a> {
    Compact(Row<'a>),
    Object(&'a ZSet),
}

impl Default for ZSetRef<'_> {
    fn default() -> Self {
        ZSetRef::Compact(Row::default())
    }
}

impl<'a> ZSetRef<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            ZSetRef::Compact(row) => row.len() / 2,
            ZSetRef::Object(zset) => zset.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// What OBJECT ENCODING reports: a listpack is what would fit one page.
    pub fn encoding(self) -> &'static str {
        let cost = |(member, score): (Element, f64)| ScorePage::cost((&member, score));
        let is_small = match self {
            ZSetRef::Compact(_) => self.iter().map(cost).sum::<usize>() <= ScorePage::PAGE_BYTES,
            ZSetRef::Object(zset) => zset.scores.is_none(),
        };
        if is_small { "listpack" } else { "skiplist" }
    }

    #[inline]
    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            ZSetRef::Compact(row) => Some(row.find_pair(Probe::of(member).cell())?.1.score()),
            ZSetRef::Object(zset) => zset.score(member),
        }
    }

    /// How many members sort before this one.
    pub fn rank(self, member: &[u8]) -> Option<usize> {
        match self {
            ZSetRef::Compact(row) => {
                Some(row.find_pair(Probe::of(member).cell())?.0.cells.start / 2)
            }
            ZSetRef::Object(zset) => zset.rank(member),
        }
    }

    /// The member at a rank, with its score.
    pub fn get(self, rank: usize) -> Option<(Element<'a>, f64)> {
        self.range(rank..rank.saturating_add(1)).next()
    }

    /// Members and scores, ascending.
    pub fn iter(
        self,
    ) -> impl DoubleEndedIterator<Item = (Element<'a>, f64)> + ExactSizeIterator + Clone {
        self.range(0..self.len())
    }

    /// The members and scores at those of `ranks` that exist.
    #[inline]
    pub fn range(
        self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (Element<'a>, f64)> + ExactSizeIterator + Clone {
        match self {
            ZSetRef::Compact(row) => {
                let pairs = row.cut(cells_of(ranks)).0.pairs();
                Either::Compact(pairs.map(|(member, score)| (member.element(), score.score())))
            }
            ZSetRef::Object(zset) => {
                Either::Object(zset.range(ranks).map(|(member, score)| (member.into(), score)))
            }
        }
    }

    /// The ranks of the members whose scores lie between two bounds.
    pub fn ranks_by_score(self, min: Bound<f64>, max: Bound<f64>) -> Range<usize> {
        match self {
            ZSetRef::Compact(row) => ranks_between(self.len(), min, max, |bound, after_equal| {
                let precedes = |score| score < bound || (after_equal && score == bound);
                row.bisect_pairs(|_, score| precedes(score.score()))
            }),
            ZSetRef::Object(zset) => zset.ranks_by_score(min, max),
        }
    }

    /// The ranks of the members that lie between two bounds, in a set whose scores are all equal.
    ///
    /// With unequal scores a bisection would depend on how the set is stored, and so not replay
    /// from a log. The answer is then the first run of members within the bounds.
    pub fn ranks_by_member(self, min: Bound<&[u8]>, max: Bound<&[u8]>) -> Range<usize> {
        let score_at = |rank| self.get(rank).map(|entry| entry.1);
        let is_level = score_at(0) == score_at(self.len().saturating_sub(1));
        let mut seen = 0;
        ranks_between(self.len(), min, max, |bound, after_equal| {
            let precedes = |member: &[u8]| member < bound || (after_equal && member == bound);
            match self {
                _ if !is_level => {
                    seen +=
                        self.range(seen..self.len()).take_while(|entry| precedes(&entry.0)).count();
                    seen
                }
                ZSetRef::Compact(row) => row.bisect_pairs(|member, _| precedes(&member.element())),
                ZSetRef::Object(zset) => zset.level_rank(bound, after_equal),
            }
        })
    }

    /// One step of ZSCAN; see [`ZSet::scan`].
    pub fn scan(self, cursor: u64, mut visit: impl FnMut(Element<'a>, f64)) -> u64 {
        let ZSetRef::Object(zset) = self else {
            self.iter().for_each(|(member, score)| visit(member, score));
            return 0;
        };
        zset.scan(cursor, |member, score| visit(member.into(), score))
    }

    pub(in crate::types) fn to_object(self) -> ZSet {
        self.iter().collect()
    }
}

/// Where those ranks are in a row.
#[inline]
pub(super) fn cells_of(ranks: Range<usize>) -> Range<usize> {
    ranks.start.saturating_mul(2)..ranks.end.saturating_mul(2)
}
