//! Finding a place in a sorted set's tree.

use std::cmp::Ordering;

use super::ScorePage;
use crate::types::tree::{Child, Leaf, Seek};

/// A gap in the order of scores, then members. A part that is `None` equals every item's.
#[derive(Clone, Copy)]
pub struct Cut<'a> {
    pub score: Option<f64>,
    pub member: Option<&'a [u8]>,
    /// Whether items equal to the cut lie before it.
    pub after_equal: bool,
}

impl Cut<'_> {
    /// Reads the item's member only when its score does not decide.
    #[inline]
    fn follows<'b>(&self, score: f64, member: impl FnOnce() -> &'b [u8]) -> bool {
        if let Some(own) = self.score
            && score != own
        {
            return score < own;
        }
        match self.member.map_or(Ordering::Equal, |own| member().cmp(own)) {
            Ordering::Equal => self.after_equal,
            order => order.is_lt(),
        }
    }
}

impl Seek<ScorePage> for Cut<'_> {
    fn child(&mut self, children: &[Child<ScorePage>], _: usize) -> usize {
        children[1..].partition_point(|child| {
            self.follows(child.first_tag(), || child.first_page().member(0))
        })
    }

    fn slot(&self, page: &ScorePage) -> usize {
        page.prefetch();
        let (mut low, mut high) = (0, page.len());
        while low < high {
            let middle = low.midpoint(high);
            if self.follows(page.score(middle), || page.member(middle)) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }
}
