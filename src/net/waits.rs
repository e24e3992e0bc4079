//! The connections of one worker that wait for something other than their socket.

use std::collections::BTreeSet;
use std::time::Duration;

use super::connection::{Connection, Pause};
use super::slot::{Slot, Slots};
use crate::engine::{Executor, Suspension};
use crate::store::journal::Journal;

/// How soon a command that had to wait is offered again, if nothing rings first.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);

/// While the gate is closed, how often a worker looks at it, and how often it offers the commands
/// behind it again all the same.
const GATE_INTERVAL: Duration = Duration::from_millis(5);
const GATED_RETRY_INTERVAL_MS: i64 = 200;

/// Whether the gate stops all commands, and whether it stops writes.
type Closed = (bool, bool);

fn closed(executor: &Executor) -> Closed {
    let (gate, now_ms) = (&executor.engine.gate, executor.now_ms());
    (gate.stops_all(now_ms), gate.stops_writes(now_ms))
}

#[derive(Default)]
pub struct Waits {
    /// Connections that wait for the journal to progress, or to be retried.
    waiting: Vec<usize>,
    /// Whether any of those has a command that could not run yet.
    pub retries: bool,
    polls: bool,
    /// Connections with a command that waits while the gate is closed. They may be thousands.
    gated: Vec<usize>,
    /// How the gate stood when the first of them came, and when that was.
    gated_since: (Closed, i64),
    /// The last batch that this worker has seen released.
    pub released: u64,
    deadlines: BTreeSet<(i64, usize)>,
}

impl Waits {
    pub fn count(&self) -> usize {
        self.waiting.len()
    }

    /// Arranges for whatever the connection waits for to bring it back.
    pub fn schedule(
        &mut self,
        index: usize,
        slot: &mut Slot,
        connection: &Connection,
        uncork_ms: Option<i64>,
        executor: &Executor,
    ) {
        let timeout_ms = connection.suspension.as_ref().and_then(Suspension::deadline_ms);
        self.set_deadline(index, slot, timeout_ms.into_iter().chain(uncork_ms).min());
        let mut retries = connection.pause == Pause::Stalled;
        if retries && let closed @ (_, true) = closed(executor) {
            retries = false;
            if self.gated.is_empty() {
                self.gated_since = (closed, executor.now_ms());
            }
            if !std::mem::replace(&mut slot.is_gated, true) {
                self.gated.push(index);
            }
        }
        let polls = matches!(connection.suspension, Some(Suspension::Polled { .. }));
        (self.retries, self.polls) = (self.retries || retries, self.polls || polls);
        if (retries || polls || connection.output.is_held())
            && !std::mem::replace(&mut slot.is_waiting, true)
        {
            self.waiting.push(index);
        }
    }

    pub fn set_deadline(&mut self, index: usize, slot: &mut Slot, deadline_ms: Option<i64>) {
        let old = std::mem::replace(&mut slot.deadline_ms, deadline_ms);
        if old != deadline_ms {
            old.map(|old| self.deadlines.remove(&(old, index)));
            self.deadlines.extend(deadline_ms.map(|new| (new, index)));
        }
    }

    /// How long the worker of `lane` may sleep, for their sake. The journal rings it if it progresses.
    pub fn timeout(&self, journal: &Journal, lane: usize, now_ms: i64) -> Duration {
        let was_listening = journal.set_listening(lane, !self.waiting.is_empty());
        if !self.waiting.is_empty()
            && (journal.released() != self.released || (self.polls && !was_listening))
        {
            return Duration::ZERO;
        }
        let until_deadline =
            self.deadlines.first().map_or(Duration::MAX, |&(deadline_ms, _)| {
                Duration::from_millis(
                    deadline_ms.saturating_sub(now_ms).saturating_add(1).max(0) as u64
                )
            });
        let for_gate = if self.gated.is_empty() { Duration::MAX } else { GATE_INTERVAL };
        until_deadline.min(if self.retries { RETRY_INTERVAL } else { for_gate })
    }

    /// Makes those ready whose wait may be over.
    pub fn wake(&mut self, slots: &mut Slots, executor: &Executor) {
        let (released, now_ms) = (executor.engine.journal.released(), executor.now_ms());
        let (was_closed, since_ms) = self.gated_since;
        if !self.gated.is_empty()
            && (closed(executor) != was_closed
                || (now_ms - since_ms).abs() >= GATED_RETRY_INTERVAL_MS)
        {
            for index in self.gated.drain(..) {
                if slots.all.contains(index) {
                    slots.make_ready(index).is_gated = false;
                }
            }
        }
        if std::mem::replace(&mut self.released, released) != released || self.retries || self.polls
        {
            (self.retries, self.polls) = (false, false);
            for index in self.waiting.drain(..) {
                if slots.all.contains(index) {
                    slots.make_ready(index).is_waiting = false;
                }
            }
        }
        while let Some(&(_, index)) =
            self.deadlines.first().filter(|(deadline_ms, _)| *deadline_ms < now_ms)
        {
            self.deadlines.pop_first();
            slots.make_ready(index);
        }
    }

    /// Answers the commands whose replies are still held with `error`, and returns how many.
    pub fn give_up(&self, slots: &mut Slots, released: u64, error: &[u8]) -> usize {
        let give_up_on = |&index: &usize| {
            let connection = slots.all.get_mut(index).and_then(|slot| slot.connection.as_mut());
            let count =
                connection.map_or(0, |connection| connection.output.give_up(released, error));
            if count > 0 {
                slots.make_ready(index);
            }
            count
        };
        self.waiting.iter().map(give_up_on).sum()
    }
}
