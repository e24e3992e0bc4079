//! A hash without the fields that are due. They are removed in slices, or by a replica's primary,
//! and nobody may see them meanwhile.

use fastrand::Rng;

use super::HashRef;
use crate::types::Element;

#[derive(Clone, Copy)]
pub struct Unexpired<'a> {
    hash: HashRef<'a>,
    /// Fields that expire before this time are hidden. `None` if there is no such field.
    before_ms: Option<i64>,
}

impl<'a> HashRef<'a> {
    /// What a reader sees at `now_ms`.
    #[inline]
    pub fn unexpired(self, now_ms: i64) -> Unexpired<'a> {
        let has_due = self.next_expiry_ms().is_some_and(|expiry_ms| expiry_ms < now_ms);
        Unexpired { hash: self, before_ms: has_due.then_some(now_ms) }
    }
}

impl<'a> Unexpired<'a> {
    #[inline]
    fn shows(self, field: &[u8]) -> bool {
        self.before_ms
            .zip(self.hash.as_object())
            .is_none_or(|(now_ms, hash)| !hash.is_due(field, now_ms))
    }

    pub fn len(self) -> usize {
        let due =
            self.before_ms.zip(self.hash.as_object()).map(|(now_ms, hash)| hash.count_due(now_ms));
        self.hash.len() - due.unwrap_or(0)
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(self, field: &[u8]) -> Option<Element<'a>> {
        self.hash.get(field).filter(|_| self.shows(field))
    }

    /// The expiry time of a field that [`Unexpired::get`] finds.
    pub fn expiry_ms(self, field: &[u8]) -> Option<i64> {
        self.hash.expiry_ms(field)
    }

    pub fn iter(self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> {
        self.hash.pairs().filter(move |(field, _)| self.shows(field))
    }

    /// Draws until it meets a field that is not due. The caller knows that there is one.
    pub fn random(self, rng: &mut Rng) -> Option<(Element<'a>, Element<'a>)> {
        std::iter::from_fn(|| self.hash.random(rng)).find(|(field, _)| self.shows(field))
    }

    pub fn scan(self, cursor: u64, mut visit: impl FnMut(Element<'a>, Element<'a>)) -> u64 {
        self.hash.scan(cursor, |field, value| {
            if self.shows(&field) {
                visit(field, value);
            }
        })
    }
}
