//! What everything may use: time, numbers, patterns, memory and threads.

pub mod buffer;
pub mod clock;
pub mod doorbell;
pub mod glob;
pub mod long_double;
pub mod mailbox;
pub mod memory;
pub mod number;
pub mod prefetch;
pub mod relocation;
pub mod threads;
pub mod vectors;
pub mod words;

/// The Redis release whose behaviour clients should expect.
pub const REDIS_VERSION: &str = "8.2.3";

/// Forty random hexadecimal digits, the form of all of Redis's ids.
pub fn new_id() -> String {
    std::iter::repeat_with(|| fastrand::digit(16)).take(40).collect()
}
