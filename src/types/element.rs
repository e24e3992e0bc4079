//! An item, member, field or value as it is read from a collection.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

/// The characters of `i64::MIN`.
const DIGITS_MAX: usize = 20;

/// Bytes that are borrowed, or spelled out on the spot because they are stored as a number.
#[derive(Clone, Copy, Debug)]
pub enum Element<'a> {
    Bytes(&'a [u8]),
    Digits { start: u8, text: [u8; DIGITS_MAX] },
}

impl Element<'_> {
    #[inline]
    pub fn of_integer(integer: i64) -> Self {
        let (mut text, mut start) = ([b'-'; DIGITS_MAX], DIGITS_MAX);
        let mut rest = integer.unsigned_abs();
        loop {
            start -= 2;
            text[start..start + 2].copy_from_slice(&DIGIT_PAIRS[(rest % 100) as usize]);
            rest /= 100;
            if rest == 0 {
                break;
            }
        }
        if text[start] == b'0' {
            text[start] = b'-';
            start += 1;
        }
        Element::Digits { start: start as u8 - u8::from(integer < 0), text }
    }
}

static DIGIT_PAIRS: [[u8; 2]; 100] = {
    let (mut pairs, mut number) = ([[0; 2]; 100], 0);
    while number < 100 {
        pairs[number as usize] = [b'0' + number / 10, b'0' + number % 10];
        number += 1;
    }
    pairs
};

impl Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Element::Bytes(bytes) => bytes,
            Element::Digits { start, text } => &text[usize::from(*start)..],
        }
    }
}

impl AsRef<[u8]> for Element<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl<'a> From<&'a [u8]> for Element<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Element::Bytes(bytes)
    }
}

impl From<Element<'_>> for Vec<u8> {
    fn from(element: Element) -> Self {
        element.to_vec()
    }
}

impl<T: AsRef<[u8]>> PartialEq<T> for Element<'_> {
    #[inline]
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl Eq for Element<'_> {}

impl PartialOrd for Element<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Element<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(&**other)
    }
}

impl Hash for Element<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_are_spelled_as_they_were_given() {
        let powers = (0..19).map(|exponent| 10i64.pow(exponent));
        let edges = powers.flat_map(|power| [power, power - 1, -power, 1 - power]);
        for integer in edges.chain([i64::MIN, i64::MAX]) {
            assert_eq!(Element::of_integer(integer), integer.to_string());
        }
    }
}
