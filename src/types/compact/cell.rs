//! One string or number of a row: a code byte that says what it is, and a body.
//!
//! | code | body |
//! |---|---|
//! | below `0xE0` | a string of that many bytes |
//! | `0xE1` to `0xE8` | an integer of one to eight bytes |
//! | `0xF4`, `0xF8` | a score: thousandths in four bytes, or a float |
//! | `0xFF` | a longer string, with its length in two bytes on each side |

use crate::base::number::parse_i64;
use crate::types::Element;

const INTEGER: u8 = 0xE0;
const THOUSANDTHS: u8 = 0xF4;
const FLOAT: u8 = 0xF8;
pub const LONG: u8 = 0xFF;
pub const LENGTH_BYTES: usize = 2;
/// In place of a length: the string is the only cell of its row.
pub const WHOLE_ROW: u16 = u16::MAX;

/// The size of the body, for any code but [`LONG`].
#[inline]
pub fn body_bytes(code: u8) -> u8 {
    if code < INTEGER { code } else { code & 0xF }
}

/// How many bytes an integer needs, with its sign.
#[inline]
pub fn width_of(integer: i64) -> usize {
    (72 - (integer ^ (integer >> 63)).leading_zeros() as usize) / 8
}

/// Reads one to eight bytes, little-endian and signed. Two loads that overlap spare a loop.
#[inline]
pub fn read_integer(bytes: &[u8]) -> i64 {
    let len = bytes.len();
    let bits = if let (Some(low), Some(high)) = (bytes.first_chunk(), bytes.last_chunk()) {
        u64::from(u32::from_le_bytes(*low)) | u64::from(u32::from_le_bytes(*high)) << (8 * len - 32)
    } else {
        let byte = |at: usize| u64::from(bytes[at]) << (8 * at);
        byte(0) | byte(len / 2) | byte(len - 1)
    };
    ((bits << (64 - 8 * len)) as i64) >> (64 - 8 * len)
}

/// Every element has exactly one encoding, so equal cells mean equal elements.
#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub(super) code: u8,
    pub(super) body: &'a [u8],
}

impl PartialEq for Cell<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        // Names tend to share a prefix, so the last byte rules most out without a call.
        self.code == other.code && self.body.last() == other.body.last() && self.body == other.body
    }
}

impl<'a> Cell<'a> {
    pub fn code(self) -> u8 {
        self.code
    }

    /// What it takes besides its code.
    #[inline]
    pub fn stored_bytes(self) -> usize {
        self.body.len() + if self.code == LONG { 2 * LENGTH_BYTES } else { 0 }
    }

    /// Fills `out`, which has [`Cell::stored_bytes`].
    #[inline]
    pub fn write(self, out: &mut [u8]) {
        if self.code != LONG {
            return out.copy_from_slice(self.body);
        }
        let length = u16::try_from(self.body.len()).unwrap_or(WHOLE_ROW).to_le_bytes();
        let end = LENGTH_BYTES + self.body.len();
        out[..LENGTH_BYTES].copy_from_slice(&length);
        out[LENGTH_BYTES..end].copy_from_slice(self.body);
        out[end..].copy_from_slice(&length);
    }

    #[inline]
    pub fn element(self) -> Element<'a> {
        match self.code {
            ..INTEGER | LONG => Element::Bytes(self.body),
            _ => Element::of_integer(read_integer(self.body)),
        }
    }

    #[inline]
    pub fn score(self) -> f64 {
        let number = read_integer(self.body);
        match self.code {
            FLOAT => f64::from_bits(number as u64),
            THOUSANDTHS => number as f64 / 1000.0,
            _ => number as f64,
        }
    }
}

/// An element or a score in its encoding, to be stored or searched for.
pub struct Probe<'a> {
    code: u8,
    text: &'a [u8],
    number: [u8; 8],
}

impl<'a> Probe<'a> {
    #[inline]
    pub fn of(text: &'a [u8]) -> Self {
        parse_i64(text).map_or_else(
            || {
                let code = if text.len() < INTEGER.into() { text.len() as u8 } else { LONG };
                Probe { code, text, number: [0; 8] }
            },
            Probe::of_integer,
        )
    }

    #[inline]
    fn of_integer(integer: i64) -> Self {
        Probe::of_number(INTEGER | width_of(integer) as u8, integer)
    }

    #[inline]
    fn of_number(code: u8, number: i64) -> Self {
        Probe { code, text: &[], number: number.to_le_bytes() }
    }

    /// The shortest form that reads back exactly. The score is neither NaN nor minus zero.
    #[inline]
    pub fn of_score(score: f64) -> Self {
        if score as i64 as f64 == score {
            return Probe::of_integer(score as i64);
        }
        let thousandths = (score * 1000.0 + 0.5f64.copysign(score)) as i32;
        if f64::from(thousandths) / 1000.0 == score {
            Probe::of_number(THOUSANDTHS, thousandths.into())
        } else {
            Probe::of_number(FLOAT, score.to_bits() as i64)
        }
    }

    #[inline]
    pub fn cell(&self) -> Cell<'_> {
        let body = match self.code {
            ..INTEGER | LONG => self.text,
            code => &self.number[..body_bytes(code).into()],
        };
        Cell { code: self.code, body }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_read_back_exactly_from_few_bytes() {
        for shift in 0..64 {
            for integer in [i64::MAX >> shift, i64::MIN >> shift, 1 << shift] {
                let text = integer.to_string();
                assert_eq!(Probe::of(text.as_bytes()).cell().element(), text);
            }
        }
        let sizes = [(0.0, 1), (-128.0, 1), (128.0, 2), (-19.99, 4), (0.0001, 8), (1e300, 8)];
        let edges = [f64::INFINITY, f64::NEG_INFINITY, 2f64.powi(63), -(2f64.powi(63)), 5e-324];
        for (score, bytes) in sizes.into_iter().chain(edges.map(|score| (score, 8))) {
            let probe = Probe::of_score(score);
            assert_eq!((probe.cell().score(), probe.cell().stored_bytes()), (score, bytes));
        }
    }
}
