//! Takes a request from its arguments to its reply.

use std::sync::Arc;

use super::eviction::Eviction;
use super::monitoring::{LaneStats, Measure};
use super::request::Unit;
use super::table::{Args, Error, Flags, Registered, Special, Unresolved};
use super::victims::Candidates;
use super::{Admin, Context, Engine, Host, Origin, Replies, Request, Session, Suspension};
use crate::base::clock::LapClock;
use crate::codec::resp::{Overflow, Reply};
use crate::config::Config;
use crate::store::keyspace::{
    DbKey, Effects, Expiry, Interested, KeyHash, Locked, ShardSet, Upcoming, View,
};

const REPLY_TOO_LARGE: Error = Error::fixed("OOM the reply is too large for 'maxmemory'.");

pub enum Step {
    Done,
    /// Nothing happened; the same request has to be offered again shortly.
    Later,
    Suspended(Suspension),
}

/// A request that has been admitted.
struct Call<'a> {
    command: &'static Registered,
    request: Request,
    unit: Unit,
    args: Args<'a>,
    raw: Option<&'a [u8]>,
}

/// One thread's means of running commands.
pub struct Executor {
    pub engine: Arc<Engine>,
    pub(super) admin: Admin,
    pub config: Arc<Config>,
    config_generation: u64,
    pub(super) lane: usize,
    /// The end of the last command, which is the start of the next: one clock read serves both.
    clock: LapClock,
    pub(super) effects: Effects,
    pub(super) upcoming: Upcoming,
    /// Whether the log thread has yet to hear of something in this lane.
    pub(super) recorded: bool,
    pub(super) stale_interests: Vec<(DbKey, Interested)>,
    pub(super) candidates: Candidates,
    pub(super) eviction: Eviction,
    pub(super) last_error: Option<Error>,
}

impl Executor {
    pub fn new(engine: &Arc<Engine>, admin: &Admin, lane: usize) -> Self {
        Executor {
            engine: Arc::clone(engine),
            admin: admin.clone(),
            config_generation: engine.settings.generation(),
            config: engine.settings.get(),
            lane,
            clock: LapClock::new(),
            effects: Effects::default(),
            upcoming: Upcoming::default(),
            recorded: false,
            stale_interests: Vec::new(),
            candidates: Candidates::default(),
            eviction: Eviction::default(),
            last_error: None,
        }
    }

    /// Reads the clock and the settings. Call it after any wait, before running commands.
    #[inline]
    pub fn refresh(&mut self) {
        self.clock.read();
        self.refresh_config();
    }

