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

/// Times commands that follow each other. Reading the clock costs a fifth of a quick command, so
/// it is read only once the processor's counter shows that a microsecond or two have passed.
/// Laps are exact to that much, and their sum is exact.
pub struct LapClock {
    last_us: i64,
    last_cycles: u64,
}

impl LapClock {
    const STALE_CYCLES: u64 = 4096;

    pub fn new() -> Self {
        LapClock { last_us: unix_us(), last_cycles: 0 }
    }

    #[inline]
    pub fn last_us(&self) -> i64 {
        self.last_us
    }

    /// Starts a lap.
    #[inline]
    pub fn read(&mut self) {
        (self.last_us, self.last_cycles) = (unix_us(), cycles().unwrap_or(0));
    }

    /// Ends a lap, returns its length and starts the next.
    #[inline]
    pub fn lap_us(&mut self) -> i64 {
        let started_us = self.last_us;
        if cycles().is_none_or(|now| now.wrapping_sub(self.last_cycles) >= Self::STALE_CYCLES) {
            self.read();
        }
        self.last_us - started_us
    }
}

#[inline]
fn cycles() -> Option<u64> {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the counter, and reading it touches no memory.
    return Some(unsafe { std::arch::x86_64::_rdtsc() });
    #[cfg(not(target_arch = "x86_64"))]
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn laps_add_up_and_a_slow_one_is_never_missed() {
        let mut clock = LapClock::new();
        let started_us = clock.last_us();
        let quick_us: i64 = (0..1000).map(|_| clock.lap_us()).sum();
        std::thread::sleep(std::time::Duration::from_millis(2));
        let slow_us = clock.lap_us();
        assert!(slow_us >= 2000);
        assert_eq!(started_us + quick_us + slow_us, clock.last_us());
    }
}
