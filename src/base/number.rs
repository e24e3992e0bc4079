//! Numbers as Redis reads and writes them.

use std::io::Write;

/// Parses the one canonical spelling of an integer, so "007", "+7" and "-0" stay strings.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'1'..=b'9', ..] => (false, text),
        [b'-', b'1'..=b'9', ..] => (true, &text[1..]),
        _ => return None,
    };
    if digits.len() > 19 {
        return None;
    }
    let mut magnitude = 0u64;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Parses a float as a score: infinities pass; NaN, spaces, overflow and underflow do not.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    if text.len() < 16
        && let Some(integer) = parse_i64(text)
    {
        return Some(integer as f64);
    }
    let text = std::str::from_utf8(text).ok()?;
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    if let Some(hex) = unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X")) {
        return parse_hex_f64(hex).map(|value| if text.starts_with('-') { -value } else { value });
    }
    let value: f64 = text.parse().ok()?;
    let mut mantissa = unsigned.bytes().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let overflowed = value.is_infinite() && !unsigned.starts_with(['i', 'I']);
    let underflowed = value == 0.0 && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !overflowed && !underflowed).then_some(value)
}

fn parse_hex_f64(digits: &str) -> Option<f64> {
    use rustc_apfloat::{Float, ieee::Double};
    if digits.len() > 128 {
        return None;
    }
    let exponent = if digits.contains(['p', 'P']) { "" } else { "p0" };
    let value: Double = format!("0x{digits}{exponent}").parse().ok()?;
    value.is_finite().then(|| f64::from_bits(value.to_bits() as u64))
}

/// The text of a number, on the stack.
pub struct Formatted {
    bytes: [u8; 32],
    len: usize,
}

impl Formatted {
    fn new(parts: &[&[u8]]) -> Self {
        let mut text = Formatted { bytes: [0; 32], len: 0 };
        for part in parts {
            text.bytes[text.len..text.len + part.len()].copy_from_slice(part);
            text.len += part.len();
        }
        text
    }
}

impl std::ops::Deref for Formatted {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub fn format_int(value: impl itoa::Integer) -> Formatted {
    Formatted::new(&[itoa::Buffer::new().format(value).as_bytes()])
}

/// Formats like C's `%.*f`, less trailing zeros. There are at most 20 `decimals`, the value is below
/// 2^52, and all the digits together fit 64 bits.
pub fn format_fixed(value: f64, decimals: u32) -> Formatted {
    // The value is exactly `mantissa / 2^shift`. Past a shift of 127 it rounds to zero anyway.
    let mantissa = value.to_bits() & ((1 << 52) - 1) | 1 << 52;
    let shift = (1075 - (value.abs().to_bits() >> 52)).min(127);
    let exact = u128::from(mantissa) * 10u128.pow(decimals);
    let to_nearest_even = (1 << (shift - 1)) - 1 + (exact >> shift & 1);
    let digits = format_int(((exact + to_nearest_even) >> shift) as u64);
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(decimals as usize));
    let zeros = &[b'0'; 20][fraction.len()..decimals as usize];
    let sign: &[u8] = if value.is_sign_negative() { b"-" } else { b"" };
    let whole = if whole.is_empty() { b"0" } else { whole };
    match fraction.iter().rposition(|&digit| digit != b'0') {
        Some(last) => Formatted::new(&[sign, whole, b".", zeros, &fraction[..=last]]),
        None => Formatted::new(&[sign, whole]),
    }
}

