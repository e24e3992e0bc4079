//! Decides when a worker stays awake between requests.
//!
//! Waking an idle core can take longer than serving the request, and a client that waits for each
//! reply pays for that every time. But polling must not take time that something else could use.

use std::time::{Duration, Instant};

/// The core is contended if others take this much of a [`CENSUS`] when it is offered to them.
const LOST_MAX: Duration = Duration::from_millis(8);
const CENSUS: Duration = Duration::from_millis(50);
/// An offer that comes back this soon was not taken.
const OFFER_TIME: Duration = Duration::from_micros(5);
/// Polling then rests, for twice as long each time that it is still so.
const REST_MIN: Duration = Duration::from_millis(500);
const REST_MAX: Duration = Duration::from_secs(16);

pub struct Polling {
    has_quota: bool,
    /// When the last turn that served anyone ended, and how long the worker had waited for it.
    last_served: Instant,
    last_wait: Duration,
    census_end: Instant,
    lost: Duration,
    rests_until: Instant,
    rest: Duration,
}

impl Polling {
    pub fn new(now: Instant, has_quota: bool) -> Self {
        Polling {
            has_quota,
            last_served: now,
            last_wait: Duration::MAX,
            census_end: now,
            lost: Duration::ZERO,
            rests_until: now,
            rest: REST_MIN,
        }
    }

    /// Notes a turn in which requests arrived.
    pub fn note_requests(&mut self, began: Instant, ended: Instant) {
        self.last_wait = began - self.last_served;
        self.last_served = ended;
    }

    /// Notes a turn in which replies were released, after which their clients will send more.
    pub fn note_replies(&mut self, ended: Instant) {
        self.last_served = ended;
    }

    pub fn is_allowed(&self, now: Instant) -> bool {
        !self.has_quota && now >= self.rests_until
    }

    /// Whether the last request came within `limit`, and the next still may.
    pub fn expects_request(&self, now: Instant, limit: Duration) -> bool {
        self.last_wait < limit && now - self.last_served < limit
    }

    /// Notes that the core was offered to others, for `taken`, when the log had nothing to do.
    pub fn note_offer(&mut self, now: Instant, taken: Duration) {
        if now >= self.census_end {
            (self.census_end, self.lost) = (now + CENSUS, Duration::ZERO);
        }
        self.lost += taken.saturating_sub(OFFER_TIME);
        if self.lost >= LOST_MAX {
            let has_lasted = now < self.rests_until + self.rest;
            self.rest = if has_lasted { (2 * self.rest).min(REST_MAX) } else { REST_MIN };
            self.rests_until = now + self.rest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_micros(100);

    #[test]
    fn only_requests_that_follow_closely_are_expected() {
        let start = Instant::now();
        let at = |micros| start + Duration::from_micros(micros);
        let mut polling = Polling::new(start, false);
        polling.note_requests(at(1000), at(1010));
        assert!(!polling.expects_request(at(1010), LIMIT));
        polling.note_requests(at(1050), at(1060));
        assert_eq!([1159, 1160].map(|now| polling.expects_request(at(now), LIMIT)), [true, false]);
    }

    #[test]
    fn a_quota_forbids_it_and_a_rival_for_the_core_suspends_it() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        assert!(!Polling::new(start, true).is_allowed(start));
        let mut polling = Polling::new(start, false);
        // The kernel's own work takes a millisecond now and then.
        (1..100).for_each(|turn| polling.note_offer(at(10 * turn), Duration::from_millis(1)));
        assert!(polling.is_allowed(at(1000)));
        for (now, end) in [(2000, 2500), (2600, 3600), (9000, 9500)] {
            polling.note_offer(at(now), Duration::from_millis(9));
            assert_eq!([end - 1, end].map(|now| polling.is_allowed(at(now))), [false, true]);
        }
    }
}