    #[inline]
    fn refresh_config(&mut self) {
        let generation = self.engine.settings.generation();
        if generation != self.config_generation {
            (self.config_generation, self.config) = (generation, self.engine.settings.get());
        }
    }

    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.clock.last_us() / 1000
    }

    #[inline]
    pub fn stats(&self) -> &LaneStats {
        self.engine.stats.lane(self.lane)
    }

    /// Wakes the log thread if this executor has recorded anything since the last call.
    pub fn kick_log(&mut self) {
        if self.take_recorded() {
            self.engine.journal.kick();
        }
    }

    /// Whether anything was recorded since the last call. The caller then owes the log thread a kick.
    pub fn take_recorded(&mut self) -> bool {
        std::mem::take(&mut self.recorded)
    }

    /// Runs a request and appends its reply. `raw` is the request as canonical RESP, if at hand.
    /// The caller closes the client if that leaves `reply` with an overflow.
    #[inline(always)]
    pub fn execute(
        &mut self,
        session: &mut Session,
        reply: &mut Reply,
        request: Request,
        args: Args,
        raw: Option<&[u8]>,
        host: &mut dyn Host,
    ) -> Step {
        self.refresh_config();
        let reply_start = reply.bytes.len();
        reply.bound.is_read = request.command.is_ok_and(|it| it.flags.contains(Flags::READONLY));
        let step =
            self.dispatch(session, reply, request, args, raw, host).unwrap_or_else(|error| {
                self.refuse(session, reply, request, error);
                Step::Done
            });
        if session.long_value.is_some() && !matches!(step, Step::Later) {
            session.long_value = None;
        }
        let waits_since_ms = session.read_waits_since_ms.take();
        if reply.overflow == Some(Overflow::Wait) {
            reply.discard_from(reply_start);
            session.read_waits_since_ms = waits_since_ms.or(Some(self.now_ms()));
            return Step::Later;
        } else if reply.overflow.is_some() {
            self.drop_overflowed(session, reply, reply_start, request);
        }
        if session.replies != Replies::On && !matches!(step, Step::Later) {
            if !request
                .command
                .is_ok_and(|command| command.special.contains(Special::ANSWERS_BY_MESSAGE))
            {
                reply.bytes.truncate(reply_start);
            }
            session.replies = match session.replies {
                Replies::SkipNext => Replies::SkipThis,
                Replies::SkipThis => Replies::On,
                unchanged => unchanged,
            };
        }
        if let Some(tracking) = &mut session.tracking
            && session.transaction.is_none()
            && !matches!(step, Step::Later)
        {
            let keeps = |command: &Registered| command.special.contains(Special::KEEPS_CACHING);
            tracking.is_exception &= request.command.is_ok_and(keeps);
        }
        if !session.stale_interests.is_empty() {
            self.stale_interests.append(&mut session.stale_interests);
            self.remove_stale_interests();
        }
        step
    }

    #[inline(always)]
    fn dispatch(
        &mut self,
        session: &mut Session,
        reply: &mut Reply,
        request: Request,
        args: Args,
        raw: Option<&[u8]>,
        host: &mut dyn Host,
    ) -> Result<Step, Error> {
        let command = request.command.map_err(|unresolved| unresolved.error(args))?;
        session.last_command = Some(command);
        let bytes = raw.map_or_else(|| args.iter().map(|arg| arg.len()).sum(), <[u8]>::len);
        if session.origin == Origin::Client
            && !self.admit(session, reply.protocol, command, (args, bytes))?
        {
            return Ok(Step::Later);
        }
        if self.enqueue(session, command, (args, bytes), request.shards)? {
            reply.raw(b"+QUEUED\r\n");
            return Ok(Step::Done);
        }
        let unit = Unit::of(command, request.shards, bytes + session.long_value_bytes(), session);
        if session.origin == Origin::Client && !self.has_room_for(&unit)? {
            return Ok(Step::Later);
        }
        let (reply_start, request_bytes) = (reply.bytes.len(), unit.bytes);
        let step =
            self.run_locked(session, reply, Call { command, request, unit, args, raw }, host)?;
        if !matches!(step, Step::Later) {
            session.traffic.commands += u64::from(matches!(step, Step::Done));
            let reply_bytes = reply.bytes.len().saturating_sub(reply_start);
            // A threshold of -1 becomes one that nothing reaches.
            if request_bytes >= self.config.commandlog_request_larger_than as usize
                || reply_bytes >= self.config.commandlog_reply_larger_than as usize
            {
                self.log_large(session, command, args, [request_bytes, reply_bytes]);
            }
        }
        Ok(step)
    }

    /// Adds a command to the session's transaction, if it has one that takes this command.
    #[inline(always)]
    fn enqueue(
        &self,
        session: &mut Session,
        command: &'static Registered,
        (args, bytes): (Args, usize),
        shards: ShardSet,
    ) -> Result<bool, Error> {
        let is_queued = !command.special.contains(Special::UNQUEUED);
        let Some(transaction) = session.transaction.as_mut().filter(|_| is_queued) else {
            return Ok(false);
        };
        let is_full = transaction.memory_usage() + bytes > self.config.client_query_buffer_limit;
        if is_full && session.origin == Origin::Client {
            return Err(Error::new("the transaction exceeds client-query-buffer-limit"));
        }
        transaction.push(command, args, shards);
        Ok(true)
    }

    /// Locks the unit's shards, and runs and commits it unless it has to wait.
    #[inline(always)]
    fn run_locked(
        &mut self,
        session: &mut Session,
        reply: &mut Reply,
        Call { command, request, unit, args, raw }: Call,
        host: &mut dyn Host,
    ) -> Result<Step, Error> {
        let Executor { engine, admin, config, effects, lane, clock, .. } = self;
        let (origin, mut waited) = (session.origin, false);
        let is_awaited = |locked: &Locked| is_awaited(locked, session, command, request, args);
        let Some(locked) = lock_with_waiters(engine, unit.shards, is_awaited, &mut waited) else {
            return if origin == Origin::Client {
                Err(engine.busy_error())
            } else {
                Ok(Step::Later)
            };
        };
        if waited {
            clock.read();
        }
        let mut db = View::new(locked, &engine.journal, config, effects, clock.last_us() / 1000);
        db.hashed =
            Some(request.first_key).filter(|key| key.0 != 0).map(|(at, hash)| (args[at], hash));
        (db.index, db.touches) = (session.db, !session.habits.leaves_keys_untouched);
        db.expiry = expiry_rule(engine, origin, db.now_ms);
        db.recording &= origin != Origin::Log;
        let mut cx = Context::new((engine, admin), config, db, reply, session, host, *lane);
        if cx.must_wait(unit.flags, *lane)
            && origin != Origin::Log
            && !command.special.contains(Special::PASSES_GATE)
            && !cx.passes_as_read(command, args)
        {
            return Ok(Step::Later);
        }
        cx.check_role(unit.flags)?;
        let verbatim = cx.run(command, args, raw, clock);
        self.recorded |= !cx.db.effects.ready.is_empty();
        self.recorded |= cx.finish(verbatim).is_some();
        match cx.first_error.take() {
            Some(_) if cx.runs_again() => return Ok(Step::Later),
            Some(error) => self.last_error = Some(error),
            None => cx.session.advance_feed(),
        }
        Ok(cx.suspension.take().map_or(Step::Done, Step::Suspended))
    }

    #[cold]
    fn log_large(&self, session: &Session, command: &Registered, args: Args, bytes: [usize; 2]) {
        if session.origin == Origin::Client && !command.flags.contains(Flags::SKIP_SLOWLOG) {
            // The command may itself have changed the thresholds.
            let (config, args) = (self.engine.settings.get(), command.redacted(args));
            for (measure, bytes) in [Measure::Request, Measure::Reply].into_iter().zip(bytes) {
                let log = &self.engine.monitoring.command_log;
                log.offer(&config, measure, bytes as u64, &session.client, &args);
            }
        }
    }

    /// Frees a reply that was cut short. Its client can go on if it wanted none, or if the command
    /// only read and can be answered with an error.
    #[cold]
    fn drop_overflowed(
        &self,
        session: &Session,
        reply: &mut Reply,
        start: usize,
        request: Request,
    ) {
        let overflow = reply.overflow;
        reply.discard_from(start);
        let command = request.command.ok();
        let is_muted = session.replies != Replies::On
            && !command
                .is_some_and(|command| command.special.contains(Special::ANSWERS_BY_MESSAGE));
        if overflow == Some(Overflow::Room)
            && command.is_some_and(|command| command.flags.contains(Flags::READONLY))
        {
            self.engine.stats.count_error(REPLY_TOO_LARGE.text());
            reply.error(REPLY_TOO_LARGE.text());
        } else if !is_muted {
            reply.overflow = overflow;
        }
    }

    #[cold]
    fn refuse(
        &mut self,
        session: &mut Session,
        reply: &mut Reply,
        request: Request,
        mut error: Error,
    ) {
        if let Some(transaction) = &mut session.transaction {
            transaction.failed = true;
        }
        if let Ok(command) | Err(Unresolved::Arity(command)) = request.command {
            self.stats().count_rejection(command);
            if command.special.contains(Special::RUNS_QUEUE) {
                session.transaction = None;
                session.unwatch();
                let reason = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
                if !reason.starts_with(b"REDIRECT ") {
                    error = Error::from_parts(&[
                        b"EXECABORT Transaction discarded because of: ",
                        reason,
                    ]);
                }
            }
        }
        self.engine.stats.count_error(error.text());
        reply.error(error.text());
        self.last_error = Some(error);
    }
}

