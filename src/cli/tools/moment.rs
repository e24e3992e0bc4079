//! A time as an operator gives it, and as reports show it.

use std::str::FromStr;

use jiff::Timestamp;

/// A whole second stands for all of that second, as in `redis-check-aof`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    pub last_ms: u64,
}

impl FromStr for Moment {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let time = match text.parse::<f64>() {
            Ok(seconds) if seconds.is_finite() => {
                Timestamp::from_millisecond((seconds * 1000.0).round() as i64).ok()
            }
            _ => text.parse::<Timestamp>().ok(),
        };
        let first_ms = time.and_then(|time| u64::try_from(time.as_millisecond()).ok());
        let first_ms =
            first_ms.ok_or("expected Unix seconds, or a time such as 2026-03-01T12:30:00Z")?;
        Ok(Moment { last_ms: first_ms + if text.contains(['.', ',']) { 0 } else { 999 } })
    }
}

pub fn show_time(unix_ms: u64) -> String {
    let time = i64::try_from(unix_ms).ok().and_then(|ms| Timestamp::from_millisecond(ms).ok());
    time.map_or_else(|| format!("{unix_ms} ms"), |time| format!("{time:.3}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_second_is_inclusive_and_a_fraction_exact() {
        let last_ms = |text: &str| text.parse::<Moment>().ok().map(|moment| moment.last_ms);
        assert_eq!(last_ms("1700000000"), Some(1_700_000_000_999));
        assert_eq!(last_ms("1700000000.123"), Some(1_700_000_000_123));
        assert_eq!(last_ms("2023-11-14T23:13:20+01:00"), Some(1_700_000_000_999));
        assert_eq!(last_ms("2023-11-14T22:13:20.000Z"), Some(1_700_000_000_000));
        for bad in ["", "-5", "nan", "1e30", "1700000000000", "2023-11-14T22:13:20", "noon"] {
            assert_eq!(last_ms(bad), None, "{bad}");
        }
    }
}
