//! A worker's loop: take events, serve the connections that they concern, wait for more.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use slab::Slab;

use super::connection::{Connection, INPUT_BACKLOG_BYTES_MAX, Pause};
use super::driver::{self, Driver, Event};
use super::gathering::Gathering;
use super::housekeeping::Housekeeping;
use super::pipeline::Scratch;
use super::slot::Slot;
use super::{Accepted, Listener};
use crate::engine::{Executor, Host, Suspension};
use crate::server::{Mail, Mailbox, Server};
use crate::store::journal::Hold;

/// Scripts nest deeply in C and in JSON.
pub const STACK_BYTES: usize = 16 << 20;
/// How soon a command that had to wait is offered again, if nothing rings first.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);

struct Worker {
    index: usize,
    server: Arc<Server>,
    mailbox: Arc<Mailbox>,
    driver: Box<dyn Driver>,
    listeners: Vec<Listener>,
    slots: Slab<Slot>,
    ready: VecDeque<usize>,
    /// Connections that wait for the journal to progress, or to be retried.
    waiting: Vec<usize>,
    /// Whether any of those waits for more than its replies' release.
    retries: bool,
    polls: bool,
    released: u64,
    deadlines: BTreeSet<(i64, usize)>,
    /// When a reply was last held for the log, or let go.
    last_held: Option<Instant>,
    gathering: Gathering,
    scratch: Scratch,
    /// Runs commands while the worker's own executor is inside a busy script.
    relief: Option<Executor>,
}

/// Starts the workers and returns the name of their back end. The first one accepts for all.
pub fn spawn_workers(
    server: &Arc<Server>,
    mut listeners: Vec<Listener>,
    use_uring: bool,
) -> io::Result<&'static str> {
    let cpus = crate::host::allowed_cpus();
    let mut all_use_uring = use_uring;
    for index in 0..server.workers.len() {
        let cpu = cpus
            .get(index % cpus.len().max(1))
            .copied()
            .filter(|_| server.settings.get().pin_threads);
        let (server, listeners) = (Arc::clone(server), std::mem::take(&mut listeners));
        let (started, has_started) = crossbeam_channel::bounded(1);
        std::thread::Builder::new().name(format!("worker-{index}")).stack_size(STACK_BYTES).spawn(
            move || {
                if let Some(Err(error)) = cpu.map(crate::base::threads::pin) {
                    log::warn!("Worker {index} is not pinned to a CPU: {error}");
                }
                match Worker::new(index, server, listeners, use_uring) {
                    Ok((worker, uses_uring)) => {
                        let _ = started.send(Ok(uses_uring));
                        worker.run()
                    }
                    Err(error) => _ = started.send(Err(error)),
                }
            },
        )?;
        all_use_uring &= has_started.recv().map_err(io::Error::other)??;
    }
    Ok(if all_use_uring { "io_uring" } else { "epoll" })
}

impl Worker {
    fn new(
        index: usize,
        server: Arc<Server>,
        listeners: Vec<Listener>,
        use_uring: bool,
    ) -> io::Result<(Self, bool)> {
        let mailbox = Arc::clone(&server.workers[index]);
        let open = |use_uring| {
            driver::open(use_uring, mailbox.doorbell.as_fd(), &listeners)
                .map(|driver| (driver, use_uring))
        };
        let (driver, uses_uring) = open(use_uring).or_else(|error| {
            log::warn!("Worker {index} falls back to epoll, as it cannot have a ring (is the memlock limit low?): {error}");
            open(false)
        })?;
        let worker = Worker {
            index,
            server,
            mailbox,
            driver,
            listeners,
            slots: Slab::new(),
            ready: VecDeque::new(),
            waiting: Vec::new(),
            retries: false,
            polls: false,
            released: 0,
            deadlines: BTreeSet::new(),
            last_held: None,
            gathering: Gathering::new(Instant::now()),
            scratch: Scratch::default(),
            relief: None,
        };
        Ok((worker, uses_uring))
    }

