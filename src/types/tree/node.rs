//! The inner levels of a [`super::Tree`]: finding a place, splitting and merging.

use std::io;

use super::Leaf;
use crate::base::relocation::{Movable, Mover};
use crate::types::chunk::{Chunk, Payload};

/// Small under test, so that a few thousand items make a deep tree.
const CHILDREN_MAX: usize = if cfg!(test) { 8 } else { 64 };

/// A subtree, never empty, with what a search needs to know without entering it.
#[derive(Clone)]
pub struct Child<P: Leaf> {
    len: usize,
    first_tag: P::Tag,
    node: Node<P>,
}

#[derive(Clone)]
enum Node<P: Leaf> {
    Leaf(Chunk<P>),
    Branch(Chunk<Branch<P>>),
}

/// Subtrees of equal height, in order.
#[derive(Clone, Default)]
pub struct Branch<P: Leaf>(Vec<Child<P>>);

impl<P: Leaf> Payload for Branch<P> {
    fn heap_bytes(&self) -> usize {
        self.0.len() * size_of::<Child<P>>()
    }
}

/// Finds a gap between two items. A gap between two subtrees belongs to the earlier one.
pub trait Seek<P: Leaf> {
    /// Which of `children`, holding `len` items in all, has the gap.
    fn child(&mut self, children: &[Child<P>], len: usize) -> usize;
    /// How many items of the page lie before the gap.
    fn slot(&self, page: &P) -> usize;
}

/// The gap that has this many items before it.
pub struct After(pub usize);

impl<P: Leaf> Seek<P> for After {
    #[inline]
    fn child(&mut self, children: &[Child<P>], len: usize) -> usize {
        if self.0 <= len / 2 {
            let mut index = 0;
            while self.0 > children[index].len {
                self.0 -= children[index].len;
                index += 1;
            }
            return index;
        }
        let (mut index, mut start) = (children.len(), len);
        while start >= self.0 {
            index -= 1;
            start -= children[index].len;
        }
        self.0 -= start;
        index
    }

    fn slot(&self, _: &P) -> usize {
        self.0
    }
}

/// What one removal took out of a tree.
pub struct Removed {
    pub items: usize,
    pub bytes: usize,
}

impl<P: Leaf> Child<P> {
    fn leaf(page: P) -> Self {
        Child { len: page.len(), first_tag: page.first_tag(), node: Node::Leaf(Chunk::new(page)) }
    }

    fn branch(children: Vec<Child<P>>) -> Self {
        let (len, first_tag) = (total_len(&children), children[0].first_tag);
        Child { len, first_tag, node: Node::Branch(Chunk::new(Branch(children))) }
    }

    #[inline]
    pub fn first_tag(&self) -> P::Tag {
        self.first_tag
    }

    pub fn first_page(&self) -> &P {
        match &self.node {
            Node::Leaf(page) => page,
            Node::Branch(branch) => branch.0[0].first_page(),
        }
    }

    /// Inserts into a leaf if it has room.
    #[inline]
    fn try_insert(&mut self, slot: usize, item: P::Item<'_>) -> bool {
        let Node::Leaf(page) = &mut self.node else { return false };
        if !page.fits(item) {
            return false;
        }
        page.make_mut().insert(slot, item);
        self.len += 1;
        if slot == 0 {
            self.first_tag = page.first_tag();
        }
        true
    }

    /// How much of the node's room is taken, and how much there is.
    fn fill(&self) -> (usize, usize) {
        match &self.node {
            Node::Leaf(page) => (page.used_bytes(), P::PAGE_BYTES),
            Node::Branch(branch) => (branch.0.len(), CHILDREN_MAX),
        }
    }

    /// Drops a child that has left the tree, charging its page if a snapshot keeps that alive.
    fn discard(self) {
        if let Node::Leaf(page) = self.node {
            page.discard();
        }
    }

