//! The delays and the polling by which a worker trades a little latency or CPU time for throughput.

use std::time::{Duration, Instant};

use super::connection::Connection;
use super::gathering::Gathering;
use super::polling::Polling;
use super::waits::Waits;
use crate::engine::Executor;
use crate::store::journal::Hold;

/// A client on this machine sends its next request within this time of a reply, even if both sleep.
const REQUEST_POLL_MAX: Duration = Duration::from_micros(200);

pub struct Pacing {
    pub gathering: Gathering,
    polling: Polling,
    /// Whether requests have arrived in this turn.
    pub has_requests: bool,
    /// Whether replies wait to be submitted.
    pub has_replies: bool,
    /// When a reply was last held for the log, or let go.
    last_held: Option<Instant>,
}

/// What the waits were when a turn began.
pub struct Before(usize, u64);

impl Before {
    pub fn of(waits: &Waits) -> Self {
        Before(waits.count(), waits.released)
    }
}

impl Pacing {
    pub fn new() -> Self {
        let now = Instant::now();
        let polling = Polling::new(now, crate::host::has_cpu_quota());
        Pacing {
            gathering: Gathering::new(now),
            polling,
            has_requests: false,
            has_replies: false,
            last_held: None,
        }
    }

    /// Whether the worker should look for events without sleeping. It lets others run first.
    ///
    /// Under `always` a write passes between threads several times, and waking an idle core for each
    /// pass can take as long as the disk does. So the core stays awake around a sync too.
    pub fn polls(&mut self, executor: &Executor, waits: &Waits) -> bool {
        let (now, limit) = (Instant::now(), Duration::from_micros(executor.config.busy_poll_usec));
        let has_replies = std::mem::take(&mut self.has_replies);
        let is_around_sync = executor.engine.journal.hold() == Hold::WritesAndReads
            && self.last_held.is_some_and(|at| now - at < limit);
        let expects_request = !self.gathering.is_on()
            && self.polling.expects_request(now, limit.min(REQUEST_POLL_MAX));
        if !(is_around_sync || expects_request) || !self.polling.is_allowed(now) {
            return false;
        }
        // The log thread may share this core. Replies leave first.
        if !has_replies {
            std::thread::yield_now();
            if waits.count() == 0 {
                self.polling.note_offer(now, now.elapsed());
            }
        }
        true
    }

    /// How long until gathered writes are due.
    pub fn timeout(&self) -> Duration {
        let until = |deadline: Instant| deadline.saturating_duration_since(Instant::now());
        self.gathering.deadline().map_or(Duration::MAX, until)
    }

    /// How many events the worker may sleep through.
    pub fn events_awaited(&self, waits: &Waits) -> usize {
        if waits.count() == 0 { 1 } else { self.gathering.events_awaited(waits.released) }
    }

    /// Wakes the log thread if enough has been gathered.
    pub fn end_turn(&mut self, executor: &Executor, waits: &Waits, before: Before, began: Instant) {
        // A stalled command may be waiting for the log thread to empty this lane.
        let patience_us = if waits.retries { 0 } else { executor.config.gather_usec };
        let now = Instant::now();
        if std::mem::take(&mut self.has_requests) {
            self.polling.note_requests(began, now);
        } else if before.1 != waits.released {
            self.polling.note_replies(now);
        }
        if self.gathering.take(now, Duration::from_micros(patience_us)) {
            executor.engine.journal.kick();
        }
        let was_idle = before.0 == 0 && waits.count() == 0;
        if !was_idle && (before.0, before.1) != (waits.count(), waits.released) {
            self.last_held = Some(began);
        }
    }
}

/// Until when a connection that has just begun to wait for the log holds back its other replies.
///
/// Unless the log waits for the disk, a write is released so soon that the replies before it had
/// better share its packet. If it is not, they leave by themselves within 2 ms.
pub fn cork_until_ms(connection: &Connection, executor: &Executor, released: u64) -> Option<i64> {
    let is_soon = || executor.engine.journal.hold() == Hold::Writes;
    (connection.output.is_partly_held(released) && is_soon()).then(|| executor.now_ms() + 1)
}
