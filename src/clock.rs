//! Wall-clock time, which is what expiry times and Redis's replies are measured in.

use rustix::time::{ClockId, clock_gettime};

#[inline]
pub fn unix_us() -> i64 {
    let now = clock_gettime(ClockId::Realtime);
    now.tv_sec * 1_000_000 + now.tv_nsec / 1000
}

#[inline]
pub fn unix_ms() -> i64 {
    unix_us() / 1000
}