    fn run(mut self) -> ! {
        let mut executor = Executor::new(&self.server, self.index);
        let mut housekeeping = Housekeeping::new(self.index, self.server.workers.len());
        loop {
            let timeout = self.timeout(&executor, housekeeping.timeout());
            let busy_since = self.turn(&mut executor, timeout);
            if let Some(ticks) = housekeeping.run(&mut executor, busy_since) {
                self.tick(&executor, ticks);
            }
            executor.kick_log();
        }
    }

    /// How long the worker may sleep. After a nonzero answer, the doorbell wakes it.
    fn timeout(&mut self, executor: &Executor, mut timeout: Duration) -> Duration {
        if self.is_polling(executor) {
            // The log thread may share this core.
            std::thread::yield_now();
            return Duration::ZERO;
        }
        if let Some(&(deadline_ms, _)) = self.deadlines.first() {
            let left_ms = deadline_ms.saturating_sub(executor.now_ms()).saturating_add(1);
            timeout = timeout.min(Duration::from_millis(left_ms.max(0) as u64));
        }
        if let Some(deadline) = self.gathering.deadline() {
            timeout = timeout.min(deadline.saturating_duration_since(Instant::now()));
        }
        if self.retries {
            timeout = timeout.min(RETRY_INTERVAL);
        }
        let journal = &self.server.journal;
        let was_listening = journal.set_listening(self.index, !self.waiting.is_empty());
        let missed_progress = !self.waiting.is_empty()
            && (journal.released() != self.released || (self.polls && !was_listening));
        if self.ready.is_empty()
            && !missed_progress
            && !timeout.is_zero()
            && self.mailbox.doorbell.may_sleep()
        {
            timeout
        } else {
            Duration::ZERO
        }
    }

    /// Under `always` a write passes between threads several times, and waking an idle core for each
    /// pass can take as long as the disk does. So the core stays awake around a sync.
    fn is_polling(&self, executor: &Executor) -> bool {
        let limit = Duration::from_micros(executor.config.busy_poll_usec);
        self.server.journal.hold() == Hold::WritesAndReads
            && self.last_held.is_some_and(|at| at.elapsed() < limit)
    }

    /// Returns when the waiting ended and the work began.
    fn turn(&mut self, executor: &mut Executor, timeout: Duration) -> Instant {
        self.take_events(executor, timeout);
        let busy_since = Instant::now();
        self.mailbox.doorbell.woke();
        executor.refresh();
        let waiting_before = (self.waiting.len(), self.released);
        self.wake_waiting(executor.now_ms());
        for mail in self.mailbox.take() {
            match mail {
                Mail::Connection(accepted) => self.adopt(accepted),
                Mail::Inbox { slot } if self.slots.contains(slot) => {
                    self.make_ready(slot).has_inbox = true
                }
                Mail::Inbox { .. } => {}
            }
        }
        for _ in 0..self.ready.len() {
            let Some(slot) = self.ready.pop_front() else { break };
            self.serve(slot, executor);
        }
        // A stalled command may be waiting for the log thread to empty this lane.
        let patience_us = if self.retries { 0 } else { executor.config.gather_usec };
        if self.gathering.take(Instant::now(), Duration::from_micros(patience_us)) {
            self.server.journal.kick();
        }
        let was_idle = waiting_before.0 == 0 && self.waiting.is_empty();
        if !was_idle && waiting_before != (self.waiting.len(), self.released) {
            self.last_held = Some(busy_since);
        }
        busy_since
    }

    fn make_ready(&mut self, slot: usize) -> &mut Slot {
        mark_ready(&mut self.slots, &mut self.ready, slot)
    }

