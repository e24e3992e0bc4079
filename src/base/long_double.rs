//! The 80-bit floats of x87, in which Redis computes INCRBYFLOAT and HINCRBYFLOAT.

use std::io::Write;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use crate::base::number::parse_i64;

/// Longer text is not a number, as in Redis.
const TEXT_BYTES_MAX: usize = 5 * 1024 - 1;
/// Any exponent beyond this overflows or underflows, whatever digits come before it.
const EXPONENT_MAX: i32 = 100_000;
const DECIMALS: usize = 17;
const DECIMAL_SCALE: u128 = 10u128.pow(DECIMALS as u32);

/// Never NaN.
#[derive(Clone, Copy, Debug)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: LongDouble = LongDouble(X87DoubleExtended::ZERO);

    /// Reads what C's `strtold` does, except NaN, spaces and values out of range.
    pub fn parse(text: &[u8]) -> Option<LongDouble> {
        if let Some(integer) = parse_i64(text) {
            return Some(LongDouble(X87DoubleExtended::from_i128(integer.into()).value));
        }
        if text.len() > TEXT_BYTES_MAX {
            return None;
        }
        let text = std::str::from_utf8(text).ok()?.to_ascii_lowercase();
        let magnitude = parse_magnitude(text.strip_prefix(['+', '-']).unwrap_or(&text))?;
        Some(LongDouble(if text.starts_with('-') { -magnitude } else { magnitude }))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, unless it is NaN or infinite.
    pub fn checked_add(self, other: LongDouble) -> Option<LongDouble> {
        let sum = (self.0 + other.0).value;
        sum.is_finite().then_some(LongDouble(sum))
    }

    /// Plain decimal notation, rounded to 17 places, without trailing zeros.
    pub fn format(self) -> Vec<u8> {
        let bits = self.0.to_bits();
        let significand = bits as u64;
        let exponent = ((bits >> 64) as i32 & 0x7fff).max(1) - 16383 - 63;
        let mut text = if !self.is_finite() {
            b"inf".to_vec()
        } else if exponent >= 0 {
            format_whole(significand, exponent.unsigned_abs())
        } else {
            format_fractional(significand, exponent.unsigned_abs())
        };
        if self.0.is_negative() && text != b"0" {
            text.insert(0, b'-');
        }
        text
    }
}

/// Checks the syntax itself: the library takes more spellings than C, and fewer in hexadecimal.
fn parse_magnitude(text: &str) -> Option<X87DoubleExtended> {
    if matches!(text, "inf" | "infinity") {
        return Some(X87DoubleExtended::INFINITY);
    }
    let (prefix, radix, marker) =
        if text.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
    let text = &text[prefix.len()..];
    let (digits, exponent) = text.split_once(marker).unwrap_or((text, "0"));
    if !digits.chars().all(|digit| digit == '.' || digit.is_digit(radix)) {
        return None;
    }
    let exponent = parse_exponent(exponent)?;
    let normal_form = format!("{prefix}{digits}{marker}{exponent}");
    let parsed = X87DoubleExtended::from_str_r(&normal_form, Round::NearestTiesToEven).ok()?;
    let vanished = parsed.value.is_zero() && parsed.status != Status::OK;
    (parsed.value.is_finite() && !vanished).then_some(parsed.value)
}

fn parse_exponent(text: &str) -> Option<i32> {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let magnitude = digits.parse().unwrap_or(EXPONENT_MAX).min(EXPONENT_MAX);
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}

/// `significand * 2^shift`, which has up to 4,933 digits.
fn format_whole(significand: u64, mut shift: u32) -> Vec<u8> {
    let mut limbs = Vec::new();
    let mut carry = u128::from(significand);
    loop {
        while carry > 0 {
            limbs.push(carry % DECIMAL_SCALE);
            carry /= DECIMAL_SCALE;
        }
        if shift == 0 {
            break;
        }
        let step = shift.min(64);
        shift -= step;
        for limb in &mut limbs {
            let shifted = (*limb << step) + carry;
            (*limb, carry) = (shifted % DECIMAL_SCALE, shifted / DECIMAL_SCALE);
        }
    }
    let mut text = Vec::new();
    for limb in limbs.iter().rev() {
        let width = if text.is_empty() { 0 } else { DECIMALS };
        write!(text, "{limb:0width$}").expect("a vector takes any write");
    }
    text
}

/// `significand / 2^shift`, with ties rounded to even.
fn format_fractional(significand: u64, shift: u32) -> Vec<u8> {
    // The scaled value has at most 121 bits, so any longer shift also rounds to zero.
    let shift = shift.min(127);
    let scaled = u128::from(significand) * DECIMAL_SCALE;
    let odd = (scaled >> shift) & 1;
    let rounded = (scaled + (1 << (shift - 1)) - 1 + odd) >> shift;
    let text = format!("{}.{:0DECIMALS$}", rounded / DECIMAL_SCALE, rounded % DECIMAL_SCALE);
    text.trim_end_matches('0').trim_end_matches('.').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(left: &str, right: &str) -> Option<String> {
        let [left, right] = [left, right].map(|text| LongDouble::parse(text.as_bytes()).unwrap());
        left.checked_add(right).map(|sum| String::from_utf8(sum.format()).unwrap())
    }

    #[test]
    fn sums_print_as_in_redis() {
        for (left, right, expected) in [
            ("10.5", "0.1", "10.6"),
            ("0.1", "0.2", "0.3"),
            ("5.0e3", "2.0E2", "5200"),
            ("1000.1", "0", "1000.09999999999999998"),
            ("-1e-30", "0", "0"),
            ("-.5", "+0x10", "15.5"),
            ("0", "-0x1.8p1", "-3"),
            ("9223372036854775807", "1", "9223372036854775808"),
            ("0x1p128", "0", "340282366920938463463374607431768211456"),
            ("0e99999999999", "1.", "1"),
        ] {
            assert_eq!(sum(left, right).as_deref(), Some(expected), "{left} + {right}");
        }
        assert_eq!(sum("1.1e4932", "0").unwrap().len(), 4933);
    }

    #[test]
    fn sums_that_are_not_finite_are_refused() {
        assert_eq!(sum("+Infinity", "1"), None);
        assert_eq!(sum("inf", "-inf"), None);
        assert_eq!(sum("1e4932", "1e4932"), None);
    }

    #[test]
    fn malformed_and_out_of_range_text_is_refused() {
        let long = "1".repeat(TEXT_BYTES_MAX + 1);
        let malformed = ["", " 1", "1 ", "nan", "1e", "e1", ".", "--1", "1.2.3", "0x", "1\0", "é"];
        let out_of_range = ["1e5000", "1e-5000", "0x1p99999999999", "0x1p-99999999999", &long];
        for text in malformed.into_iter().chain(out_of_range) {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text:?}");
        }
    }
}
