//! How recently (LRU) or how often (LFU) a key is used, in the 24 bits that its entry has for it.

use crate::config::Config;

const SECONDS_MASK: u32 = (1 << 24) - 1;
/// A new key starts above zero so that it has time to collect hits.
const FRESH_FREQUENCY: u8 = 5;

/// LRU keeps the time in seconds. LFU keeps 16 bits of minutes and an 8-bit logarithmic counter.
#[derive(Clone, Copy)]
pub struct UsageClock {
    seconds: u32,
    /// The log factor and the decay time in minutes, under an LFU policy.
    lfu: Option<(u32, u32)>,
}

impl UsageClock {
    #[inline]
    pub fn new(config: &Config, now_ms: i64) -> Self {
        let lfu = config.maxmemory_policy.is_lfu();
        UsageClock {
            seconds: (now_ms as u64 / 1000) as u32,
            lfu: lfu.then_some((config.lfu_log_factor, config.lfu_decay_time)),
        }
    }

    #[inline]
    pub fn fresh(self) -> u32 {
        if self.lfu.is_some() {
            self.with_frequency(FRESH_FREQUENCY)
        } else {
            self.with_idle_seconds(0)
        }
    }

    #[inline]
    pub fn touched(self, usage: u32) -> u32 {
        let Some((log_factor, _)) = self.lfu else { return self.with_idle_seconds(0) };
        let frequency = self.frequency(usage);
        let odds = u64::from(frequency.saturating_sub(FRESH_FREQUENCY)) * u64::from(log_factor);
        self.with_frequency(frequency.saturating_add(u8::from(fastrand::u64(0..=odds) == 0)))
    }

    #[inline]
    pub fn with_idle_seconds(self, idle_seconds: u64) -> u32 {
        self.seconds.wrapping_sub(idle_seconds.min(SECONDS_MASK.into()) as u32) & SECONDS_MASK
    }

    pub fn with_frequency(self, frequency: u8) -> u32 {
        (u32::from(self.minutes()) << 8) | u32::from(frequency)
    }

    pub fn idle_seconds(self, usage: u32) -> u32 {
        let idle = self.seconds.wrapping_sub(usage) & SECONDS_MASK;
        // Another thread may have read the clock a moment after this one.
        if idle == SECONDS_MASK { 0 } else { idle }
    }

    pub fn frequency(self, usage: u32) -> u8 {
        let idle_minutes = u32::from(self.minutes().wrapping_sub((usage >> 8) as u16));
        let steps = self.lfu.and_then(|(_, decay_minutes)| idle_minutes.checked_div(decay_minutes));
        (usage & 0xff).saturating_sub(steps.unwrap_or(0)) as u8
    }

    fn minutes(self) -> u16 {
        (self.seconds / 60) as u16
    }
}
