//! The hash type.

mod edit;
mod unexpired;
mod view;

use std::io;
use std::ops::Bound;

use super::ZSet;
use super::trie::Map;
use crate::base::relocation::{Movable, Mover};
pub use unexpired::Unexpired;
pub use view::HashRef;

/// The latest expiry time that a Redis file can give a field. Later ones are lowered to it.
pub const EXPIRY_MS_MAX: i64 = (1 << 48) - 1;

/// A hash that has outgrown the compact forms, or in which a field has a TTL.
#[derive(Clone, Default)]
pub struct Hash {
    fields: Map,
    /// The fields that have a TTL, scored by expiry time, which a float holds exactly. Never empty.
    expiries: Option<Box<ZSet>>,
}

fn expiry_in(expiries: Option<&ZSet>, field: &[u8]) -> Option<i64> {
    expiries?.score(field).map(|expiry_ms| expiry_ms as i64)
}

impl Hash {
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Heap bytes, estimated in constant time.
    pub fn memory_usage(&self) -> usize {
        self.fields.memory_usage() + self.expiries.as_ref().map_or(0, |all| all.memory_usage())
    }

    /// What OBJECT ENCODING reports.
    pub fn encoding(&self) -> &'static str {
        match (self.fields.is_packed(), &self.expiries) {
            (true, None) => "listpack",
            (true, Some(_)) => "listpackex",
            (false, _) => "hashtable",
        }
    }

    /// A copy that shares no chunk with this one.
    pub fn duplicate(&self) -> Self {
        let expiries = self.expiries.as_ref().map(|all| Box::new(all.duplicate()));
        Hash { fields: self.fields.duplicate(), expiries }
    }

    /// The fields and their values, without their TTLs.
    pub fn fields(&self) -> &Map {
        &self.fields
    }

    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        self.fields.get(field)
    }

    /// Sets a field and clears its TTL. True if the field is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8]) -> bool {
        self.persist(field);
        self.insert_keeping_ttl(field, value)
    }

    pub fn insert_keeping_ttl(&mut self, field: &[u8], value: &[u8]) -> bool {
        self.fields.insert(field, value)
    }

    pub fn remove(&mut self, field: &[u8]) -> bool {
        self.persist(field);
        self.fields.remove(field)
    }

    pub fn expiry_ms(&self, field: &[u8]) -> Option<i64> {
        expiry_in(self.expiries.as_deref(), field)
    }

    /// Does nothing if there is no such field.
    pub fn set_expiry_ms(&mut self, field: &[u8], expiry_ms: Option<i64>) {
        match expiry_ms {
            Some(expiry_ms) if self.get(field).is_some() => {
                let expiry_ms = expiry_ms.clamp(0, EXPIRY_MS_MAX);
                self.expiries.get_or_insert_default().insert(field, expiry_ms as f64);
            }
            _ => self.persist(field),
        }
    }

    #[inline]
    fn persist(&mut self, field: &[u8]) {
        self.expiries.take_if(|all| all.remove(field) && all.is_empty());
    }

    /// The earliest expiry time of any field, as Unix time in milliseconds.
    pub fn next_expiry_ms(&self) -> Option<i64> {
        self.next_expiry().map(|(_, expiry_ms)| expiry_ms)
    }

    fn next_expiry(&self) -> Option<(&[u8], i64)> {
        self.expiries.as_ref()?.get(0).map(|(field, expiry_ms)| (field, expiry_ms as i64))
    }

    pub fn is_due(&self, field: &[u8], now_ms: i64) -> bool {
        self.expiry_ms(field).is_some_and(|expiry_ms| expiry_ms < now_ms)
    }

    pub fn count_due(&self, now_ms: i64) -> usize {
        let before = Bound::Excluded(now_ms as f64);
        self.expiries.as_ref().map_or(0, |all| all.ranks_by_score(Bound::Unbounded, before).len())
    }

    /// Removes up to `limit` fields whose TTL is before `now_ms`, and returns their names.
    pub fn remove_expired(&mut self, now_ms: i64, limit: usize) -> Vec<Vec<u8>> {
        let remove_next = || {
            let (field, _) = self.next_expiry().filter(|(_, expiry_ms)| *expiry_ms < now_ms)?;
            let field = field.to_vec();
            self.remove(&field);
            Some(field)
        };
        std::iter::from_fn(remove_next).take(limit).collect()
    }

    /// Visits every field, letting go of each chunk of fields once it is passed.
    pub fn consume(
        self,
        visit: &mut impl FnMut(&[u8], &[u8], Option<i64>) -> io::Result<()>,
    ) -> io::Result<()> {
        let expiries = self.expiries.as_deref();
        self.fields.consume(&mut |field, value| visit(field, value, expiry_in(expiries, field)))
    }
}

impl Movable for Hash {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.parts(&mut [&mut self.fields, &mut self.expiries]);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<i64>)>;

    fn contents(hash: Hash) -> Model {
        let mut model = Model::new();
        let mut collect = |field: &[u8], value: &[u8], expiry_ms| {
            model.insert(field.to_vec(), (value.to_vec(), expiry_ms));
            Ok(())
        };
        hash.consume(&mut collect).unwrap();
        model
    }

    fn expire(hash: &mut Hash, model: &mut Model, now_ms: i64, limit: usize) {
        let is_due = |(_, expiry_ms): &(_, Option<i64>)| expiry_ms.is_some_and(|at| at < now_ms);
        let due = model.values().filter(|entry| is_due(entry)).count();
        let shown = HashRef::Object(hash).unexpired(now_ms);
        assert_eq!((shown.len(), shown.iter().count()), (model.len() - due, model.len() - due));
        let removed = hash.remove_expired(now_ms, limit);
        assert_eq!(removed.len(), due.min(limit));
        assert!(removed.iter().all(|field| is_due(&model.remove(field).unwrap())));
    }

    #[test]
    fn field_ttls_follow_their_model_and_clones_stay_unchanged() {
        for seed in 0..6 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let fields = [4, 60, 900][seed as usize % 3];
            let (mut hash, mut model, mut clones) = (Hash::default(), Model::new(), Vec::new());
            for now_ms in 0..3000 {
                let field = rng.u32(..fields).to_string().into_bytes();
                let value = vec![rng.u8(..)];
                match rng.u8(..10) {
                    0..3 => {
                        let is_new = hash.insert(&field, &value);
                        assert_eq!(is_new, model.insert(field, (value, None)).is_none());
                    }
                    3 => {
                        hash.insert_keeping_ttl(&field, &value);
                        model.entry(field).or_default().0 = value;
                    }
                    4 => assert_eq!(hash.remove(&field), model.remove(&field).is_some()),
                    5 => expire(&mut hash, &mut model, now_ms, rng.usize(..3)),
                    choice => {
                        let expiry_ms = (choice > 6).then(|| now_ms + rng.i64(0..2000));
                        hash.set_expiry_ms(&field, expiry_ms);
                        model.entry(field).and_modify(|entry| entry.1 = expiry_ms);
                    }
                }
                let earliest_ms = model.values().filter_map(|entry| entry.1).min();
                assert_eq!(hash.next_expiry_ms(), earliest_ms, "seed {seed}");
                if now_ms % 500 == 499 {
                    clones.push((hash.clone(), model.clone()));
                }
            }
            assert!(clones.into_iter().all(|(hash, model)| contents(hash) == model), "seed {seed}");
        }
    }
}