/// Locks `shards`. If the unit `is_awaited`, that is, if a client is blocked on one of its keys, it
/// also locks those that serving the clients blocked on these shards would need.
#[inline]
pub(super) fn lock_with_waiters<'a>(
    engine: &'a Engine,
    mut shards: ShardSet,
    is_awaited: impl Fn(&Locked) -> bool,
    waited: &mut bool,
) -> Option<Locked<'a>> {
    loop {
        let locked = engine.keyspace.lock_noting_waits(shards, waited)?;
        let needed = locked.with_waiters();
        if needed == shards || !is_awaited(&locked) {
            return Some(locked);
        }
        shards = needed;
    }
}

/// A read counts too, since it may find its key expired.
fn is_awaited(
    locked: &Locked,
    session: &Session,
    command: &Registered,
    request: Request,
    args: Args,
) -> bool {
    let mut is_awaited = false;
    command.for_each_key(args, |at, _| {
        let (first_at, first_hash) = request.first_key;
        let hash = if at == first_at { first_hash } else { KeyHash::of(args[at]) };
        is_awaited |= locked.has_waiters(hash);
    });
    if let Some(transaction) = &session.transaction
        && command.special.contains(Special::RUNS_QUEUE)
    {
        let mut check = |key: &[u8]| is_awaited |= locked.has_waiters(KeyHash::of(key));
        session.watched.iter().for_each(|watched| check(&watched.key));
        transaction.for_each(|queued, args| queued.for_each_key(args, |at, _| check(args[at])));
    }
    is_awaited
}

#[inline]
pub(super) fn expiry_rule(engine: &Engine, origin: Origin, now_ms: i64) -> Expiry {
    match origin {
        Origin::Log | Origin::Primary => Expiry::Ignore,
        Origin::Client if engine.standing.is_replica() || engine.gate.stops_writes(now_ms) => {
            Expiry::Hide
        }
        Origin::Client => Expiry::Delete,
    }
}
