//! What an acknowledgement promises of the state that is recovered.

use std::time::{Duration, Instant};

use crate::ledger::Counts;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy {
    pub name: &'static str,
    /// How old a write must be for its survival to be promised.
    pub grace: Duration,
}

pub const ALWAYS: Policy = Policy { name: "always", grace: Duration::ZERO };
pub const EVERYSEC: Policy = Policy { name: "everysec", grace: Duration::from_secs(1) };

pub struct Acknowledgement {
    pub at: Instant,
    pub number: u64,
    pub ticket: u64,
}

/// `acknowledged` has a list for each writer.
pub fn acknowledged_before(acknowledged: &[Vec<Acknowledgement>], limit: Instant) -> Counts {
    std::array::from_fn(|writer| {
        acknowledged[writer].iter().rfind(|reply| reply.at < limit).map_or(0, |reply| reply.number)
    })
}

#[track_caller]
pub fn assert_covers(found: Counts, promised: Counts, what: &str) {
    let covered = found.iter().zip(promised).all(|(&found, promised)| found >= promised);
    assert!(covered, "lost {what}: {promised:?} transactions were promised, {found:?} are left");
}

#[track_caller]
pub fn assert_prefix(found: Counts, acknowledged: &[Vec<Acknowledgement>]) {
    let last_ticket: u64 = found.iter().sum();
    for (replies, count) in acknowledged.iter().zip(found) {
        let is_prefix =
            replies.iter().all(|reply| (reply.number <= count) == (reply.ticket <= last_ticket));
        assert!(is_prefix, "{found:?} is not a prefix of the history");
    }
}
