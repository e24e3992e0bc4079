//! Reading a set in any form.

use super::Set;
use super::integers::Integers;
use crate::base::number::parse_i64;
use crate::types::compact::{Cell, Probe, Row};
use crate::types::either::Either;
use crate::types::{Element, Form, Value};

#[derive(Clone, Copy)]
pub enum SetRef<'a> {
    Integers(Integers<'a>),
    Compact(Row<'a>),
    Object(&'a Set),
}

impl Default for SetRef<'_> {
    fn default() -> Self {
        SetRef::Compact(Row::default())
    }
}

impl<'a> SetRef<'a> {
    #[inline]
    pub(in crate::types) fn read(form: Form, bytes: &'a [u8]) -> Self {
        match form {
            Form::Integers => SetRef::Integers(Integers::read(bytes)),
            _ => SetRef::Compact(Row::read(bytes)),
        }
    }

    #[inline]
    pub fn len(self) -> usize {
        match self {
            SetRef::Integers(integers) => integers.len(),
            SetRef::Compact(row) => row.len(),
            SetRef::Object(set) => set.members.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// What OBJECT ENCODING reports.
    pub fn encoding(self) -> &'static str {
        match self {
            SetRef::Integers(_) => "intset",
            SetRef::Compact(_) => "listpack",
            SetRef::Object(_) => "hashtable",
        }
    }

    #[inline]
    pub fn contains(self, member: &[u8]) -> bool {
        match self {
            SetRef::Integers(all) => parse_i64(member).is_some_and(|one| all.search(one).is_ok()),
            SetRef::Compact(row) => row.find(Probe::of(member).cell()).is_some(),
            SetRef::Object(set) => set.members.get(member).is_some(),
        }
    }

    /// One step of SSCAN. A compact set is visited whole.
    pub fn scan(self, cursor: u64, mut visit: impl FnMut(Element<'a>)) -> u64 {
        let SetRef::Object(set) = self else {
            self.iter().for_each(visit);
            return 0;
        };
        set.members.scan(cursor, |member, _| visit(member.into()))
    }

    /// Any member, each with the same chance.
    pub fn random(self, rng: &mut fastrand::Rng) -> Option<Element<'a>> {
        match self {
            SetRef::Integers(all) => Some(Element::of_integer(all.get(rng.choice(0..all.len())?))),
            SetRef::Compact(row) => {
                row.split_at(rng.choice(0..row.len())?).1.cells().next().map(Cell::element)
            }
            SetRef::Object(set) => set.members.random(rng).map(|(member, _)| member.into()),
        }
    }

    /// Ascending while the set is small and has held only integers.
    pub fn iter(self) -> impl Iterator<Item = Element<'a>> {
        match self {
            SetRef::Integers(all) => {
                Either::Compact(Either::Compact(all.iter().map(Element::of_integer)))
            }
            SetRef::Compact(row) => Either::Compact(Either::Object(row.cells().map(Cell::element))),
            SetRef::Object(set) => {
                Either::Object(set.members.iter().map(|(member, _)| member.into()))
            }
        }
    }

    pub(in crate::types) fn to_object(self) -> Set {
        let mut set = Set::default();
        self.iter().for_each(|member| _ = set.insert(&member));
        set
    }

    pub(in crate::types) fn duplicate(self) -> Value {
        match self {
            SetRef::Integers(all) => {
                Value::Compact(Form::Integers, [all.cells(), &[all.width() as u8]].concat())
            }
            SetRef::Compact(row) => Value::Compact(Form::Set, row.to_vec()),
            SetRef::Object(set) => Value::Set(Set { members: set.members.duplicate() }),
        }
    }
}
