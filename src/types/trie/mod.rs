//! A map from bytes to bytes: packed while small, then a copy-on-write hash trie.

mod bucket;
mod table;
#[cfg(test)]
mod tests;

use std::io;

use super::chunk::Chunk;
use super::packed::Packed;
use crate::base::prefetch::Burst;
use crate::base::relocation::{Movable, Mover};
pub use table::MemberHash;
use table::Table;

/// The steps of a lookup in a large map, each of which is a cache miss.
#[derive(Clone, Copy)]
pub enum Reach {
    Node,
    Member,
}

/// `clone` copies a small map and shares a large one.
#[derive(Clone)]
pub struct Map(Form);

#[derive(Clone)]
enum Form {
    Small(Packed),
    Large(Chunk<Table>),
}

impl Default for Map {
    fn default() -> Self {
        Map(Form::Small(Packed::default()))
    }
}

impl Map {
    /// An empty map that is never packed.
    pub fn unpacked() -> Map {
        Map(Form::Large(Chunk::new(Table::new())))
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Small(packed) => packed.len(),
            Form::Large(table) => table.len(),
        }
    }

    /// Heap bytes, estimated in constant time.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Form::Small(packed) => packed.memory_usage(),
            Form::Large(table) => table.memory_usage(),
        }
    }

    pub fn is_packed(&self) -> bool {
        matches!(self.0, Form::Small(_))
    }

    /// A copy that shares no chunk with this one.
    pub fn duplicate(&self) -> Map {
        match &self.0 {
            Form::Small(_) => self.clone(),
            Form::Large(table) => Map(Form::Large(Chunk::new(table.duplicate()))),
        }
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        match &self.0 {
            Form::Small(packed) => packed.find(key).map(|place| packed.value(place)),
            Form::Large(table) => table.find(table.hash(key), key).map(|(_, value)| value),
        }
    }

    /// Adds to `burst` where lookups of `keys` will go. False if that is one packed allocation.
    #[inline]
    pub fn locate(
        &self,
        keys: impl Iterator<Item = MemberHash>,
        reach: Reach,
        burst: &mut Burst,
    ) -> bool {
        match &self.0 {
            Form::Small(packed) => burst.add(packed.first_lines()),
            Form::Large(table) => keys.for_each(|key| burst.add(table.lines_for(key, reach))),
        }
        !self.is_packed()
    }

    /// True if the key is new.
    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> bool {
        self.update(key, |_| Some(value))
    }

    /// Stores what `decide` makes of the current value, in one lookup; `None` changes nothing.
    /// True if the key was added.
    #[inline]
    pub fn update<V: AsRef<[u8]>>(
        &mut self,
        key: &[u8],
        decide: impl FnOnce(Option<&[u8]>) -> Option<V>,
    ) -> bool {
        match &mut self.0 {
            Form::Small(packed) => {
                let place = packed.find(key);
                let Some(value) = decide(place.map(|place| packed.value(place))) else {
                    return false;
                };
                if !packed.try_store(place, key, value.as_ref()) {
                    self.unpack();
                    self.insert(key, value.as_ref());
                }
                place.is_none()
            }
            Form::Large(table) => {
                let hash = table.hash(key);
                let (place, old) = table.find(hash, key).unzip();
                let Some(value) = decide(old) else { return false };
                match place {
                    Some(place) => table.make_mut().replace(place, hash, key, value.as_ref()),
                    None => table.make_mut().push(hash, key, value.as_ref()),
                }
                place.is_none()
            }
        }
    }

    #[cold]
    fn unpack(&mut self) {
        let mut table = Table::new();
        self.iter().for_each(|(key, value)| table.push(table.hash(key), key, value));
        self.0 = Form::Large(Chunk::new(table));
    }

    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.take(key, |_| ()).is_some()
    }

    /// Removes a key, and returns what `read` makes of its value.
    pub fn take<R>(&mut self, key: &[u8], read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        match &mut self.0 {
            Form::Small(packed) => {
                let place = packed.find(key)?;
                let result = read(packed.value(place));
                packed.remove(place);
                Some(result)
            }
            Form::Large(table) => {
                let hash = table.hash(key);
                let (place, value) = table.find(hash, key)?;
                let result = read(value);
                table.make_mut().remove(place, hash);
                Some(result)
            }
        }
    }

    /// Visits a few dozen pairs (all, if packed) and returns the next cursor. A walk from 0 back
    /// to 0 meets every key that was present throughout, at least once.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a [u8], &'a [u8])) -> u64 {
        match &self.0 {
            Form::Small(packed) => {
                packed.iter().for_each(|(key, value)| visit(key, value));
                0
            }
            Form::Large(table) => {
                let (pairs, next) = table.scan(cursor);
                pairs.for_each(|(key, value)| visit(key, value));
                next
            }
        }
    }

    /// Any pair, each with the same chance.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(&[u8], &[u8])> {
        match &self.0 {
            Form::Small(packed) => packed.iter().nth(rng.usize(..packed.len().max(1))),
            Form::Large(table) => table.random(rng),
        }
    }

    /// In insertion order while packed.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let (packed, table) = match &self.0 {
            Form::Small(packed) => (packed.iter(), None),
            Form::Large(table) => (Default::default(), Some(table)),
        };
        packed.chain(table.into_iter().flat_map(|table| table.iter()))
    }

    /// Visits every pair, letting go of each chunk once it is passed.
    pub fn consume(self, visit: &mut impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
        match self.0 {
            Form::Small(packed) => packed.iter().try_for_each(|(key, value)| visit(key, value)),
            Form::Large(table) => table.release().consume(visit),
        }
    }
}

impl Movable for Map {
    fn relocate(&mut self, mover: &mut Mover) {
        match &mut self.0 {
            Form::Small(packed) => packed.relocate(mover),
            Form::Large(table) => table.relocate(mover),
        }
    }
}
