//! One atomic unit, from its first command to its commit. It is also what the commands that are
//! about sessions or services can reach; a data command gets only a [`DataContext`].

use std::sync::Arc;

use super::data::Notes;
use super::handlers::Handler;
use super::monitoring::{LaneStats, Measure, monitor_line};
use super::outbox::{Message, Outbox};
use super::suspension::Offloaded;
use super::table::{Args, CommandResult, Error, Flags, Registered, Special};
use super::{Admin, DataContext, Engine, Nesting, Origin, Session, Suspension};
use crate::base::clock::{self, LapClock};
use crate::codec::resp::Reply;
use crate::config::Config;
use crate::store::keyspace::View;

/// The thread that a command runs on, as far as the command needs it.
pub trait Host {
    /// Answers the thread's other clients once, without waiting for more.
    fn serve_others(&mut self);
}

/// For threads that have no other clients.
pub struct NoHost;

impl Host for NoHost {
    fn serve_others(&mut self) {}
}

/// One atomic unit: a command, with all that it calls. Its shards stay locked until it ends, so a
/// command never locks the keyspace itself; its table entry says what it needs.
pub struct Context<'a> {
    pub engine: &'a Arc<Engine>,
    /// For starting another executor that can run all that this one can.
    pub admin: &'a Admin,
    pub config: &'a Config,
    pub db: View<'a>,
    pub reply: &'a mut Reply,
    pub session: &'a mut Session,
    pub nesting: Nesting,
    /// Set by a command that fails with the error of one it called, which is counted already.
    pub error_counted: bool,
    host: &'a mut dyn Host,
    pub(super) lane: usize,
    pub(super) notes: Notes,
    pub(super) outbox: Option<Box<Outbox>>,
    pub(super) suspension: Option<Suspension>,
    pub(super) offloaded: Vec<Offloaded>,
    /// The first error of any command in this unit.
    pub(super) first_error: Option<Error>,
}

pub(super) struct Invoked {
    pub failed: bool,
    pub needs_logging: bool,
}

impl<'a> Context<'a> {
    #[inline]
    pub(super) fn new(
        (engine, admin): (&'a Arc<Engine>, &'a Admin),
        config: &'a Config,
        db: View<'a>,
        reply: &'a mut Reply,
        session: &'a mut Session,
        host: &'a mut dyn Host,
        lane: usize,
    ) -> Self {
        Context {
            engine,
            admin,
            config,
            db,
            reply,
            session,
            nesting: Nesting::Alone,
            error_counted: false,
            host,
            lane,
            notes: Notes::default(),
            outbox: None,
            suspension: None,
            offloaded: Vec::new(),
            first_error: None,
        }
    }

    /// As much of this as a data command sees.
    #[inline]
    pub fn data(&mut self) -> DataContext<'_, 'a> {
        let Context { engine, db, reply, config, session, nesting, notes, .. } = self;
        DataContext { db, reply, config, nesting: *nesting, engine, session, notes }
    }

    /// Whether this is a log or a primary, whose commands are applied whatever the limits say.
    #[inline]
    pub fn must_obey(&self) -> bool {
        self.session.origin != Origin::Client
    }

    /// For a script past its time: lets this worker's other clients get BUSY or kill it.
    /// The script sets [`crate::store::keyspace::Keyspace::set_busy`] first.
    pub fn serve_others(&mut self) {
        self.host.serve_others();
    }

    pub(super) fn stats(&self) -> &LaneStats {
        self.engine.stats.lane(self.lane)
    }

    /// Counts the refusal of a command of a transaction or a script.
    pub fn reject(&self, command: Option<&Registered>, error: &Error) {
        self.engine.stats.count_error(error.text());
        command.into_iter().for_each(|command| self.stats().count_rejection(command));
    }

    /// Runs a command of a transaction or a script, whose caller has checked that it is allowed.
    /// Its reply, or its error, is appended to `self.reply`. False if it failed.
    pub fn call(&mut self, command: &'static Registered, args: Args, nesting: Nesting) -> bool {
        let (outer, writing) = (std::mem::replace(&mut self.nesting, nesting), self.db.writing);
        self.show_to_monitors(command, args);
        self.session.traffic.commands += 1;
        let started_us = clock::unix_us();
        let invoked = self.invoke(command, args);
        if invoked.needs_logging {
            self.db.log(args);
        }
        self.account(command, args, invoked.failed, clock::unix_us() - started_us);
        (self.nesting, self.db.writing, self.notes.logged) = (outer, writing, true);
        if nesting == Nesting::Script && self.has_announcements() {
            self.bound_announcements();
        }
        !invoked.failed
    }

    /// Roles change with all shards locked, so only a command that holds its own can be sure of them.
    #[inline]
    pub(super) fn check_role(&self, flags: Flags) -> CommandResult {
        match &self.session.feed {
            Some(feed) if feed.is_cancelled() => Err(Error::new("this is no longer the primary")),
            None if flags.contains(Flags::WRITE)
                && !self.must_obey()
                && self.engine.standing.is_replica() =>
            {
                self.engine.standing.check_role(self.config)
            }
            _ => Ok(()),
        }
    }

