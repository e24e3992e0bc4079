//! Numbers as Redis reads and writes them.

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

/// The fewest digits that parse back to a positive, finite `value`, and their power of ten.
fn shortest_decimal(value: f64) -> (u64, i32) {
    let mut buffer = zmij::Buffer::new();
    let text = buffer.format_finite(value);
    let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = whole.bytes().chain(fraction.bytes());
    let mut digits = digits.fold(0, |number, digit| number * 10 + u64::from(digit - b'0'));
    let mut power = exponent.parse().unwrap_or(0) - fraction.len() as i32;
    while digits.is_multiple_of(10) {
        (digits, power) = (digits / 10, power + 1);
    }
    (digits, power)
}

/// The shortest text that parses back to the same float, with an exponent where Redis 8.2 has one.
pub fn format_f64(value: f64) -> Formatted {
    const WHOLE_MAX: f64 = (1u64 << 62) as f64;
    const ZEROS: &[u8] = b"0000000";
    let sign: &[u8] = if value.is_sign_negative() { b"-" } else { b"" };
    let value = value.abs();
    if value.is_nan() {
        return Formatted::new(&[b"nan"]);
    } else if value.is_infinite() {
        return Formatted::new(&[sign, b"inf"]);
    } else if value <= WHOLE_MAX && value.fract() == 0.0 {
        return Formatted::new(&[sign, &format_int(value as u64)]);
    }
    let (digits, power) = shortest_decimal(value);
    let digits = format_int(digits);
    let whole_len = digits.len() as i32 + power;
    let exponent = whole_len - 1;
    if (0..8).contains(&power) {
        Formatted::new(&[sign, &digits, &ZEROS[..power as usize]])
    } else if power > 0 || (power <= -7 && exponent.abs() >= 4) {
        let point: &[u8] = if digits.len() > 1 { b"." } else { b"" };
        let marker: &[u8] = if exponent < 0 { b"e-" } else { b"e+" };
        let magnitude = format_int(exponent.abs());
        Formatted::new(&[sign, &digits[..1], point, &digits[1..], marker, &magnitude])
    } else if whole_len > 0 {
        let (whole, fraction) = digits.split_at(whole_len as usize);
        Formatted::new(&[sign, whole, b".", fraction])
    } else {
        Formatted::new(&[sign, b"0.", &ZEROS[..-whole_len as usize], &digits])
    }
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
    fn any_float_is_read_back_from_its_text() {
        let mut random = fastrand::Rng::with_seed(7);
        let powers = (-30..30).map(|power| format!("1e{power}").parse::<f64>().unwrap());
        let edges = powers.flat_map(|power| [power.next_down(), power, power.next_up()]);
        let others = std::iter::repeat_with(|| match random.bool() {
            true => f64::from_bits(random.u64(..)),
            false => (random.i64(..) >> random.u32(..64)) as f64 / 10f64.powi(random.i32(-9..25)),
        });
        for value in edges.chain(others.take(50_000)).filter(|value| !value.is_nan()) {
            assert_eq!(parse_f64(&format_f64(value)), Some(value));
        }
    }

    #[test]
    fn floats_are_laid_out_as_in_redis() {
        for (value, text) in [
            (0.1, "0.1"),
            (-0.0, "-0"),
            (-1.5, "-1.5"),
            (1e-6, "0.000001"),
            (1.5e-7, "1.5e-7"),
            (0.000_012_34, "1.234e-5"),
            (123_456_789.123_456_79, "1.2345678912345679e+8"),
            (4e18, "4000000000000000000"),
            (9e18, "9e+18"),
            (1.234_567_890_123_456_7e19, "12345678901234567000"),
            (f64::MIN, "-1.7976931348623157e+308"),
        ] {
            assert_eq!(std::str::from_utf8(&format_f64(value)), Ok(text));
        }
    }
}