    fn take_events(&mut self, executor: &Executor, timeout: Duration) {
        let events =
            if self.waiting.is_empty() { 1 } else { self.gathering.events_awaited(self.released) };
        let Worker { driver, slots, ready, listeners, server, mailbox, .. } = self;
        let polled = driver.poll(timeout, events, &mut |event| match event {
            Event::Received { slot, bytes } => {
                executor.stats().reads.add(1);
                executor.stats().input_bytes.add(bytes.len() as u64);
                mark_ready(slots, ready, slot).receive(bytes);
            }
            Event::Ended { slot } => mark_ready(slots, ready, slot).ended = true,
            Event::Sent { slot, buffer, failed } => {
                mark_ready(slots, ready, slot).sent = Some((buffer, failed))
            }
            Event::Released { slot, socket } => {
                mailbox.load.fetch_sub(1, Relaxed);
                slots.remove(slot).hand_off(socket);
            }
            Event::Accepted { listener, socket: Ok(socket) } => {
                listeners[listener].admit(socket, server, &server.settings.get())
            }
            Event::Accepted { socket: Err(error), .. } => {
                log::warn!("Accepting client connection: {error}");
            }
        });
        if let Err(error) = polled {
            log::warn!("Worker {} cannot wait for its sockets: {error}", self.index);
            self.server.exit(1);
        }
    }

    fn wake_waiting(&mut self, now_ms: i64) {
        let released = self.server.journal.released();
        if std::mem::replace(&mut self.released, released) != released || self.retries || self.polls
        {
            (self.retries, self.polls) = (false, false);
            for slot in self.waiting.drain(..) {
                if self.slots.contains(slot) {
                    mark_ready(&mut self.slots, &mut self.ready, slot).is_waiting = false;
                }
            }
        }
        while let Some(&(_, slot)) =
            self.deadlines.first().filter(|(deadline_ms, _)| *deadline_ms < now_ms)
        {
            self.deadlines.pop_first();
            self.make_ready(slot);
        }
    }

    fn adopt(&mut self, Accepted { socket, address, is_tls }: Accepted) {
        let slot = self.slots.vacant_key();
        let home = Some((Arc::clone(&self.mailbox), slot));
        let client = self.server.clients.register(address, socket.as_raw_fd(), home);
        let connection = Some(Box::new(Connection::new(&self.server, client, is_tls)));
        self.slots.insert(Slot { connection, ..Slot::default() });
        self.driver.attach(slot, socket);
        self.make_ready(slot);
    }

    fn serve(&mut self, index: usize, executor: &mut Executor) {
        let Some(slot) =
            self.slots.get_mut(index).filter(|slot| slot.is_ready && !slot.is_released)
        else {
            return;
        };
        let Some(mut connection) = slot.connection.take() else {
            // Its own script is running this turn. It keeps its place for when that ends.
            let has_room = slot.received.len() < INPUT_BACKLOG_BYTES_MAX;
            self.driver.set_receiving(index, has_room && !slot.ended);
            return self.ready.push_back(index);
        };
        slot.is_ready = false;
        slot.deliver(&mut connection, executor);
        connection.check_wait(executor);
        let was_held = connection.output.is_held();
        if connection.unread_bytes() > 0 {
            let mut scratch = std::mem::take(&mut self.scratch);
            connection.run(executor, &mut scratch, self);
            self.scratch = scratch;
        } else {
            connection.pause =
                if connection.suspension.is_some() { Pause::Suspended } else { Pause::NeedsInput };
        }
        connection.enforce_limits(executor);
        // Before the reply leaves, so that its client finds CLIENT LIST up to date.
        connection.publish();
        // Unless the log waits for the disk, a write is released so soon that the replies before it
        // had better share its packet. If it is not, they leave by themselves within 2 ms.
        let is_corked = !was_held
            && connection.output.is_partly_held(self.released)
            && self.server.journal.hold() == Hold::Writes;
        if !connection.broken
            && !is_corked
            && let Some(buffer) = connection.take_output(self.released)
        {
            executor.stats().writes.add(1);
            executor.stats().output_bytes.add(buffer.len() as u64);
            self.driver.send(index, buffer);
        }
        if connection.is_over() {
            self.release(index, &mut connection, executor);
        } else {
            self.schedule(index, &mut connection, is_corked.then(|| executor.now_ms() + 1));
        }
        if executor.take_recorded() {
            self.gathering.add(&mut self.slots[index].counted, connection.session.last_batch);
        }
        self.slots[index].connection = Some(connection);
    }