    /// Whether a command has to wait, for a pause, the log or a snapshot, before it may run.
    #[inline]
    pub(super) fn must_wait(&self, flags: Flags, lane: usize) -> bool {
        let (engine, now_ms) = (self.engine, self.db.now_ms);
        if flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            engine.gate.stops_writes(now_ms)
                || engine.journal.is_congested(lane)
                || self.db.snapshot_is_behind()
        } else {
            engine.gate.stops_all(now_ms)
        }
    }

    /// Runs the unit's own command, and logs and counts it. Returns the request if that is its record.
    #[inline(always)]
    pub(super) fn run<'raw>(
        &mut self,
        command: &'static Registered,
        args: Args,
        raw: Option<&'raw [u8]>,
        clock: &mut LapClock,
    ) -> Option<&'raw [u8]> {
        // EXEC shows itself, after its commands.
        if self.session.transaction.is_none() || !command.special.contains(Special::RUNS_QUEUE) {
            self.show_to_monitors(command, args);
        }
        let invoked = self.invoke(command, args);
        let verbatim = raw.filter(|_| invoked.needs_logging && self.db.can_commit_verbatim());
        if invoked.needs_logging && verbatim.is_none() {
            self.db.log(args);
        }
        if self.session.origin != Origin::Log && !(invoked.failed && self.runs_again()) {
            self.account(command, args, invoked.failed, clock.lap_us());
        }
        self.session.db = self.db.index;
        verbatim
    }

    /// Whether the command has failed only to wait for memory. See [`DataContext::check_growth`].
    pub(super) fn runs_again(&self) -> bool {
        self.session.awaited_bytes != 0
    }

    /// Shows a command to the monitors, once they may know of what it does.
    #[inline]
    pub fn show_to_monitors(&mut self, command: &'static Registered, args: Args) {
        if !self.engine.monitoring.monitors.is_empty()
            && !command.flags.contains(Flags::ADMIN)
            && self.session.origin != Origin::Log
        {
            let client = (self.nesting != Nesting::Script).then_some(&*self.session.client);
            let line = monitor_line(client, self.db.index, &command.redacted(args));
            self.send(Message::Monitored(line));
        }
    }

    #[inline(always)]
    pub(super) fn invoke(&mut self, command: &'static Registered, args: Args) -> Invoked {
        let (changes, reply_start) = (self.db.changes, self.reply.bytes.len());
        self.notes.logged = false;
        self.db.effects.begin_command();
        self.db.writing = command.flags.contains(Flags::WRITE);
        self.notes.command = Some(command);
        let result = match self.engine.commands.handlers[command.id] {
            Some(Handler::Data(run)) => run(&mut self.data(), args),
            Some(Handler::Session(run)) => run(self, args),
            Some(Handler::Admin(place)) => self.admin.run(place, self, args),
            None => Err(Error::subcommand_syntax(args)),
        };
        if let Some(wait) = self.notes.wait.take() {
            self.begin_wait(command, *wait);
        }
        self.db.discard_unused();
        if self.session.tracking.is_some() || self.notes.served.is_some() {
            self.track(command, args);
        }
        let failed = result.is_err();
        if let Err(error) = result {
            self.reply.bytes.truncate(reply_start);
            if !self.runs_again() {
                self.reply.error(error.text());
                if !std::mem::take(&mut self.error_counted) {
                    self.engine.stats.count_error(error.text());
                }
            }
            self.first_error.get_or_insert(error);
        }
        Invoked { failed, needs_logging: self.db.changes != changes && !self.notes.logged }
    }

    #[inline(always)]
    pub(super) fn account(
        &self,
        command: &'static Registered,
        args: Args,
        failed: bool,
        duration_us: i64,
    ) {
        if self.session.origin != Origin::Log {
            let duration_us = duration_us.max(0) as u64;
            self.stats().count_call(command, failed, duration_us, self.config.latency_tracking);
            if duration_us >= 1000 || duration_us >= self.config.slowlog_log_slower_than as u64 {
                self.account_slow(command, args, duration_us);
            }
        }
    }

    #[cold]
    fn account_slow(&self, command: &'static Registered, args: Args, duration_us: u64) {
        let monitoring = &self.engine.monitoring;
        let event = if command.flags.contains(Flags::FAST) { "fast-command" } else { "command" };
        // The script itself is the spike.
        if self.nesting != Nesting::Script {
            monitoring.latencies.record(self.config, event, duration_us / 1000);
        }
        // The command may itself have changed these.
        let config = self.engine.settings.get();
        if !command.flags.contains(Flags::SKIP_SLOWLOG) {
            let (client, args) = (&self.session.client, command.redacted(args));
            monitoring.command_log.offer(&config, Measure::Duration, duration_us, client, &args);
        }
    }

    /// Puts the effects so far in the journal and announces them. Returns their batch, if any.
    #[inline(always)]
    pub fn commit(&mut self, verbatim: Option<&[u8]>) -> Option<u64> {
        let batch = self.db.commit(self.lane, verbatim);
        if self.has_announcements() {
            self.announce();
        }
        batch
    }

    /// Ends the unit. Returns its own batch, if it recorded anything.
    #[inline(always)]
    pub(super) fn finish(&mut self, verbatim: Option<&[u8]>) -> Option<u64> {
        let batch = self.commit(verbatim);
        self.session.gate = self.session.gate.max(self.db.effects.gate);
        self.session.reply_gate = self.session.reply_gate.max(self.db.effects.gate);
        if let Some(batch) = batch {
            self.session.last_batch = batch;
        }
        if !self.db.effects.ready.is_empty() {
            self.serve_waiters();
        }
        if !self.offloaded.is_empty() {
            self.start_offloaded();
        }
        self.db.effects.gate = 0;
        batch
    }
}
