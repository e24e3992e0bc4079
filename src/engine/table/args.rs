//! Reading arguments, with Redis's error for each way they can be wrong.

use std::ops::RangeInclusive;

use super::{Args, Error};
use crate::base::number::{parse_f64, parse_i64};

/// Whether an argument is `keyword`, in any case.
#[inline]
pub fn is(arg: &[u8], keyword: &str) -> bool {
    arg.eq_ignore_ascii_case(keyword.as_bytes())
}

/// Whether `keyword` is among the `distance` arguments before the one at `at`.
pub fn follows(args: Args, at: usize, keyword: &str, distance: usize) -> bool {
    args[at.saturating_sub(distance)..at].iter().any(|arg| is(arg, keyword))
}

#[inline]
pub fn int(arg: &[u8]) -> Result<i64, Error> {
    parse_i64(arg).ok_or(Error::NOT_INTEGER)
}

pub fn int_in(arg: &[u8], range: RangeInclusive<i64>) -> Result<i64, Error> {
    let (value, min, max) = (int(arg)?, range.start(), range.end());
    // The missing "be" is in Redis 7.0's text.
    let error = || Error::new(format!("value is out of range, value must between {min} and {max}"));
    range.contains(&value).then_some(value).ok_or_else(error)
}

/// As [`int_in`], with one message for every fault.
pub fn int_in_or(arg: &[u8], range: RangeInclusive<i64>, message: &str) -> Result<i64, Error> {
    parse_i64(arg).filter(|value| range.contains(value)).ok_or_else(|| Error::new(message))
}

/// An integer that is not negative.
pub fn count(arg: &[u8]) -> Result<usize, Error> {
    Ok(int_in_or(arg, 0..=i64::MAX, "value is out of range, must be positive")? as usize)
}

#[inline]
pub fn float(arg: &[u8]) -> Result<f64, Error> {
    parse_f64(arg).ok_or(Error::NOT_FLOAT)
}

/// A timeout in seconds, as the Unix time in milliseconds at which it ends. Zero never ends.
pub fn deadline_from_seconds(arg: &[u8], now_ms: i64) -> Result<Option<i64>, Error> {
    let seconds =
        parse_f64(arg).ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
    deadline((seconds * 1000.0).ceil() as i64, now_ms)
}

/// The same for a timeout in milliseconds.
pub fn deadline_from_ms(arg: &[u8], now_ms: i64) -> Result<Option<i64>, Error> {
    let error = Error::fixed("ERR timeout is not an integer or out of range");
    deadline(parse_i64(arg).ok_or(error)?, now_ms)
}

fn deadline(timeout_ms: i64, now_ms: i64) -> Result<Option<i64>, Error> {
    match timeout_ms {
        ..0 => Err(Error::new("timeout is negative")),
        0 => Ok(None),
        _ => now_ms
            .checked_add(timeout_ms)
            .map(Some)
            .ok_or(Error::fixed("ERR timeout is out of range")),
    }
}

/// Walks over the options at the end of a command.
pub struct Options<'a>(pub Args<'a>);

impl<'a> Options<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes the next argument if it is `keyword`.
    pub fn flag(&mut self, keyword: &str) -> bool {
        self.values::<0>(keyword).is_some()
    }

    /// Takes the next two arguments if the first is `keyword`, and returns the second.
    pub fn value(&mut self, keyword: &str) -> Option<&'a [u8]> {
        self.values(keyword).map(|[value]| value)
    }

    /// Takes `keyword` and the `N` arguments after it, if all are there.
    pub fn values<const N: usize>(&mut self, keyword: &str) -> Option<[&'a [u8]; N]> {
        let (_, rest) = self.0.split_first().filter(|(first, _)| is(first, keyword))?;
        let (values, rest) = rest.split_first_chunk()?;
        self.0 = rest;
        Some(*values)
    }
}
