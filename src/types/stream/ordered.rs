//! A copy-on-write ordered map: a B+ tree whose pages are chunks.

use std::borrow::Borrow;
use std::io;

use crate::base::relocation::{Movable, Mover};
use crate::types::chunk::{Chunk, Payload};

/// A page splits on reaching this many items. Tests use small pages to get deep trees.
const PAGE_ITEMS_MAX: usize = if cfg!(test) { 8 } else { 64 };

/// `clone` takes constant time. Keys and values must be cheap to clone too.
#[derive(Clone)]
pub struct OrderedMap<K, V> {
    root: Option<Chunk<Page<K, V>>>,
    len: usize,
}

/// Never empty while it is in a tree.
#[derive(Clone)]
enum Page<K, V> {
    Leaf(Vec<(K, V)>),
    Branch(Vec<Child<K, V>>),
}

/// A page and a key that divides it from the one before. The first child's key is not used.
type Child<K, V> = (K, Chunk<Page<K, V>>);

impl<K: Clone, V: Clone> Payload for Page<K, V> {
    fn heap_bytes(&self) -> usize {
        match self {
            Page::Leaf(items) => size_of_val(items.as_slice()),
            Page::Branch(children) => size_of_val(children.as_slice()),
        }
    }
}

impl<K, V> Default for OrderedMap<K, V> {
    fn default() -> Self {
        OrderedMap { root: None, len: 0 }
    }
}

impl<K: Ord + Clone, V: Clone> OrderedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let mut page = &**self.root.as_ref()?;
        loop {
            match page {
                Page::Leaf(items) => return Some(&items[position(items, key).ok()?].1),
                Page::Branch(children) => page = &children[child_for(children, key)].1,
            }
        }
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let items = self.leaf_mut(|children| child_for(children, key))?;
        let at = position(items, key).ok()?;
        Some(&mut items[at].1)
    }

    fn leaf_mut(&mut self, choose: impl Fn(&[Child<K, V>]) -> usize) -> Option<&mut [(K, V)]> {
        let mut page = self.root.as_mut()?.make_mut();
        loop {
            match page {
                Page::Leaf(items) => return Some(items),
                Page::Branch(children) => {
                    let at = choose(children);
                    page = children[at].1.make_mut();
                }
            }
        }
    }

    /// Returns the value that `key` had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let root = self.root.get_or_insert_with(|| Chunk::new(Page::Leaf(Vec::with_capacity(1))));
        let (replaced, sibling) = root.make_mut().insert(key, value, true);
        if let Some(sibling) = sibling {
            *root = Chunk::new(Page::Branch(vec![(sibling.0.clone(), root.clone()), sibling]));
        }
        self.len += usize::from(replaced.is_none());
        replaced
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let removed = self.root.as_mut()?.make_mut().remove(key)?;
        self.len -= 1;
        while let Some(Page::Branch(children)) = self.root.as_deref()
            && let [(_, only)] = children.as_slice()
        {
            self.root = Some(only.clone());
        }
        if self.len == 0 {
            self.root = None;
        }
        Some(removed)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.ascending(|_| false)
    }

    /// The items with keys from `first` up.
    pub fn iter_from(&self, first: K) -> impl Iterator<Item = (&K, &V)> {
        self.ascending(move |key| *key < first)
    }

    fn ascending(&self, skip: impl Fn(&K) -> bool) -> impl Iterator<Item = (&K, &V)> {
        let root = self.root.as_deref();
        let mut run = root.map_or(&[][..], |root| root.run_after(&skip)).iter();
        let mut previous: Option<&K> = None;
        std::iter::from_fn(move || {
            if run.len() == 0 {
                let previous = previous.take()?;
                run = root?.run_after(&|key| key <= previous).iter();
            }
            let (key, value) = run.next()?;
            previous = Some(key);
            Some((key, value))
        })
    }

    /// The item with the greatest key that `within` accepts. It must accept a prefix of the keys.
    pub fn last_where(&self, within: impl Fn(&K) -> bool) -> Option<(&K, &V)> {
        self.root.as_ref()?.last_where(&within).map(|(key, value)| (key, value))
    }

    /// Visits the items in order, giving up each page once it is passed.
    pub fn consume(self, visit: &mut impl FnMut(K, V) -> io::Result<()>) -> io::Result<()> {
        self.root.map_or(Ok(()), |root| root.release().consume(visit))
    }

    /// A map that shares no page with this one.
    pub fn duplicate(&self, copy: impl Fn(&V) -> V) -> Self {
        let mut duplicate = Self::default();
        for (key, value) in self.iter() {
            duplicate.insert(key.clone(), copy(value));
        }
        duplicate
    }
}

impl<K: Ord + Clone, V: Clone> Page<K, V> {
    fn len(&self) -> usize {
        match self {
            Page::Leaf(items) => items.len(),
            Page::Branch(children) => children.len(),
        }
    }

    /// Returns the replaced value, and the new right-hand page if this one split.
    fn insert(&mut self, key: K, value: V, rightmost: bool) -> (Option<V>, Option<Child<K, V>>) {
        match self {
            Page::Leaf(items) => match position(items, &key) {
                Ok(at) => (Some(std::mem::replace(&mut items[at].1, value)), None),
                Err(at) => (None, insert_item(items, at, (key, value), rightmost, Page::Leaf)),
            },
            Page::Branch(children) => {
                let at = child_for(children, &key);
                let last = rightmost && at + 1 == children.len();
                let (replaced, sibling) = children[at].1.make_mut().insert(key, value, last);
                let adopt = |child| insert_item(children, at + 1, child, rightmost, Page::Branch);
                (replaced, sibling.and_then(adopt))
            }
        }
    }

    fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let children = match self {
            Page::Leaf(items) => return Some(items.remove(position(items, key).ok()?).1),
            Page::Branch(children) => children,
        };
        let at = child_for(children, key);
        let removed = children[at].1.make_mut().remove(key)?;
        if children[at].1.len() == 0 {
            children.remove(at);
        } else if children[at].1.len() <= PAGE_ITEMS_MAX / 4 {
            merge_if_sparse(children, at + 1);
            merge_if_sparse(children, at);
        }
        Some(removed)
    }

    /// The rest of the leaf that holds the first key `skip` rejects.
    fn run_after(&self, skip: &impl Fn(&K) -> bool) -> &[(K, V)] {
        match self {
            Page::Leaf(items) => &items[items.partition_point(|(key, _)| skip(key))..],
            Page::Branch(children) => {
                let at = children[1..].partition_point(|(key, _)| skip(key));
                let mut runs = children[at..].iter().map(|(_, child)| child.run_after(skip));
                runs.find(|run| !run.is_empty()).unwrap_or_default()
            }
        }
    }

    fn last_where(&self, within: &impl Fn(&K) -> bool) -> Option<&(K, V)> {
        match self {
            Page::Leaf(items) => items[..items.partition_point(|(key, _)| within(key))].last(),
            Page::Branch(children) => {
                let at = children[1..].partition_point(|(key, _)| within(key));
                children[..=at].iter().rev().find_map(|(_, child)| child.last_where(within))
            }
        }
    }

    fn consume(self, visit: &mut impl FnMut(K, V) -> io::Result<()>) -> io::Result<()> {
        match self {
            Page::Leaf(items) => items.into_iter().try_for_each(|(key, value)| visit(key, value)),
            Page::Branch(children) => {
                children.into_iter().try_for_each(|(_, child)| child.release().consume(visit))
            }
        }
    }
}

fn position<K: Borrow<Q>, V, Q: Ord + ?Sized>(items: &[(K, V)], key: &Q) -> Result<usize, usize> {
    items.binary_search_by(|(candidate, _)| candidate.borrow().cmp(key))
}

fn child_for<K: Borrow<Q>, V, Q: Ord + ?Sized>(children: &[Child<K, V>], key: &Q) -> usize {
    children[1..].partition_point(|(divider, _)| divider.borrow() <= key)
}

/// Inserts into a page's items, and returns the page that splits off if that fills it.
fn insert_item<K: Clone, V: Clone, T>(
    items: &mut Vec<(K, T)>,
    at: usize,
    item: (K, T),
    rightmost: bool,
    page: impl FnOnce(Vec<(K, T)>) -> Page<K, V>,
) -> Option<Child<K, V>> {
    items.insert(at, item);
    if items.len() < PAGE_ITEMS_MAX {
        return None;
    }
    // IDs mostly arrive in order, and halving would leave every page half empty for good.
    let appended = rightmost && at + 1 == items.len();
    let right = items.split_off(if appended { at } else { items.len() / 2 });
    Some((right[0].0.clone(), Chunk::new(page(right))))
}

/// Joins child `right` to the one before it if both exist and the result has room to spare.
fn merge_if_sparse<K: Ord + Clone, V: Clone>(children: &mut Vec<Child<K, V>>, right: usize) {
    if !(1..children.len()).contains(&right)
        || children[right - 1].1.len() + children[right].1.len() > PAGE_ITEMS_MAX * 3 / 4
    {
        return;
    }
    let (divider, page) = children.remove(right);
    match (children[right - 1].1.make_mut(), page.into_inner()) {
        (Page::Leaf(items), Page::Leaf(more)) => items.extend(more),
        (Page::Branch(items), Page::Branch(mut more)) => {
            more[0].0 = divider;
            items.extend(more);
        }
        _ => unreachable!("all leaves are at one depth"),
    }
}

impl<K, V: Movable> Movable for OrderedMap<K, V> {
    fn relocate(&mut self, mover: &mut Mover) {
        self.root.relocate(mover);
    }
}

impl<K, V: Movable> Movable for Page<K, V> {
    fn relocate(&mut self, mover: &mut Mover) {
        match self {
            Page::Leaf(items) => {
                mover.vec(items);
                mover.each(items, |(_, value), mover| value.relocate(mover));
            }
            Page::Branch(children) => {
                mover.vec(children);
                mover.each(children, |(_, child), mover| child.relocate(mover));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_matches_a_btree_map_and_its_clones_stay_put() {
        let mut random = fastrand::Rng::with_seed(4);
        let (mut map, mut model) = (OrderedMap::default(), BTreeMap::new());
        for round in 0..60 {
            let (frozen, frozen_model) = (map.clone(), model.clone());
            let growing = round % 20 < 8;
            for step in 0..300 {
                let key = random.u32(..1000);
                if growing && step % 4 != 0 {
                    assert_eq!(map.insert(key, step), model.insert(key, step));
                } else {
                    let key = model.range(key..).next().map_or(key, |(&key, _)| key);
                    assert_eq!(map.remove(&key), model.remove(&key));
                }
                let probe = random.u32(..1000);
                assert_eq!(map.get(&probe), model.get(&probe));
                assert_eq!(map.get_mut(&probe), model.get_mut(&probe));
                assert!(map.iter_from(probe).take(10).eq(model.range(probe..).take(10)));
                assert_eq!(map.last_where(|&key| key < probe), model.range(..probe).next_back());
            }
            assert_eq!(map.len(), model.len());
            assert!(map.iter().eq(&model));
            let mut seen = Vec::new();
            let mut visit = |key, value| {
                seen.push((key, value));
                Ok(())
            };
            frozen.consume(&mut visit).unwrap();
            assert!(seen.into_iter().eq(frozen_model));
        }
    }
}
