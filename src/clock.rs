//! Wall-clock time, which is what expiry times and Redis's replies are measured in.

use std::time::{SystemTime, UNIX_EPOCH};

#[inline]
pub fn unix_us() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    elapsed.as_secs() as i64 * 1_000_000 + i64::from(elapsed.subsec_micros())
}

#[inline]
pub fn unix_ms() -> i64 {
    unix_us() / 1000
}
