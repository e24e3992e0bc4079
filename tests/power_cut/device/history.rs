//! What clients have been told over all of a server's lives, and so what a recovery owes them.

use std::time::Instant;

use crate::ledger::{Counts, WRITERS};
use crate::promises::{
    ALWAYS, Acknowledgement, Policy, acknowledged_before, assert_covers, assert_prefix,
};

pub struct History {
    policy: Policy,
    acknowledged: [Vec<Acknowledgement>; WRITERS],
    /// What this life started from.
    recovered: Counts,
    /// Must outlive the process.
    written: Counts,
    /// Must outlive the page cache and the drive's cache too.
    durable: Counts,
    /// Must be in the snapshot.
    pub saved: Counts,
}

impl History {
    pub fn new(policy: Policy) -> History {
        let none = Counts::default();
        History {
            policy,
            acknowledged: Default::default(),
            recovered: none,
            written: none,
            durable: none,
            saved: none,
        }
    }

    pub fn written(&self) -> Counts {
        self.written
    }

    /// The grace is counted back from when an acknowledged write was sent, not from the cut: a
    /// failing drive stores nothing however long it is given, and the server can only stop answering.
    pub fn acknowledge(&mut self, writer: usize, sent_at: Instant, reply: Acknowledgement) {
        self.written[writer] = self.written[writer].max(reply.number);
        self.acknowledged[writer].push(reply);
        self.observe(self.written);
        self.promise(acknowledged_before(&self.acknowledged, sent_at - self.policy.grace));
        // A server takes no write until what it loaded is stored.
        self.promise(self.recovered);
    }

    /// A client has seen this state.
    pub fn observe(&mut self, counts: Counts) {
        if self.policy == ALWAYS {
            self.promise(counts);
        }
    }

    pub fn promise(&mut self, counts: Counts) {
        self.durable = std::array::from_fn(|writer| self.durable[writer].max(counts[writer]));
        self.written = std::array::from_fn(|writer| self.written[writer].max(counts[writer]));
    }

    pub fn promise_all_written(&mut self) {
        self.durable = self.written;
    }

    /// What only a cache held may be gone.
    pub fn excuse_unsynced(&mut self) {
        self.written = self.durable;
    }

    /// Checks the state that a server started with, and goes on from there.
    pub fn recover(&mut self, found: Counts) {
        assert_covers(found, self.durable, "durable writes");
        assert_covers(found, self.written, "acknowledged writes");
        assert_prefix(found, &self.acknowledged);
        for (writer, count) in found.into_iter().enumerate() {
            self.acknowledged[writer].retain(|reply| reply.number <= count);
            // A later save may replace the snapshot with this state.
            self.saved[writer] = self.saved[writer].min(count);
        }
        (self.recovered, self.written) = (found, found);
        self.observe(found);
    }
}
