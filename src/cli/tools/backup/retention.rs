//! How backups are named, and which ones are kept.

use std::collections::BTreeSet;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

const NAME_FORMAT: &str = "ringkeep-%Y%m%dT%H%M%SZ.rdb";
const HOUR_S: i64 = 3600;
const DAY_S: i64 = 24 * HOUR_S;

#[derive(clap::Args, Clone, Copy)]
pub struct Retention {
    /// Keep the last backup of each of this many hours
    #[arg(long, value_name = "N", default_value_t = 24)]
    keep_hourly: usize,
    /// Keep the last backup of each of this many days (UTC)
    #[arg(long, value_name = "N", default_value_t = 30)]
    keep_daily: usize,
}

pub fn file_name(taken: Timestamp) -> String {
    taken.strftime(NAME_FORMAT).to_string()
}

/// When a backup was taken, or `None` for a file that is not one of ours.
pub fn taken_at(name: &str) -> Option<Timestamp> {
    let taken = TimeZone::UTC.to_timestamp(DateTime::strptime(NAME_FORMAT, name).ok()?).ok()?;
    (file_name(taken) == name).then_some(taken)
}

impl Retention {
    /// The backups to delete, now that `newest` exists. Only hours and days that have a backup
    /// count, so an outage of the schedule does not age the old ones out. Backups dated after
    /// `newest` come from a wrong clock, then or now: they are neither counted nor deleted.
    pub fn expired(self, backups: &BTreeSet<Timestamp>, newest: Timestamp) -> Vec<Timestamp> {
        let mut kept = BTreeSet::from([newest]);
        for (period_s, count) in [(HOUR_S, self.keep_hourly), (DAY_S, self.keep_daily)] {
            let mut last_of_each: Vec<_> = backups.range(..=newest).rev().copied().collect();
            last_of_each.dedup_by_key(|taken| taken.as_second().div_euclid(period_s));
            kept.extend(last_of_each.into_iter().take(count));
        }
        backups.range(..=newest).filter(|taken| !kept.contains(taken)).copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(minute: i64) -> Timestamp {
        Timestamp::from_second(minute * 60).unwrap()
    }

    fn survivors(keep_hourly: usize, keep_daily: usize, minutes: &[i64], newest: i64) -> Vec<i64> {
        let backups = minutes.iter().map(|&minute| at(minute)).collect();
        let expired = Retention { keep_hourly, keep_daily }.expired(&backups, at(newest));
        minutes.iter().copied().filter(|&minute| !expired.contains(&at(minute))).collect()
    }

    #[test]
    fn the_last_of_each_hour_and_day_survives() {
        let half_hourly: Vec<i64> = (0..4 * 48).map(|n| n * 30).collect();
        assert_eq!(survivors(3, 3, &half_hourly, 5730), [2850, 4290, 5610, 5670, 5730]);
    }

    #[test]
    fn an_outage_does_not_age_backups_out() {
        assert_eq!(survivors(3, 0, &[0, 60, 120, 900_000], 900_000), [60, 120, 900_000]);
    }

    #[test]
    fn the_new_backup_and_those_from_the_future_always_survive() {
        assert_eq!(survivors(0, 0, &[0, 60, 9000], 60), [60, 9000]);
    }

    #[test]
    fn only_our_own_names_are_recognised() {
        assert_eq!(file_name(at(61)), "ringkeep-19700101T010100Z.rdb");
        assert_eq!(taken_at("ringkeep-19700101T010100Z.rdb"), Some(at(61)));
        for name in
            ["dump.rdb", "ringkeep-19700101T010100Z.rdb.gz", "ringkeep-19701301T010100Z.rdb"]
        {
            assert_eq!(taken_at(name), None);
        }
    }
}