    fn absorb(&mut self, next: Child<P>) {
        self.len += next.len;
        match (&mut self.node, next.node) {
            (Node::Leaf(page), Node::Leaf(next)) => {
                page.make_mut().append(&next);
                next.discard();
            }
            (Node::Branch(branch), Node::Branch(next)) => {
                branch.make_mut().0.extend(next.into_inner().0);
            }
            _ => unreachable!("siblings have the same height"),
        }
    }
}

fn total_len<P: Leaf>(children: &[Child<P>]) -> usize {
    children.iter().map(|child| child.len).sum()
}

impl<P: Leaf> Branch<P> {
    /// A root over one page that is not empty.
    pub fn over(page: P) -> Self {
        Branch(vec![Child::leaf(page)])
    }

    /// The page that has the gap, and the gap's slot in it.
    pub fn find(&self, len: usize, gap: &mut impl Seek<P>) -> (&P, usize) {
        let child = &self.0[gap.child(&self.0, len)];
        match &child.node {
            Node::Leaf(page) => (page, gap.slot(page)),
            Node::Branch(branch) => branch.find(child.len, gap),
        }
    }

    /// How many items lie before the cut.
    pub fn rank(&self, len: usize, mut cut: impl Seek<P>) -> usize {
        let index = cut.child(&self.0, len);
        let child = &self.0[index];
        total_len(&self.0[..index])
            + match &child.node {
                Node::Leaf(page) => cut.slot(page),
                Node::Branch(branch) => branch.rank(child.len, cut),
            }
    }

    /// May leave this branch with too many children: its parent splits it.
    pub fn insert(&mut self, len: usize, gap: &mut impl Seek<P>, item: P::Item<'_>) {
        let index = gap.child(&self.0, len);
        let child = &mut self.0[index];
        match &mut child.node {
            Node::Leaf(page) => {
                let slot = gap.slot(page);
                if !child.try_insert(slot, item) {
                    self.insert_past_full_leaf(index, slot, item);
                }
            }
            Node::Branch(branch) => {
                let branch = branch.make_mut();
                branch.insert(child.len, gap, item);
                child.len += 1;
                child.first_tag = branch.0[0].first_tag;
                if let Some(upper) = branch.split_if_overfull() {
                    child.len -= upper.len;
                    self.0.insert(index + 1, upper);
                }
            }
        }
    }

    /// At a page's edge the page stays as it is, so that runs of pushes leave full pages behind
    /// and an oversized page is never copied for the sake of a neighbour.
    #[cold]
    fn insert_past_full_leaf(&mut self, index: usize, slot: usize, item: P::Item<'_>) {
        let Node::Leaf(page) = &self.0[index].node else { unreachable!("called for a leaf") };
        let is_long = P::cost(item) > P::PAGE_BYTES / 8;
        if slot == 0 || slot == page.len() {
            let place = index + usize::from(slot != 0);
            if !self.0.get_mut(place).is_some_and(|next| next.try_insert(0, item)) {
                let mut page = P::of(item);
                let is_outermost = place == 0 || place == self.0.len();
                if !is_long && is_outermost && self.0.len() >= CHILDREN_MAX / 2 {
                    page.reserve_all();
                }
                self.0.insert(place, Child::leaf(page));
            }
            return;
        }
        let middle = if is_long { slot } else { page.len() / 2 };
        let [lower, upper] = page.split(middle).map(Child::leaf);
        std::mem::replace(&mut self.0[index], lower).discard();
        self.0.insert(index + 1, upper);
        let (index, slot) = if slot <= middle { (index, slot) } else { (index + 1, slot - middle) };
        if !self.0[index].try_insert(slot, item) {
            self.insert_past_full_leaf(index, slot, item);
        }
    }

    #[inline]
    fn split_if_overfull(&mut self) -> Option<Child<P>> {
        (self.0.len() > CHILDREN_MAX).then(|| {
            let upper = self.0.split_off(self.0.len() / 2);
            self.0.shrink_to_fit();
            Child::branch(upper)
        })
    }

    /// Adds a level if this root has too many children.
    #[inline]
    pub fn grow_root(&mut self) {
        if let Some(upper) = self.split_if_overfull() {
            self.0 = vec![Child::branch(std::mem::take(&mut self.0)), upper];
        }
    }

