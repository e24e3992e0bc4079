//! Reading a hash in any form.

use super::Hash;
use crate::types::compact::{Cell, Probe, Row, Span};
use crate::types::either::Either;
use crate::types::trie::Map;
use crate::types::{Element, Form, MemberHash, Value};

/// After the tags, how many there are.
pub(super) const TAG_COUNT_BYTES: usize = 2;

#[derive(Clone, Copy)]
pub enum HashRef<'a> {
    /// No field of a compact hash has a TTL.
    Compact(Fields<'a>),
    Object(&'a Hash),
}

/// The bytes of a compact hash.
#[derive(Clone, Copy)]
pub struct Fields<'a> {
    bytes: &'a [u8],
    pub(super) is_tagged: bool,
}

impl<'a> Fields<'a> {
    /// How many bytes follow the row.
    #[inline]
    pub(super) fn suffix_bytes(self) -> usize {
        let count = self.bytes.last_chunk().filter(|_| self.is_tagged);
        count.map_or(0, |count| usize::from(u16::from_le_bytes(*count)) + TAG_COUNT_BYTES)
    }

    #[inline]
    pub(in crate::types) fn row(self) -> Row<'a> {
        Row::read(&self.bytes[..self.bytes.len() - self.suffix_bytes()])
    }

    /// Where a field and its value lie, and the value.
    #[inline]
    pub(super) fn find(self, field: &[u8]) -> Option<(Span, Cell<'a>)> {
        let (row, name) = (self.row(), Probe::of(field));
        if !self.is_tagged {
            return row.find_pair(name.cell());
        }
        let tags = &self.bytes[self.bytes.len() - self.suffix_bytes()..][..row.len() / 2];
        memchr::memchr_iter(MemberHash::of(field).tag(), tags).find_map(|index| {
            let (pair, span) = row.cut(2 * index..2 * index + 2);
            pair.pairs().next().filter(|pair| pair.0 == name.cell()).map(|pair| (span, pair.1))
        })
    }
}

#[inline]
fn spelled<'a>((field, value): (Cell<'a>, Cell<'a>)) -> (Element<'a>, Element<'a>) {
    (field.element(), value.element())
}

#[inline]
fn borrowed<'a>((field, value): (&'a [u8], &'a [u8])) -> (Element<'a>, Element<'a>) {
    (field.into(), value.into())
}

impl<'a> HashRef<'a> {
    #[inline]
    pub(in crate::types) fn read(form: Form, bytes: &'a [u8]) -> Self {
        HashRef::Compact(Fields { bytes, is_tagged: form == Form::TaggedHash })
    }

    #[inline]
    pub fn as_object(self) -> Option<&'a Hash> {
        if let HashRef::Object(hash) = self { Some(hash) } else { None }
    }

    #[inline]
    pub fn len(self) -> usize {
        match self {
            HashRef::Compact(fields) => fields.row().len() / 2,
            HashRef::Object(hash) => hash.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.as_object().map_or_else(|| self.len() == 0, Hash::is_empty)
    }

    /// What OBJECT ENCODING reports.
    pub fn encoding(self) -> &'static str {
        const LISTPACK_ELEMENT_BYTES_MAX: usize = 64;
        let is_short = |(field, value, _): (Element, Element, _)| {
            field.len().max(value.len()) <= LISTPACK_ELEMENT_BYTES_MAX
        };
        match self {
            HashRef::Compact(_) if self.iter().all(is_short) => "listpack",
            HashRef::Compact(_) => "hashtable",
            HashRef::Object(hash) => hash.encoding(),
        }
    }

    #[inline]
    pub fn get(self, field: &[u8]) -> Option<Element<'a>> {
        match self {
            HashRef::Compact(fields) => fields.find(field).map(|(_, value)| value.element()),
            HashRef::Object(hash) => hash.get(field).map(Element::from),
        }
    }

    pub fn expiry_ms(self, field: &[u8]) -> Option<i64> {
        self.as_object()?.expiry_ms(field)
    }

    /// The earliest expiry time of any field, as Unix time in milliseconds.
    #[inline]
    pub fn next_expiry_ms(self) -> Option<i64> {
        self.as_object()?.next_expiry_ms()
    }

    /// Fields and values; in insertion order while the hash is small.
    pub fn pairs(self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> {
        match self {
            HashRef::Compact(fields) => Either::Compact(fields.row().pairs().map(spelled)),
            HashRef::Object(hash) => Either::Object(hash.fields.iter().map(borrowed)),
        }
    }

    /// As [`HashRef::pairs`], with expiry times.
    pub fn iter(self) -> impl Iterator<Item = (Element<'a>, Element<'a>, Option<i64>)> {
        self.pairs().map(move |(field, value)| (field, value, self.expiry_ms(&field)))
    }

    /// One step of HSCAN. A compact hash is visited whole.
    pub fn scan(self, cursor: u64, mut visit: impl FnMut(Element<'a>, Element<'a>)) -> u64 {
        let HashRef::Object(hash) = self else {
            self.pairs().for_each(|(field, value)| visit(field, value));
            return 0;
        };
        hash.fields.scan(cursor, |field, value| visit(field.into(), value.into()))
    }

    /// Any field with its value, each with the same chance.
    pub fn random(self, rng: &mut fastrand::Rng) -> Option<(Element<'a>, Element<'a>)> {
        match self {
            HashRef::Compact(fields) => {
                let index = rng.choice(0..self.len())?;
                fields.row().split_at(2 * index).1.pairs().next().map(spelled)
            }
            HashRef::Object(hash) => hash.fields.random(rng).map(borrowed),
        }
    }

    pub(in crate::types) fn to_object(self) -> Hash {
        let mut hash = Hash::default();
        if let HashRef::Compact(Fields { is_tagged: true, .. }) = self {
            hash.fields = Map::unpacked();
        }
        self.pairs().for_each(|(field, value)| _ = hash.insert(&field, &value));
        hash
    }

    pub(in crate::types) fn duplicate(self) -> Value {
        match self {
            HashRef::Compact(Fields { bytes, is_tagged }) => Value::Compact(
                if is_tagged { Form::TaggedHash } else { Form::Hash },
                bytes.to_vec(),
            ),
            HashRef::Object(hash) => Value::Hash(hash.duplicate()),
        }
    }
}