    /// Arranges for whatever the connection waits for to bring it back.
    fn schedule(&mut self, index: usize, connection: &mut Connection, uncork_ms: Option<i64>) {
        self.driver.set_receiving(index, connection.wants_input());
        let timeout_ms = connection.suspension.as_ref().and_then(Suspension::deadline_ms);
        self.set_deadline(index, timeout_ms.into_iter().chain(uncork_ms).min());
        let retries = connection.pause == Pause::Stalled;
        let polls = matches!(connection.suspension, Some(Suspension::Polled { .. }));
        (self.retries, self.polls) = (self.retries || retries, self.polls || polls);
        connection.trim(false);
        let slot = &mut self.slots[index];
        if (retries || polls || connection.output.is_held())
            && !std::mem::replace(&mut slot.is_waiting, true)
        {
            self.waiting.push(index);
        }
        if connection.pause == Pause::Yielded {
            self.make_ready(index);
        }
    }

    fn set_deadline(&mut self, index: usize, deadline_ms: Option<i64>) {
        let old = std::mem::replace(&mut self.slots[index].deadline_ms, deadline_ms);
        if old != deadline_ms {
            old.map(|old| self.deadlines.remove(&(old, index)));
            self.deadlines.extend(deadline_ms.map(|new| (new, index)));
        }
    }

    fn release(&mut self, index: usize, connection: &mut Connection, executor: &mut Executor) {
        connection.end_wait(executor, true);
        executor.end_session(&mut connection.session);
        if connection.broken || !matches!(connection.suspension, Some(Suspension::Handoff(_))) {
            connection.suspension = None;
            self.server.clients.remove(&connection.session.client);
        }
        self.set_deadline(index, None);
        self.slots[index].is_released = true;
        self.driver.release(index);
    }

    /// Answers the commands whose replies wait for a log that stores nothing.
    fn give_up_on_log(&mut self, reason: &str) {
        let error = format!(
            "IOERR outcome unknown: this command made or saw a write that the AOF has not stored \
             ({reason}). It may or may not survive a restart."
        );
        let released = self.server.journal.released();
        for &index in &self.waiting {
            let connection = self.slots.get_mut(index).and_then(|slot| slot.connection.as_mut());
            let count = connection.map_or(0, |it| it.output.give_up(released, error.as_bytes()));
            (0..count).for_each(|_| self.server.stats.count_error(error.as_bytes()));
            if count > 0 {
                mark_ready(&mut self.slots, &mut self.ready, index);
            }
        }
    }

    fn tick(&mut self, executor: &Executor, ticks: u64) {
        self.driver.accept();
        self.relief.iter_mut().for_each(Executor::remove_stale_interests);
        if let Some(reason) = self.server.journal.check_overdue(Instant::now()) {
            self.give_up_on_log(&reason);
        }
        if !ticks.is_multiple_of(10) {
            return;
        }
        for (index, slot) in &mut self.slots {
            let Some(connection) = slot.connection.as_mut().filter(|_| !slot.is_released) else {
                continue;
            };
            let idle_seconds = (executor.now_ms() - connection.last_active_ms).max(0) as u64 / 1000;
            connection.trim(idle_seconds >= 2);
            connection.enforce_limits(executor);
            connection.enforce_timeout(idle_seconds, executor.config.timeout);
            if connection.broken && !std::mem::replace(&mut slot.is_ready, true) {
                self.ready.push_back(index);
            }
        }
    }
}

impl Host for Worker {
    fn serve_others(&mut self) {
        let mut executor =
            self.relief.take().unwrap_or_else(|| Executor::new(&self.server, self.index));
        self.turn(&mut executor, Duration::ZERO);
        self.relief = Some(executor);
    }
}

fn mark_ready<'a>(
    slots: &'a mut Slab<Slot>,
    ready: &mut VecDeque<usize>,
    index: usize,
) -> &'a mut Slot {
    let slot = &mut slots[index];
    if !std::mem::replace(&mut slot.is_ready, true) {
        ready.push_back(index);
    }
    slot
}
