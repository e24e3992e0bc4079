//! The connections of one worker that wait for something other than their socket.

use std::collections::BTreeSet;
use std::time::Duration;

use super::connection::{Connection, Pause};
use super::slot::{Slot, Slots};
use crate::engine::Suspension;
use crate::store::journal::Journal;

/// How soon a command that had to wait is offered again, if nothing rings first.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Waits {
    /// Connections that wait for the journal to progress, or to be retried.
    waiting: Vec<usize>,
    /// Whether any of those has a command that could not run yet.
    pub retries: bool,
    polls: bool,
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
    ) {
        let timeout_ms = connection.suspension.as_ref().and_then(Suspension::deadline_ms);
        self.set_deadline(index, slot, timeout_ms.into_iter().chain(uncork_ms).min());
        let retries = connection.pause == Pause::Stalled;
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
        until_deadline.min(if self.retries { RETRY_INTERVAL } else { Duration::MAX })
    }

    /// Makes those ready whose wait may be over.
    pub fn wake(&mut self, slots: &mut Slots, released: u64, now_ms: i64) {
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