    /// Removes up to `count` items just before the gap, as far as they share a page.
    pub fn remove(&mut self, len: usize, gap: &mut impl Seek<P>, count: usize) -> Removed {
        let index = gap.child(&self.0, len);
        let child = &mut self.0[index];
        let removed = match &mut child.node {
            Node::Leaf(page) => {
                let end = gap.slot(page);
                let range = end.saturating_sub(count)..end;
                let removed = Removed { items: range.len(), bytes: page.cost_of(range.clone()) };
                if removed.items < page.len() {
                    page.make_mut().remove(range);
                    child.first_tag = page.first_tag();
                }
                removed
            }
            Node::Branch(branch) => {
                let removed = branch.make_mut().remove(child.len, gap, count);
                child.first_tag = branch.0.first().map_or(child.first_tag, |first| first.first_tag);
                removed
            }
        };
        child.len -= removed.items;
        self.tidy(index);
        removed
    }

    /// Drops an empty child, or merges a sparse one with a neighbour that has room to spare.
    fn tidy(&mut self, index: usize) {
        if self.0[index].len == 0 {
            return self.0.remove(index).discard();
        }
        let (used, room) = self.0[index].fill();
        if used > room / 3 {
            return;
        }
        let has_room = |other: usize| {
            self.0.get(other).is_some_and(|other| used + other.fill().0 <= room - room / 8)
        };
        if let Some(other) = [index.wrapping_sub(1), index + 1].into_iter().find(|&at| has_room(at))
        {
            let next = self.0.remove(index.max(other));
            self.0[index.min(other)].absorb(next);
        }
    }

    /// Drops levels of this root that have one child. Returns all that is left, if that is a page
    /// small enough not to outgrow itself again at once.
    pub fn shrink_root(&mut self) -> Option<P> {
        loop {
            match &self.0[..] {
                [] => return Some(P::default()),
                [Child { node: Node::Branch(only), .. }] => *self = Branch::clone(only),
                [Child { node: Node::Leaf(only), .. }] => {
                    return (only.used_bytes() <= P::PAGE_BYTES / 2).then(|| P::clone(only));
                }
                _ => return None,
            }
        }
    }

    /// Visits the pages in order, letting go of each afterwards.
    pub fn consume(self, visit: &mut impl FnMut(&P) -> io::Result<()>) -> io::Result<()> {
        self.0.into_iter().try_for_each(|child| match child.node {
            Node::Leaf(page) => visit(&page),
            Node::Branch(branch) => branch.release().consume(visit),
        })
    }

    pub fn duplicate(&self) -> Self {
        let copy = |child: &Child<P>| match &child.node {
            Node::Leaf(page) => Child::leaf(P::clone(page)),
            Node::Branch(branch) => Child::branch(branch.duplicate().0),
        };
        Branch(self.0.iter().map(copy).collect())
    }

    /// Checks what every operation relies on, and returns the height and the number of pages.
    #[cfg(test)]
    pub fn check(&self, len: usize) -> (usize, usize) {
        assert!(self.0.len() <= CHILDREN_MAX && total_len(&self.0) == len);
        let check_child = |child: &Child<P>| match &child.node {
            Node::Leaf(page) => {
                assert!(page.len() == child.len && page.first_tag() == child.first_tag);
                assert!(page.len() == 1 || page.used_bytes() <= P::PAGE_BYTES);
                (0, 1)
            }
            Node::Branch(branch) => {
                assert!(branch.0[0].first_tag == child.first_tag);
                branch.check(child.len)
            }
        };
        let shapes: Vec<_> = self.0.iter().map(check_child).collect();
        assert!(shapes.iter().all(|shape| shape.0 == shapes[0].0));
        (shapes[0].0 + 1, shapes.iter().map(|shape| shape.1).sum())
    }
}

impl<P: Leaf> Movable for Branch<P> {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.vec(&mut self.0);
        mover.each(&mut self.0, |child, mover| match &mut child.node {
            Node::Leaf(page) => page.relocate(mover),
            Node::Branch(branch) => branch.relocate(mover),
        });
    }
}
