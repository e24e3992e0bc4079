//! A worker's loop: take events, serve the connections that they concern, wait for more.

use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Listener;
use super::connection::{Connection, INPUT_BACKLOG_BYTES_MAX, Pause};
use super::crew::{Accepted, Crew};
use super::driver::{Driver, Event};
use super::housekeeping::Housekeeping;
use super::pacing::{Before, Pacing, cork_until_ms};
use super::pinning::Pinning;
use super::pipeline::Scratch;
use super::slot::{Slot, Slots};
use super::waits::Waits;
use crate::base::mailbox::Mailbox;
use crate::engine::{Executor, Host, Suspension};

pub struct Worker {
    index: usize,
    crew: Arc<Crew>,
    /// The slots of clients that have something in their inbox, each at most once.
    inboxes: Arc<Mailbox<usize>>,
    driver: Box<dyn Driver>,
    listeners: Vec<Listener>,
    slots: Slots,
    waits: Waits,
    pacing: Pacing,
    scratch: Scratch,
    /// Runs commands while the worker's own executor is inside a busy script.
    relief: Option<Executor>,
}

impl Worker {
    pub fn new(
        index: usize,
        crew: Arc<Crew>,
        driver: Box<dyn Driver>,
        listeners: Vec<Listener>,
    ) -> Self {
        let inboxes = Arc::new(Mailbox::new(&crew.engine.workers[index]));
        let (slots, waits, scratch, relief) = Default::default();
        Worker {
            index,
            crew,
            inboxes,
            driver,
            listeners,
            slots,
            waits,
            pacing: Pacing::new(),
            scratch,
            relief,
        }
    }

    fn executor(&self) -> Executor {
        Executor::new(&self.crew.engine, &self.crew.admin, self.index)
    }

    pub fn run(mut self, mut pinning: Option<Pinning>) -> ! {
        let mut executor = self.executor();
        let mut housekeeping = Housekeeping::new(self.index, self.crew.doors.len());
        loop {
            let for_eviction = executor.eviction_timeout().unwrap_or(Duration::MAX);
            let timeout = self.timeout(&executor, housekeeping.timeout().min(for_eviction));
            let busy_since = self.turn(&mut executor, timeout);
            if executor.eviction_timeout().is_some() {
                executor.make_room();
            }
            if let Some(ticks) = housekeeping.run(&mut executor, busy_since) {
                self.tick(&executor, ticks);
                pinning.iter_mut().for_each(|pinning| pinning.tick(Instant::now()));
            }
            executor.kick_log();
        }
    }

    /// How long the worker may sleep. After a nonzero answer, the doorbell wakes it.
    fn timeout(&mut self, executor: &Executor, limit: Duration) -> Duration {
        if self.pacing.polls(executor, &self.waits) {
            return Duration::ZERO;
        }
        let for_waits = self.waits.timeout(&executor.engine.journal, self.index, executor.now_ms());
        let timeout = limit.min(for_waits).min(self.pacing.timeout());
        let may_sleep =
            self.slots.ready.is_empty() && !timeout.is_zero() && self.inboxes.doorbell.may_sleep();
        if may_sleep { timeout } else { Duration::ZERO }
    }

    /// Returns when the waiting ended and the work began.
    fn turn(&mut self, executor: &mut Executor, timeout: Duration) -> Instant {
        self.take_events(executor, timeout);
        let busy_since = Instant::now();
        self.inboxes.doorbell.woke();
        executor.refresh();
        let before = Before::of(&self.waits);
        self.waits.wake(&mut self.slots, executor);
        self.take_mail();
        for _ in 0..self.slots.ready.len() {
            let Some(slot) = self.slots.ready.pop_front() else { break };
            self.serve(slot, executor);
        }
        self.pacing.end_turn(executor, &self.waits, before, busy_since);
        busy_since
    }

    fn take_events(&mut self, executor: &Executor, timeout: Duration) {
        let events = self.pacing.events_awaited(&self.waits);
        let Worker { index, driver, slots, listeners, crew, pacing, .. } = self;
        let polled = driver.poll(timeout, events, &mut |event| match event {
            Event::Received { slot, bytes } => {
                pacing.has_requests = true;
                executor.stats().reads.add(1);
                executor.stats().input_bytes.add(bytes.len() as u64);
                slots.make_ready(slot).receive(bytes);
            }
            Event::Ended { slot } => slots.make_ready(slot).ended = true,
            Event::Sent { slot, buffer, failed } => {
                slots.make_ready(slot).sent = Some((buffer, failed))
            }
            Event::Released { slot, socket } => {
                crew.doors[*index].load.fetch_sub(1, Relaxed);
                slots.all.remove(slot).hand_off(socket);
            }
            Event::Accepted { listener, socket: Ok(socket) } => {
                listeners[listener].admit(socket, crew, &crew.engine.settings.get())
            }
            Event::Accepted { socket: Err(error), .. } => {
                log::warn!("Accepting client connection: {error}");
            }
        });
        if let Err(error) = polled {
            log::warn!("Worker {index} cannot wait for its sockets: {error}");
            crate::host::exit(&executor.config, 1);
        }
    }

    fn take_mail(&mut self) {
        for accepted in self.crew.doors[self.index].arrivals.take() {
            self.adopt(accepted);
        }
        for slot in self.inboxes.take() {
            if self.slots.all.contains(slot) {
                self.slots.make_ready(slot).has_inbox = true;
            }
        }
    }

