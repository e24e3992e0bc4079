//! Changing a set in any form.

use super::{Set, SetRef, integers};
use crate::base::number::parse_i64;
use crate::types::compact::{Probe, RowMut};
use crate::types::packed::{PAIRS_MAX, PART_BYTES_MAX};
use crate::types::{Draft, Edit, Form, Value};

impl Edit<'_, Set> {
    /// True if the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8]) -> bool {
        match self.as_object() {
            Some(set) => set.insert(member),
            None => self.insert_compact(member).unwrap_or_else(|| self.object().insert(member)),
        }
    }

    /// `None` if the member calls for an object.
    fn insert_compact(&mut self, member: &[u8]) -> Option<bool> {
        let has_room = |len| len < PAIRS_MAX && member.len() <= PART_BYTES_MAX;
        match (self.read(), parse_i64(member)) {
            (SetRef::Integers(all), Some(integer)) => {
                let Err(index) = all.search(integer) else { return Some(false) };
                let shape = (all.len() < integers::LEN_MAX).then_some((all.len(), all.width()))?;
                integers::insert(self.home, shape, index, integer);
            }
            (set @ SetRef::Integers(_), None) if has_room(set.len()) => {
                let mut row = Value::Compact(Form::Set, Form::Set.empty().to_vec());
                let mut edit = Edit::<Set>::of(&mut row)?;
                set.iter().chain([member.into()]).for_each(|member| _ = edit.insert(&member));
                self.home.replace(row);
            }
            (SetRef::Compact(row), _) => {
                let probe = Probe::of(member);
                if row.find(probe.cell()).is_some() {
                    return Some(false);
                }
                let gap = has_room(row.len()).then(|| row.end())?;
                RowMut::new(self.home, 0).splice(gap, &[probe.cell()]);
            }
            _ => return None,
        }
        Some(true)
    }

    /// True if the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self.read() {
            SetRef::Integers(all) => {
                let index = parse_i64(member).and_then(|integer| all.search(integer).ok());
                let shape = (all.len(), all.width());
                index.map(|index| integers::remove(self.home, shape, index)).is_some()
            }
            SetRef::Compact(row) => {
                let span = row.find(Probe::of(member).cell());
                span.map(|span| RowMut::new(self.home, 0).splice(span, &[])).is_some()
            }
            SetRef::Object(_) => self.object().members.remove(member),
        }
    }

    /// Removes a random member.
    pub fn pop(&mut self, rng: &mut fastrand::Rng) -> Option<Vec<u8>> {
        let member = self.read().random(rng)?.to_vec();
        self.remove(&member);
        Some(member)
    }
}

impl<M: AsRef<[u8]>> FromIterator<M> for Draft<Set> {
    fn from_iter<I: IntoIterator<Item = M>>(members: I) -> Self {
        let mut draft = Self::default();
        members.into_iter().for_each(|member| _ = draft.edit().insert(member.as_ref()));
        draft
    }
}
