//! A hash without the fields that are due. They are removed in slices, or by a replica's primary,
//! and nobody may see them meanwhile.

use fastrand::Rng;

use super::Hash;

#[derive(Clone, Copy)]
pub struct Unexpired<'a> {
    pub(super) hash: &'a Hash,
    /// Fields that expire before this time are hidden. `None` if there is no such field.
    pub(super) before_ms: Option<i64>,
}

impl<'a> Unexpired<'a> {
    #[inline]
    fn shows(self, field: &[u8]) -> bool {
        self.before_ms.is_none_or(|now_ms| !self.hash.is_due(field, now_ms))
    }

    pub fn len(self) -> usize {
        self.hash.len() - self.before_ms.map_or(0, |now_ms| self.hash.count_due(now_ms))
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(self, field: &[u8]) -> Option<&'a [u8]> {
        self.hash.get(field).filter(|_| self.shows(field))
    }

    /// The expiry time of a field that [`Unexpired::get`] finds.
    pub fn expiry_ms(self, field: &[u8]) -> Option<i64> {
        self.hash.expiry_ms(field)
    }

    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.hash.fields.iter().filter(move |(field, _)| self.shows(field))
    }

    /// Draws until it meets a field that is not due. The caller knows that there is one.
    pub fn random(self, rng: &mut Rng) -> Option<(&'a [u8], &'a [u8])> {
        std::iter::from_fn(|| self.hash.fields.random(rng)).find(|(field, _)| self.shows(field))
    }

    pub fn scan(self, cursor: u64, mut visit: impl FnMut(&'a [u8], &'a [u8])) -> u64 {
        self.hash.fields.scan(cursor, |field, value| {
            if self.shows(field) {
                visit(field, value);
            }
        })
    }
}
