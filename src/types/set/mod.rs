//! The set type.

mod integers;

use std::io;

use super::trie::Map;
use integers::Integers;

#[derive(Clone)]
pub struct Set(Form);

#[derive(Clone)]
enum Form {
    Integers(Integers),
    /// The members are its keys; the values are empty.
    Map(Map),
}

impl Default for Set {
    fn default() -> Self {
        Set(Form::Integers(Integers::default()))
    }
}

impl Set {
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.len(),
            Form::Map(map) => map.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Heap bytes, estimated in constant time.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.memory_usage(),
            Form::Map(map) => map.memory_usage(),
        }
    }

    /// What OBJECT ENCODING reports.
    pub fn encoding(&self) -> &'static str {
        match &self.0 {
            Form::Integers(_) => "intset",
            Form::Map(map) if map.is_packed() => "listpack",
            Form::Map(_) => "hashtable",
        }
    }

    /// A copy that shares no chunk with this one.
    pub fn duplicate(&self) -> Self {
        match &self.0 {
            Form::Integers(_) => self.clone(),
            Form::Map(map) => Set(Form::Map(map.duplicate())),
        }
    }

    pub(super) fn map(&self) -> Option<&Map> {
        if let Form::Map(map) = &self.0 { Some(map) } else { None }
    }

    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Form::Integers(integers) => integers.search(member).is_ok(),
            Form::Map(map) => map.get(member).is_some(),
        }
    }

    /// True if the member is new.
    pub fn insert(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Map(map) => map.update(member, |old| old.is_none().then_some([])),
            Form::Integers(integers) => integers.try_insert(member).unwrap_or_else(|| {
                let mut map = Map::default();
                for member in self.iter().chain([member]) {
                    map.insert(member, &[]);
                }
                self.0 = Form::Map(map);
                true
            }),
        }
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Integers(integers) => integers.remove(member),
            Form::Map(map) => map.remove(member),
        }
    }

    /// One step of SSCAN; see [`Map::scan`].
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a [u8])) -> u64 {
        match &self.0 {
            Form::Integers(integers) => {
                integers.iter().for_each(visit);
                0
            }
            Form::Map(map) => map.scan(cursor, |member, _| visit(member)),
        }
    }

    /// Any member, each with the same chance.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&[u8]> {
        match &self.0 {
            Form::Integers(integers) => rng.choice(0..integers.len()).map(|at| integers.get(at)),
            Form::Map(map) => map.random(rng).map(|(member, _)| member),
        }
    }

    /// Removes a random member.
    pub fn pop(&mut self, rng: &mut fastrand::Rng) -> Option<Vec<u8>> {
        let member = self.random(rng)?.to_vec();
        self.remove(&member);
        Some(member)
    }

    /// Ascending while the set is small and has held only integers.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let (integers, map) = match &self.0 {
            Form::Integers(integers) => (Some(integers), None),
            Form::Map(map) => (None, Some(map)),
        };
        let keys = map.into_iter().flat_map(Map::iter).map(|(member, _)| member);
        integers.into_iter().flat_map(Integers::iter).chain(keys)
    }

    /// Visits every member, letting go of each chunk once it is passed.
    pub fn consume(self, visit: &mut impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        match self.0 {
            Form::Integers(integers) => integers.iter().try_for_each(visit),
            Form::Map(map) => map.consume(&mut |member, _| visit(member)),
        }
    }
}

impl<'a> FromIterator<&'a [u8]> for Set {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(members: I) -> Set {
        let mut set = Set::default();
        for member in members {
            set.insert(member);
        }
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn small_sets_of_integers_ascend() {
        let sorted = ["-9223372036854775808", "-10", "-9", "0", "9", "10", "9223372036854775807"];
        let set: Set = [4, 3, 5, 2, 1, 6, 0, 3].iter().map(|&at| sorted[at].as_bytes()).collect();
        assert!(set.iter().eq(sorted.map(str::as_bytes)));
        assert_eq!(set.encoding(), "intset");
        assert!(["09", "-0", "", "-"].iter().all(|text| !set.contains(text.as_bytes())));
    }

    #[test]
    fn a_set_follows_its_model_through_every_form() {
        for seed in 0..12 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let bound = [10, 300, 2000][seed as usize % 3];
            let (mut set, mut model, mut clones) = (Set::default(), BTreeSet::new(), Vec::new());
            for step in 0..3000 {
                let prefix = if seed % 2 == 0 && rng.u16(..500) == 0 { "0" } else { "" };
                let member = format!("{prefix}{}", rng.i32(-bound..bound)).into_bytes();
                assert_eq!(set.contains(&member), model.contains(&member), "seed {seed}");
                if rng.u8(..3) == 0 {
                    assert_eq!(set.remove(&member), model.remove(&member), "seed {seed}");
                } else {
                    assert_eq!(set.insert(&member), model.insert(member), "seed {seed}");
                }
                assert_eq!(
                    set.random(&mut rng).is_some_and(|m| model.contains(m)),
                    !set.is_empty()
                );
                if step % 500 == 499 {
                    clones.push((set.clone(), model.clone()));
                }
            }
            for (set, model) in clones {
                let mut members: Vec<_> = set.iter().collect();
                members.sort();
                assert!(members.into_iter().eq(&model), "seed {seed}");
            }
        }
    }
}
