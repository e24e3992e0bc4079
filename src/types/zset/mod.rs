//! The sorted-set type. As an object it is a tree in score order and, once that outgrows a page,
//! a map of scores.

mod cut;
mod edit;
mod page;
#[cfg(test)]
mod tests;
mod view;

use std::io;
use std::ops::{Bound, Range};

use super::tree::{Items, Tree};
use super::trie::Map;
use crate::base::relocation::{Movable, Mover};
use cut::Cut;
use page::ScorePage;
pub use view::ZSetRef;

/// Redis's default `zset-max-listpack-entries`: up to here one ZSCAN call returns everything.
const SCAN_WHOLE_LEN_MAX: usize = 128;

#[derive(Clone, Default)]
pub struct ZSet {
    order: Tree<ScorePage>,
    /// Present exactly when `order` is too large to search from end to end.
    scores: Option<Box<Map>>,
}

fn decode(score: &[u8]) -> f64 {
    f64::from_ne_bytes(score.try_into().expect("the map holds only scores"))
}

/// The gap just after where this member sorts.
fn after(member: &[u8], score: f64) -> Cut<'_> {
    Cut { score: Some(score), member: Some(member), after_equal: true }
}

impl ZSet {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Heap bytes, estimated in constant time.
    pub fn memory_usage(&self) -> usize {
        self.order.memory_usage() + self.scores.as_ref().map_or(0, |scores| scores.memory_usage())
    }

    /// A copy that shares no chunk with this one.
    pub fn duplicate(&self) -> Self {
        let scores = self.scores.as_ref().map(|scores| Box::new(scores.duplicate()));
        ZSet { order: self.order.duplicate(), scores }
    }

    pub(super) fn scores(&self) -> Option<&Map> {
        self.scores.as_deref()
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.scores {
            Some(scores) => scores.get(member).map(decode),
            None => self.iter().find(|entry| entry.0 == member).map(|entry| entry.1),
        }
    }

    /// How many members sort before this one.
    pub fn rank(&self, member: &[u8]) -> Option<usize> {
        self.score(member).map(|score| self.order.rank(after(member, score)) - 1)
    }

    /// The member at a rank, with its score.
    pub fn get(&self, rank: usize) -> Option<(&[u8], f64)> {
        self.order.get(rank)
    }

    /// Members and scores, ascending.
    pub fn iter(&self) -> Items<'_, ScorePage> {
        self.range(0..self.len())
    }

    /// The members and scores at those of `ranks` that exist.
    pub fn range(&self, ranks: Range<usize>) -> Items<'_, ScorePage> {
        self.order.range(ranks)
    }

    /// The ranks of the members whose scores lie between two bounds.
    pub fn ranks_by_score(&self, min: Bound<f64>, max: Bound<f64>) -> Range<usize> {
        ranks_between(self.len(), min, max, |score, after_equal| {
            self.order.rank(Cut { score: Some(score), member: None, after_equal })
        })
    }

    /// How many members precede `bound`, in a set whose scores are all equal.
    fn level_rank(&self, bound: &[u8], after_equal: bool) -> usize {
        self.order.rank(Cut { score: None, member: Some(bound), after_equal })
    }

    /// Sets a member's score, which is not NaN. True if the member is new.
    pub fn insert(&mut self, member: &[u8], score: f64) -> bool {
        self.update(member, |_| Some(score)).is_none()
    }

    /// Stores what `decide` makes of the member's score, in one lookup; `None` changes nothing.
    /// Returns the old score. Minus zero is stored as zero.
    pub fn update(
        &mut self,
        member: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let (mut old, mut new) = (None, None);
        let choose = |current: Option<f64>| {
            old = current;
            new = decide(old).map(|score| score + 0.0).filter(|&score| Some(score) != old);
            new.map(f64::to_ne_bytes)
        };
        match &mut self.scores {
            Some(scores) => _ = scores.update(member, |current| choose(current.map(decode))),
            None => _ = choose(self.score(member)),
        }
        if let Some(score) = new {
            debug_assert!(!score.is_nan());
            if let Some(old) = old {
                self.order.remove_before(after(member, old), 1);
            }
            self.order.insert(after(member, score), (member, score));
            self.match_map_to_size();
        }
        old
    }

    /// True if the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let score = match &mut self.scores {
            Some(scores) => scores.take(member, decode),
            None => self.score(member),
        };
        let Some(score) = score else { return false };
        self.order.remove_before(after(member, score), 1);
        self.match_map_to_size();
        true
    }

    /// Removes the members at those of `ranks` that exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if let Some(scores) = &mut self.scores {
            self.order.range(ranks.clone()).for_each(|(member, _)| _ = scores.remove(member));
        }
        self.order.remove_range(ranks);
        self.match_map_to_size();
    }

    fn match_map_to_size(&mut self) {
        if self.order.is_small() {
            self.scores = None;
        } else if self.scores.is_none() {
            let mut scores = Box::<Map>::default();
            self.iter().for_each(|(member, score)| _ = scores.insert(member, &score.to_ne_bytes()));
            self.scores = Some(scores);
        }
    }

    /// Visits a few dozen members (all, in order, of a small set) and returns the next cursor.
    /// A walk from 0 back to 0 meets every member that was present throughout, at least once.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a [u8], f64)) -> u64 {
        match &self.scores {
            Some(scores) if self.len() > SCAN_WHOLE_LEN_MAX => {
                scores.scan(cursor, |member, score| visit(member, decode(score)))
            }
            _ => {
                self.iter().for_each(|(member, score)| visit(member, score));
                0
            }
        }
    }

    /// Visits the members in ascending order, freeing chunks as it passes them.
    pub fn consume(self, visit: &mut impl FnMut(&[u8], f64) -> io::Result<()>) -> io::Result<()> {
        // Let go of the map first, so that writers stop copying its chunks.
        drop(self.scores);
        self.order.consume(&mut |(member, score)| visit(member, score))
    }
}

/// `count_before` is told whether members equal to the bound count.
fn ranks_between<B>(
    len: usize,
    min: Bound<B>,
    max: Bound<B>,
    mut count_before: impl FnMut(B, bool) -> usize,
) -> Range<usize> {
    let start = match min {
        Bound::Included(min) => count_before(min, false),
        Bound::Excluded(min) => count_before(min, true),
        Bound::Unbounded => 0,
    };
    let end = match max {
        Bound::Included(max) => count_before(max, true),
        Bound::Excluded(max) => count_before(max, false),
        Bound::Unbounded => len,
    };
    start..end.max(start)
}

impl<M: AsRef<[u8]>> FromIterator<(M, f64)> for ZSet {
    fn from_iter<I: IntoIterator<Item = (M, f64)>>(entries: I) -> Self {
        let mut zset = ZSet::default();
        entries.into_iter().for_each(|(member, score)| _ = zset.insert(member.as_ref(), score));
        zset
    }
}

impl Movable for ZSet {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.parts(&mut [&mut self.order, &mut self.scores]);
    }
}
