//! What a salvage could not read or cannot vouch for, and its verdict on the result.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::cli::tools::moment::show_time;
use crate::codec::rdb::printable_key;

/// One gap can make millions of later commands fail.
const LISTED_PER_KIND_MAX: u64 = 1000;
const NAMED_KEYS_MAX: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    MissingFile,
    Unreadable,
    Damaged,
    TornTail,
    Failed,
    Unverified,
    Guess,
}

impl Kind {
    const COUNT: usize = Kind::Guess as usize + 1;

    fn name(self) -> &'static str {
        match self {
            Kind::MissingFile => "missing",
            Kind::Unreadable => "unreadable",
            Kind::Damaged => "damaged",
            Kind::TornTail => "torn",
            Kind::Failed => "failed",
            Kind::Unverified => "unverified",
            Kind::Guess => "guess",
        }
    }

    /// The others are doubts about what was kept.
    fn is_missing_data(self) -> bool {
        !matches!(self, Kind::Unverified | Kind::Guess)
    }
}

pub struct Loss {
    kind: Kind,
    file: PathBuf,
    range: Option<Range<u64>>,
    reason: String,
    /// The times of the writes on either side of it.
    pub after_ms: Option<u64>,
    pub before_ms: Option<u64>,
    pub keys: Vec<String>,
    has_more_keys: bool,
}

impl Loss {
    pub fn new(kind: Kind, file: &Path, range: Option<Range<u64>>, reason: String) -> Self {
        let (after_ms, before_ms, keys, has_more_keys) = Default::default();
        Loss { kind, file: file.into(), range, reason, after_ms, before_ms, keys, has_more_keys }
    }

    pub fn name_key(&mut self, key: &[u8]) {
        if self.has_more_keys {
            return;
        }
        let name = printable_key(key);
        if !self.keys.contains(&name) {
            self.has_more_keys = self.keys.len() >= NAMED_KEYS_MAX;
            self.keys.extend((!self.has_more_keys).then_some(name));
        }
    }

    fn json(&self) -> serde_json::Value {
        json!({
            "kind": self.kind.name(),
            "file": self.file.display().to_string(),
            "start_offset": self.range.as_ref().map(|range| range.start),
            "end_offset": self.range.as_ref().map(|range| range.end),
            "reason": self.reason,
            "after_time_ms": self.after_ms,
            "before_time_ms": self.before_ms,
            "keys": self.keys,
            "more_keys": self.has_more_keys,
        })
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}: {}", self.kind.name(), self.file.display().to_string().escape_debug())?;
        if let Some(Range { start, end }) = self.range {
            write!(out, ", bytes {start} to {end}")?;
        }
        write!(out, ": {}", self.reason)?;
        match (self.after_ms.map(show_time), self.before_ms.map(show_time)) {
            (Some(after), Some(before)) => write!(out, "; written between {after} and {before}")?,
            (Some(after), None) => write!(out, "; written at or after {after}")?,
            (None, Some(before)) => write!(out, "; written by {before}")?,
            (None, None) => {}
        }
        if !self.keys.is_empty() {
            let more = if self.has_more_keys { " and more" } else { "" };
            write!(out, "; seems to name \"{}\"{more}", self.keys.join("\", \""))?;
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Losses {
    listed: Vec<Loss>,
    counts: [u64; Kind::COUNT],
    /// How many of `listed` have had the time of the write after them.
    timed: usize,
}

impl Losses {
    pub fn add(&mut self, loss: Loss) {
        self.counts[loss.kind as usize] += 1;
        if self.counts[loss.kind as usize] <= LISTED_PER_KIND_MAX {
            self.listed.push(loss);
        }
    }

    /// Notes the time of a write that follows all that was added.
    pub fn note_time(&mut self, time_ms: u64) {
        for loss in &mut self.listed[self.timed..] {
            if matches!(loss.kind, Kind::MissingFile | Kind::Damaged) {
                loss.before_ms.get_or_insert(time_ms);
            }
        }
        self.timed = self.listed.len();
    }

    fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn is_whole(&self) -> bool {
        self.count() == 0
    }

    fn verdict(&self) -> &'static str {
        let is_all = |kind: Kind| self.counts[kind as usize] == self.count();
        if self.is_whole() {
            "Nothing was damaged: the result is whole."
        } else if is_all(Kind::TornTail) {
            "Only a torn tail is missing: the result is the state before it, as start-up loads it."
        } else if is_all(Kind::Guess) {
            "No damage was found in what was read, but if a guess is wrong, \
             the result is not a state that existed."
        } else {
            "The result is not a state that existed: keys may be missing, stale, wrong or back \
             from deletion. Check it before you serve it."
        }
    }

    fn of_data(&self, is_missing: bool) -> impl Iterator<Item = &Loss> {
        self.listed.iter().filter(move |loss| loss.kind.is_missing_data() == is_missing)
    }

    fn unlisted(&self) -> u64 {
        self.count() - self.listed.len() as u64
    }

    pub fn json(&self) -> serde_json::Value {
        json!({
            "whole": self.is_whole(),
            "verdict": self.verdict(),
            "missing": Vec::from_iter(self.of_data(true).map(Loss::json)),
            "doubts": Vec::from_iter(self.of_data(false).map(Loss::json)),
            "failed": self.counts[Kind::Failed as usize],
            "unlisted": self.unlisted(),
        })
    }
}

impl fmt::Display for Losses {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (is_missing, heading) in [(true, "Missing from it:"), (false, "In doubt:")] {
            if self.of_data(is_missing).next().is_some() {
                writeln!(out, "{heading}")?;
            }
            self.of_data(is_missing).try_for_each(|loss| writeln!(out, "  {loss}"))?;
        }
        if self.unlisted() > 0 {
            writeln!(out, "{} more are not listed.", self.unlisted())?;
        }
        write!(out, "{}", self.verdict())
    }
}
