//! Number conversions that scripts observe, and that therefore must be C's.

use smallvec::SmallVec;

use crate::base::number::format_int;

/// A C cast to `long long` on x86-64, where anything out of range gives the minimum.
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

/// Appends `number` as `%.{precision}g` does, for a precision of at most 17.
pub fn append_general(out: &mut Vec<u8>, number: f64, precision: i32) {
    if number != 0.0 && number.fract() == 0.0 && number.abs() < 10f64.powi(precision) {
        return out.extend_from_slice(&format_int(number as i64));
    }
    let mut text = [0u8; 32];
    // SAFETY: the arguments match the format, and the output is bounded by the buffer's size.
    let len = unsafe {
        libc::snprintf(text.as_mut_ptr().cast(), text.len(), c"%.*g".as_ptr(), precision, number)
    };
    out.extend_from_slice(&text[..len as usize]);
}

/// Parses the number that `text` starts with as `strtod` does, and tells how long it was.
pub fn parse_prefix(text: &[u8]) -> Option<(f64, usize)> {
    let could_belong = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
    let mut token: SmallVec<[u8; 32]> = text.iter().take_while(could_belong).copied().collect();
    token.push(0);
    let mut end = std::ptr::null_mut();
    // SAFETY: the token ends in a zero byte.
    let number = unsafe { libc::strtod(token.as_ptr().cast(), &mut end) };
    let len = end.addr() - token.as_ptr().addr();
    (len > 0).then_some((number, len))
}
