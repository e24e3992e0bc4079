//! What a running command can reach.

use std::sync::Arc;

use super::suspension::Offloaded;
use super::{Args, Error, Flags, Origin, Registered, Session, Suspension};
use crate::base::clock;
use crate::codec::resp::Reply;
use crate::config::Config;
use crate::engine::monitoring::LaneStats;
use crate::server::Server;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nesting {
    Alone,
    Transaction,
    Script,
}

type AfterCommit = Box<dyn FnOnce(&Arc<Server>, u64)>;

/// One atomic unit: a command, with all that it calls. Its shards stay locked until it ends, so a
/// command never locks the keyspace itself; its table entry says what it needs.
pub struct Context<'a> {
    pub server: &'a Arc<Server>,
    pub config: &'a Config,
    pub db: View<'a>,
    pub reply: &'a mut Reply,
    pub session: &'a mut Session,
    pub nesting: Nesting,
    /// Set by a command that fails with the error of one it called, which is counted already.
    pub error_counted: bool,
    host: &'a mut dyn Host,
    lane: usize,
    /// Whether the running command has taken its logging into its own hands.
    logged: bool,
    /// Each with the number of notifications that come before it.
    after_commit: Vec<(usize, AfterCommit)>,
    pub(super) suspension: Option<Suspension>,
    pub(super) offloaded: Vec<Offloaded>,
    pub(super) ready_key: Option<Box<[u8]>>,
    pub(super) blocked_again: bool,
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
        server: &'a Arc<Server>,
        config: &'a Config,
        db: View<'a>,
        reply: &'a mut Reply,
        session: &'a mut Session,
        host: &'a mut dyn Host,
        lane: usize,
    ) -> Self {
        Context {
            server,
            config,
            db,
            reply,
            session,
            nesting: Nesting::Alone,
            error_counted: false,
            host,
            lane,
            logged: false,
            after_commit: Vec::new(),
            suspension: None,
            offloaded: Vec::new(),
            ready_key: None,
            blocked_again: false,
            first_error: None,
        }
    }

    /// Logs an effect in place of the running command, which is otherwise logged as it came if it
    /// changed anything. It may be called several times; the effects are replayed as one.
    pub fn log(&mut self, effect: &[impl AsRef<[u8]>]) {
        self.logged = true;
        self.db.log(effect);
    }

    pub fn log_nothing(&mut self) {
        self.logged = true;
    }

    /// Whether this is a log or a primary, whose commands are applied whatever the limits say.
    #[inline]
    pub fn must_obey(&self) -> bool {
        self.session.origin != Origin::Client
    }

    /// Runs `action` once the unit is in the journal, with its shards still held. It gets the batch
    /// that has to be released before anyone may learn of what this client has done.
    pub fn after_commit(&mut self, action: impl FnOnce(&Arc<Server>, u64) + 'static) {
        self.after_commit.push((self.db.effects.notifications.len(), Box::new(action)));
    }

    /// For a script past its time: lets this worker's other clients get BUSY or kill it.
    /// The script sets [`crate::store::keyspace::Keyspace::set_busy`] first.
    pub fn serve_others(&mut self) {
        self.host.serve_others();
    }

    pub(super) fn stats(&self) -> &LaneStats {
        self.server.stats.lane(self.lane)
    }

    /// Counts the refusal of a command of a transaction or a script.
    pub fn reject(&self, command: Option<&Registered>, error: &Error) {
        self.server.stats.count_error(error.text());
        command.into_iter().for_each(|command| self.stats().count_rejection(command));
    }

    /// Runs a command of a transaction or a script, whose caller has checked that it is allowed.
    /// Its reply, or its error, is appended to `self.reply`. False if it failed.
    pub fn call(&mut self, command: &'static Registered, args: Args, nesting: Nesting) -> bool {
        let (outer, writing) = (std::mem::replace(&mut self.nesting, nesting), self.db.writing);
        self.show_to_monitors(command, args);
        let started_us = clock::unix_us();
        let invoked = self.invoke(command, args);
        if invoked.needs_logging {
            self.db.log(args);
        }
        self.account(command, args, invoked.failed, clock::unix_us() - started_us);
        (self.nesting, self.db.writing, self.logged) = (outer, writing, true);
        !invoked.failed
    }

    #[inline]
    pub(super) fn invoke(&mut self, command: &'static Registered, args: Args) -> Invoked {
        let (changes, reply_start) = (self.db.changes, self.reply.bytes.len());
        self.logged = false;
        self.db.effects.begin_command();
        self.db.writing = command.flags.contains(Flags::WRITE);
        let result = (command.run)(self, args);
        self.db.discard_unused();
        let failed = result.is_err();
        if let Err(error) = result {
            self.reply.bytes.truncate(reply_start);
            self.reply.error(error.text());
            if !std::mem::take(&mut self.error_counted) {
                self.server.stats.count_error(error.text());
            }
            self.first_error.get_or_insert(error);
        }
        Invoked { failed, needs_logging: self.db.changes != changes && !self.logged }
    }

    #[inline]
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
            self.server.monitoring.observe(self, command, args, duration_us);
        }
    }

    /// Puts the effects so far in the journal and announces them. Returns their batch, if any.
    #[inline]
    pub fn commit(&mut self, verbatim: Option<&[u8]>) -> Option<u64> {
        let batch = self.db.commit(self.lane, verbatim);
        if !self.db.effects.notifications.is_empty() || !self.after_commit.is_empty() {
            self.announce();
        }
        batch
    }

    #[cold]
    fn announce(&mut self) {
        let gate =
            if self.db.holds_readers() { self.db.effects.gate.max(self.session.gate) } else { 0 };
        let (server, enabled) = (self.server, self.config.notify_keyspace_events);
        let mut notifications = self.db.effects.notifications.drain(..).enumerate().peekable();
        let mut notify_until = |end: usize| {
            while let Some((_, notification)) = notifications.next_if(|&(at, _)| at < end) {
                server.pubsub.notify(&notification, enabled, gate);
            }
        };
        for (notified, action) in self.after_commit.drain(..) {
            notify_until(notified);
            action(server, gate);
        }
        notify_until(usize::MAX);
    }

    /// Ends the unit. Returns its own batch, if it recorded anything.
    #[inline]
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