    fn adopt(&mut self, Accepted { socket, address, is_tls }: Accepted) {
        let slot = self.slots.all.vacant_key();
        let home = Some((Arc::clone(&self.inboxes), slot));
        let client = self.crew.engine.clients.register(address, socket.as_raw_fd(), home);
        let connection = Some(Box::new(Connection::new(&self.crew, client, is_tls)));
        self.slots.all.insert(Slot { connection, ..Slot::default() });
        self.driver.attach(slot, socket);
        self.slots.make_ready(slot);
    }

    fn serve(&mut self, index: usize, executor: &mut Executor) {
        let Some(slot) =
            self.slots.all.get_mut(index).filter(|slot| slot.is_ready && !slot.is_released)
        else {
            return;
        };
        let Some(mut connection) = slot.connection.take() else {
            // Its own script is running this turn. It keeps its place for when that ends.
            let has_room = slot.received.len() < INPUT_BACKLOG_BYTES_MAX;
            self.driver.set_receiving(index, has_room && !slot.ended);
            return self.slots.ready.push_back(index);
        };
        slot.is_ready = false;
        slot.deliver(&mut connection, executor);
        connection.check_wait(executor);
        let was_held = connection.output.is_held();
        self.run_commands(&mut connection, executor);
        let uncork_ms =
            if was_held { None } else { cork_until_ms(&connection, executor, self.waits.released) };
        if uncork_ms.is_none() {
            self.send(index, &mut connection, executor);
        }
        if connection.is_over() {
            self.release(index, &mut connection, executor);
        } else {
            self.driver.set_receiving(index, connection.wants_input());
            connection.trim(false, executor);
            self.waits.schedule(
                index,
                &mut self.slots.all[index],
                &connection,
                uncork_ms,
                executor,
            );
            if connection.pause == Pause::Yielded || connection.broken {
                self.slots.make_ready(index);
            }
        }
        let slot = &mut self.slots.all[index];
        if executor.take_recorded() {
            self.pacing.gathering.add(&mut slot.counted, connection.session.last_batch);
        }
        slot.connection = Some(connection);
    }

    fn run_commands(&mut self, connection: &mut Connection, executor: &mut Executor) {
        if connection.unread_bytes() > 0 {
            let mut scratch = std::mem::take(&mut self.scratch);
            connection.run(executor, &mut scratch, self);
            self.scratch = scratch;
        } else {
            connection.pause =
                if connection.suspension.is_some() { Pause::Suspended } else { Pause::NeedsInput };
        }
        connection.enforce_limits(executor);
        connection.account(executor);
        connection.pace_input(executor);
        // Before the reply leaves, so that its client finds CLIENT LIST up to date.
        connection.publish();
    }

    fn send(&mut self, index: usize, connection: &mut Connection, executor: &Executor) {
        if !connection.broken
            && let Some(buffer) = connection.take_output(self.waits.released)
        {
            executor.stats().writes.add(1);
            executor.stats().output_bytes.add(buffer.len() as u64);
            self.driver.send(index, buffer);
            self.pacing.has_replies = true;
        }
    }

    fn release(&mut self, index: usize, connection: &mut Connection, executor: &mut Executor) {
        connection.end_wait(executor, true);
        executor.end_session(&mut connection.session);
        connection.session.client.footprint.set_connection(0, 0);
        if connection.broken || !matches!(connection.suspension, Some(Suspension::Handoff(_))) {
            connection.suspension = None;
            executor.engine.clients.remove(&connection.session.client);
        }
        let slot = &mut self.slots.all[index];
        self.waits.set_deadline(index, slot, None);
        slot.is_released = true;
        self.driver.release(index);
    }

    fn tick(&mut self, executor: &Executor, ticks: u64) {
        self.driver.accept();
        self.relief.iter_mut().for_each(Executor::remove_stale_interests);
        let engine = &executor.engine;
        if let Some(reason) = engine.journal.check_overdue(Instant::now()) {
            let error = format!(
                "IOERR outcome unknown: this command made or saw a write that the AOF has not stored \
                 ({reason}). It may or may not survive a restart."
            );
            let count =
                self.waits.give_up(&mut self.slots, engine.journal.released(), error.as_bytes());
            (0..count).for_each(|_| engine.stats.count_error(error.as_bytes()));
        }
        if self.index == 0 {
            engine.limit_clients(&executor.config);
        }
        if ticks.is_multiple_of(10) {
            self.check_idle(executor);
        }
    }

    fn check_idle(&mut self, executor: &Executor) {
        for (index, slot) in &mut self.slots.all {
            let Some(connection) = slot.connection.as_mut().filter(|_| !slot.is_released) else {
                continue;
            };
            let idle_seconds = (executor.now_ms() - connection.last_active_ms).max(0) as u64 / 1000;
            connection.trim(idle_seconds >= 2, executor);
            connection.enforce_limits(executor);
            connection.enforce_timeout(idle_seconds, executor.config.timeout);
            if connection.broken && !std::mem::replace(&mut slot.is_ready, true) {
                self.slots.ready.push_back(index);
            }
        }
    }
}

impl Host for Worker {
    fn serve_others(&mut self) {
        let mut executor = self.relief.take().unwrap_or_else(|| self.executor());
        self.turn(&mut executor, Duration::ZERO);
        self.relief = Some(executor);
    }
}