/// Formats like C's `%.17g`, as Redis 7.0 does. The text parses back to the same float.
pub fn format_f64(value: f64) -> Formatted {
    let sign: &[u8] = if value.is_sign_negative() { b"-" } else { b"" };
    let (signed, value) = (value, value.abs());
    if value.is_nan() {
        return Formatted::new(&[b"nan"]);
    } else if value.is_infinite() {
        return Formatted::new(&[sign, b"inf"]);
    } else if value < 1e17 && value.fract() == 0.0 {
        return Formatted::new(&[sign, &format_int(value as u64)]);
    } else if (1e-4..1e17).contains(&value) {
        let leading_zeros = [1.0, 0.1, 0.01, 0.001].iter().filter(|&&power| value < power).count();
        let exponent = (value as u64).checked_ilog10().unwrap_or(0);
        return format_fixed(signed, 16 + leading_zeros as u32 - exponent);
    }
    // "d.dddddddddddddddde-x": 17 significant digits, then the exponent from byte 19.
    let mut scientific = std::io::Cursor::new([0u8; 32]);
    write!(scientific, "{value:.16e}").expect("32 bytes hold any float");
    let end = scientific.position() as usize;
    let mut bytes = scientific.into_inner();
    let exponent = parse_i64(&bytes[19..end]).expect("an exponent is an integer");
    bytes[1] = bytes[0];
    let digits = &bytes[1..18];
    let digits = &digits[..digits.iter().rposition(|&digit| digit != b'0').map_or(1, |at| at + 1)];
    let point: &[u8] = if digits.len() > 1 { b"." } else { b"" };
    let marker: &[u8] = if exponent < 0 { b"e-" } else { b"e+" };
    let padding: &[u8] = if exponent.abs() < 10 { b"0" } else { b"" };
    let power = format_int(exponent.abs());
    Formatted::new(&[sign, &digits[..1], point, &digits[1..], marker, padding, &power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_canonical_integers_parse() {
        assert_eq!(parse_i64(b"-9223372036854775808"), Some(i64::MIN));
        assert_eq!(parse_i64(b"9223372036854775807"), Some(i64::MAX));
        for text in ["", "007", "-0", "+7", " 7", "7 ", "-", "9223372036854775808", "1e3"] {
            assert_eq!(parse_i64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn floats_parse_as_scores_do() {
        assert_eq!(parse_f64(b"-inf"), Some(f64::NEG_INFINITY));
        assert_eq!(parse_f64(b"+.5e1"), Some(5.0));
        assert_eq!(parse_f64(b"-0x10"), Some(-16.0));
        for text in ["", "nan", " 1", "1 ", "1e999", "1e-999", "0x", "one"] {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn floats_format_as_in_c() {
        let in_c = |format: &std::ffi::CStr, value: f64| {
            let mut text = vec![0u8; 64];
            // SAFETY: the length is the buffer's, and each format takes one double.
            let len =
                unsafe { libc::snprintf(text.as_mut_ptr().cast(), 64, format.as_ptr(), value) };
            String::from_utf8_lossy(&text[..len as usize]).into_owned()
        };
        let mut random = fastrand::Rng::with_seed(7);
        let powers = (-6..19).map(|power| format!("1e{power}").parse::<f64>().unwrap());
        let edges = powers.flat_map(|power| [power.next_down(), power, power.next_up()]);
        // Short mantissas make ties.
        let others = std::iter::repeat_with(|| {
            (random.i64(..) >> random.u32(..64)) as f64 / 2f64.powi(random.i32(0..80))
        });
        for value in edges.chain(others.take(50_000)) {
            assert_eq!(String::from_utf8_lossy(&format_f64(value)), in_c(c"%.17g", value));
            if value.abs() <= 180.0 {
                let fixed = in_c(c"%.17f", value);
                let trimmed = fixed.trim_end_matches('0').trim_end_matches('.');
                assert_eq!(String::from_utf8_lossy(&format_fixed(value, 17)), trimmed);
            }
        }
    }

    #[test]
    fn floats_format_with_seventeen_digits() {
        for (value, text) in [
            (0.1, "0.10000000000000001"),
            (-0.0, "-0"),
            (1.5, "1.5"),
            (-0.00025, "-0.00025000000000000001"),
            (1e-5, "1.0000000000000001e-05"),
            (1e17, "1e+17"),
            (f64::MIN, "-1.7976931348623157e+308"),
        ] {
            assert_eq!(std::str::from_utf8(&format_f64(value)), Ok(text));
        }
    }
}
