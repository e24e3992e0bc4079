//! Changing a hash in any form.

use super::view::TAG_COUNT_BYTES;
use super::{Hash, HashRef};
use crate::types::compact::{Probe, RowMut};
use crate::types::packed::{PAIRS_MAX, PART_BYTES_MAX};
use crate::types::{Draft, Edit, Form, MemberHash, Value};

/// Redis's default `hash-max-listpack-entries`.
const TAGGED_LEN_MAX: usize = 512;
/// A value that changes its length moves those after it.
const TAGGED_BYTES_MAX: usize = 17 * 1024;

impl Edit<'_, Hash> {
    /// Sets a field and clears its TTL. True if the field is new.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8]) -> bool {
        self.insert_compact(field, value).unwrap_or_else(|| self.object().insert(field, value))
    }

    pub fn insert_keeping_ttl(&mut self, field: &[u8], value: &[u8]) -> bool {
        let is_new = self.insert_compact(field, value);
        is_new.unwrap_or_else(|| self.object().insert_keeping_ttl(field, value))
    }

    /// `None` if the hash is an object, or has to become one.
    #[inline]
    fn insert_compact(&mut self, field: &[u8], value: &[u8]) -> Option<bool> {
        let HashRef::Compact(fields) = self.read() else { return None };
        let (row, suffix_bytes, found) = (fields.row(), fields.suffix_bytes(), fields.find(field));
        let len = row.len() / 2 + usize::from(found.is_none());
        if !fields.is_tagged && (len > PAIRS_MAX || field.len().max(value.len()) > PART_BYTES_MAX) {
            self.add_tags();
            return self.insert_compact(field, value);
        }
        if len > TAGGED_LEN_MAX || row.bytes() + field.len() + value.len() > TAGGED_BYTES_MAX {
            return None;
        }
        let value = Probe::of(value);
        if let Some((span, old)) = found {
            let span = span.of_second(old);
            RowMut::new(self.home, suffix_bytes).splice(span, &[value.cell()]);
            return Some(false);
        }
        let gap = row.end();
        RowMut::new(self.home, suffix_bytes).splice(gap, &[Probe::of(field).cell(), value.cell()]);
        if suffix_bytes != 0 {
            let ([low, high], end) = ((len as u16).to_le_bytes(), self.compact_bytes());
            let tail = &mut self.home.resize(end + 1)[end - TAG_COUNT_BYTES..];
            tail.copy_from_slice(&[MemberHash::of(field).tag(), low, high]);
        }
        Some(true)
    }

    fn compact_bytes(&self) -> usize {
        self.home.compact().map_or(0, |(_, bytes)| bytes.len())
    }

    #[cold]
    fn add_tags(&mut self) {
        let hash = self.read();
        let HashRef::Compact(fields) = hash else { return };
        let mut bytes = fields.row().to_vec();
        bytes.extend(hash.pairs().map(|(field, _)| MemberHash::of(&field).tag()));
        bytes.extend((hash.len() as u16).to_le_bytes());
        self.home.replace(Value::Compact(Form::TaggedHash, bytes));
    }

    /// True if the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        let HashRef::Compact(fields) = self.read() else { return self.object().remove(field) };
        let Some((span, _)) = fields.find(field) else { return false };
        let (index, suffix_bytes) = (span.cells.start / 2, fields.suffix_bytes());
        RowMut::new(self.home, suffix_bytes).splice(span, &[]);
        if suffix_bytes != 0 {
            let (end, len) = (self.compact_bytes(), suffix_bytes - TAG_COUNT_BYTES - 1);
            let suffix = &mut self.home.resize(end)[end - suffix_bytes..];
            suffix.copy_within(index + 1.., index);
            suffix[len..][..TAG_COUNT_BYTES].copy_from_slice(&(len as u16).to_le_bytes());
            self.home.resize(end - 1);
        }
        true
    }

    /// Does nothing if there is no such field.
    pub fn set_expiry_ms(&mut self, field: &[u8], expiry_ms: Option<i64>) {
        if self.as_object().is_some() || (expiry_ms.is_some() && self.read().get(field).is_some()) {
            self.object().set_expiry_ms(field, expiry_ms);
        }
    }
}

impl Hash {
    /// The compact form, of a small hash in which no field has a TTL.
    #[inline]
    pub(in crate::types) fn compacted(&self) -> Option<Value> {
        (self.fields.is_packed() && self.next_expiry_ms().is_none()).then(|| {
            let mut draft = Draft::<Hash>::default();
            self.fields.iter().for_each(|(field, value)| _ = draft.edit().insert(field, value));
            draft.into_value()
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn a_hash_follows_its_model_through_every_form() {
        for seed in 0..12 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (fields, len_max) =
                ([9, 300, 900][seed as usize % 3], [8, 64, 70, 400][seed as usize % 4]);
            let (mut draft, mut model) = (Draft::<Hash>::default(), BTreeMap::new());
            for step in 0..2000 {
                let number = rng.usize(..fields);
                let field = format!("{}{number}", ["", "f", "-"][number % 3]).into_bytes();
                let value = match rng.bool() {
                    true => (rng.i64(..) >> rng.u8(..64)).to_string().into_bytes(),
                    false => vec![rng.u8(..); rng.usize(..=len_max)],
                };
                let mut hash = draft.edit();
                assert_eq!(hash.read().get(&field).map(Vec::from).as_ref(), model.get(&field));
                if rng.u8(..4) == 0 {
                    assert_eq!(hash.remove(&field), model.remove(&field).is_some(), "seed {seed}");
                } else {
                    assert_eq!(hash.insert(&field, &value), model.insert(field, value).is_none());
                }
                if step % 200 == 0 {
                    let copy = Draft::<Hash>::copy_of(hash.read());
                    assert_eq!(copy.read().len(), model.len(), "seed {seed}");
                    assert!(copy.read().pairs().all(|(field, value)| value == model[&*field]));
                }
            }
        }
    }

    #[test]
    fn the_encoding_follows_the_longest_value_and_the_ttls() {
        for (value_bytes, before, with_ttl) in
            [(64, "listpack", "listpackex"), (65, "hashtable", "hashtable")]
        {
            let mut draft = Draft::<Hash>::default();
            let mut hash = draft.edit();
            hash.insert(b"field", &vec![b'v'; value_bytes]);
            assert_eq!(hash.read().encoding(), before);
            hash.set_expiry_ms(b"field", Some(5));
            assert_eq!((hash.read().encoding(), hash.read().next_expiry_ms()), (with_ttl, Some(5)));
        }
    }
}
