//! Takes a request from its arguments to its reply.

use std::sync::Arc;

use super::eviction::Candidates;
use super::{
    Args, Context, Error, Flags, Host, NoHost, Origin, Registered, Registry, Replies, Scope,
    Session, Suspension, Unresolved,
};
use crate::base::clock::{self, LapClock};
use crate::codec::resp::Reply;
use crate::config::Config;
use crate::engine::monitoring::LaneStats;
use crate::server::Server;
use crate::store::journal::SMALL_WRITE_BYTES;
use crate::store::keyspace::{
    DbKey, Effects, Expiry, Interested, KeyHash, Locked, ShardSet, Upcoming, View,
};

/// A command that has been looked up, with the shards that it needs.
#[derive(Clone, Copy)]
pub struct Request {
    command: Result<&'static Registered, Unresolved>,
    shards: ShardSet,
    /// The position of its first key, or 0, and that key's hash.
    first_key: (usize, KeyHash),
}

pub enum Step {
    Done,
    /// Nothing happened; the same request has to be offered again shortly.
    Later,
    Suspended(Suspension),
}

/// One thread's means of running commands.
pub struct Executor {
    pub server: Arc<Server>,
    pub config: Arc<Config>,
    config_generation: u64,
    pub(super) lane: usize,
    /// The end of the last command, which is the start of the next: one clock read serves both.
    clock: LapClock,
    effects: Effects,
    upcoming: Upcoming,
    /// Whether the log thread has yet to hear of something in this lane.
    recorded: bool,
    pub(super) stale_interests: Vec<(DbKey, Interested)>,
    pub(super) candidates: Candidates,
    pub(super) last_error: Option<Error>,
}

impl Executor {
    pub fn new(server: &Arc<Server>, lane: usize) -> Self {
        Executor {
            server: Arc::clone(server),
            config_generation: server.settings.generation(),
            config: server.settings.get(),
            lane,
            clock: LapClock::new(),
            effects: Effects::default(),
            upcoming: Upcoming::default(),
            recorded: false,
            stale_interests: Vec::new(),
            candidates: Candidates::default(),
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
        let generation = self.server.settings.generation();
        if generation != self.config_generation {
            (self.config_generation, self.config) = (generation, self.server.settings.get());
        }
    }

    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.clock.last_us() / 1000
    }

    #[inline]
    pub fn stats(&self) -> &LaneStats {
        self.server.stats.lane(self.lane)
    }

    /// Wakes the log thread if this executor has recorded anything since the last call.
    pub fn kick_log(&mut self) {
        if self.take_recorded() {
            self.server.journal.kick();
        }
    }

    /// Whether anything was recorded since the last call. The caller then owes the log thread a kick.
    pub fn take_recorded(&mut self) -> bool {
        std::mem::take(&mut self.recorded)
    }

    /// Looks up a client's command, and notes its keys for the next [`Executor::prefetch`].
    #[inline]
    pub fn prepare(&mut self, args: Args) -> Request {
        prepare(&self.server.commands, args, &mut self.upcoming)
    }

    /// As [`Executor::prepare`], with other names for the commands.
    pub(super) fn prepare_from(&mut self, registry: &Registry, args: Args) -> Request {
        prepare(registry, args, &mut self.upcoming)
    }

    /// Whether the prepared requests have as many keys as one prefetch should take.
    #[inline]
    pub fn has_prepared_enough(&self) -> bool {
        self.upcoming.is_ample()
    }

    #[inline]
    pub fn prefetch(&mut self, db: usize) {
        self.server.keyspace.prefetch(db, &mut self.upcoming);
    }

    /// Call it with the request after the one that is about to run.
    #[inline]
    pub fn anticipate(&self, next: &Request) {
        self.server.keyspace.prefetch_lock(next.first_key.1);
    }

    /// Runs a request and appends its reply. `raw` is the request as canonical RESP, if at hand.
    #[inline]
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
        let step =
            self.dispatch(session, reply, request, args, raw, host).unwrap_or_else(|error| {
                self.refuse(session, reply, request, error);
                Step::Done
            });
        if session.replies != Replies::On && !matches!(step, Step::Later) {
            // Confirmations of subscriptions are messages, not replies.
            if !request.command.is_ok_and(|command| command.name.ends_with("subscribe")) {
                reply.bytes.truncate(reply_start);
            }
            session.replies = match session.replies {
                Replies::SkipNext => Replies::SkipThis,
                Replies::SkipThis => Replies::On,
                unchanged => unchanged,
            };
        }
        if !session.stale_interests.is_empty() {
            self.stale_interests.append(&mut session.stale_interests);
            self.remove_stale_interests();
        }
        step
    }

    #[inline]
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
        if session.origin == Origin::Client {
            self.admit(session, reply.protocol, command, args)?;
        }
        let (mut shards, mut flags) = (request.shards, command.flags);
        let mut bytes = raw.map_or_else(|| args.iter().map(|arg| arg.len()).sum(), <[u8]>::len);
        if let Some(transaction) = &mut session.transaction {
            if command.is_queued() {
                let is_full = transaction.memory_usage() > self.config.client_query_buffer_limit;
                if is_full && session.origin == Origin::Client {
                    return Err(Error::new("the transaction exceeds client-query-buffer-limit"));
                }
                transaction.push(command, args, shards);
                reply.raw(b"+QUEUED\r\n");
                return Ok(Step::Done);
            } else if command.name == "exec" {
                shards |= transaction.shards;
                session.watched.iter().for_each(|watched| shards |= ShardSet::of_key(&watched.key));
                flags |= transaction.flags;
                bytes = transaction.memory_usage();
            }
        }
        if bytes > SMALL_WRITE_BYTES && session.origin == Origin::Client {
            // A script is taken to write about as much as it is given.
            let is_script = flags.contains(Flags::MAY_REPLICATE) && shards == ShardSet::ALL;
            if (is_script || flags.contains(Flags::WRITE)) && !self.has_room_for(bytes)? {
                return Ok(Step::Later);
            }
        }
        let Executor { server, config, effects, lane, .. } = self;
        let mut waited = false;
        let Some(locked) = lock_with_waiters(server, shards, &mut waited) else {
            return if session.origin == Origin::Client {
                Err(server.scripts.busy_error())
            } else {
                Ok(Step::Later)
            };
        };
        if waited {
            self.clock.read();
        }
        let mut db =
            View::new(locked, &server.journal, config, effects, self.clock.last_us() / 1000);
        db.hashed =
            Some(request.first_key).filter(|key| key.0 != 0).map(|(at, hash)| (args[at], hash));
        db.index = session.db;
        db.expiry = expiry_rule(server, session.origin, db.now_ms);
        db.recording &= session.origin != Origin::Log;
        let mut cx = Context::new(server, config, db, reply, session, host, *lane);
        if cx.must_wait(flags, *lane)
            && cx.session.origin != Origin::Log
            && command.name != "shutdown"
        {
            return Ok(Step::Later);
        }
        cx.check_role(flags)?;
        // EXEC shows itself, after its commands.
        if cx.session.transaction.is_none() || command.name != "exec" {
            cx.show_to_monitors(command, args);
        }
        let invoked = cx.invoke(command, args);
        let verbatim = raw.filter(|_| invoked.needs_logging && cx.db.can_commit_verbatim());
        if invoked.needs_logging && verbatim.is_none() {
            cx.db.log(args);
        }
        if cx.session.origin != Origin::Log {
            cx.account(command, args, invoked.failed, self.clock.lap_us());
        }
        cx.session.db = cx.db.index;
        self.recorded |= !cx.db.effects.ready.is_empty();
        self.recorded |= cx.finish(verbatim).is_some();
        if let Some(error) = cx.first_error.take() {
            self.last_error = Some(error);
        } else if let Some(upstream) =
            cx.session.upstream.as_ref().filter(|_| cx.session.transaction.is_none())
        {
            upstream.advance(cx.session.stream_offset, cx.session.db);
        }
        Ok(cx.suspension.take().map_or(Step::Done, Step::Suspended))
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
            if command.name == "exec" {
                session.transaction = None;
                session.unwatch();
                let reason = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
                error =
                    Error::from_parts(&[b"EXECABORT Transaction discarded because of: ", reason]);
            }
        }
        self.server.stats.count_error(error.text());
        reply.error(error.text());
        self.last_error = Some(error);
    }

    /// Runs `work` as one atomic unit that belongs to no client. `None` if a script is busy.
    pub fn atomically<R>(
        &mut self,
        shards: ShardSet,
        work: impl FnOnce(&mut Context) -> R,
    ) -> Option<R> {
        let Executor { server, config, effects, lane, .. } = self;
        let (mut session, mut reply) =
            (Session::new(Arc::clone(&server.own_client), Origin::Client), Reply::default());
        let mut host = NoHost;
        let mut db = View::new(
            lock_with_waiters(server, shards, &mut false)?,
            &server.journal,
            config,
            effects,
            clock::unix_ms(),
        );
        db.expiry = expiry_rule(server, Origin::Client, db.now_ms);
        let mut cx = Context::new(server, config, db, &mut reply, &mut session, &mut host, *lane);
        let result = work(&mut cx);
        cx.finish(None);
        self.recorded = cx.db.recording;
        Some(result)
    }

    /// Does a slice of active expiry. Returns how many keys were due; `None` if there is no more to do.
    pub fn expire_slice(&mut self, shard: usize) -> Option<usize> {
        let lane = self.lane;
        let server = &self.server;
        if server.is_loading() || !server.expires_actively() || server.journal.is_congested(lane) {
            return None;
        }
        let was_recorded = self.recorded;
        let due = self.atomically(ShardSet::only(shard), |cx| {
            let may_run = cx.db.expiry == Expiry::Delete && !cx.db.snapshot_is_behind();
            may_run.then(|| cx.db.expire_slice(shard, lane))?
        });
        self.recorded = was_recorded || matches!(due, Some(Some(1..)));
        due?
    }

    /// Releases what a session holds in the server.
    pub fn end_session(&mut self, session: &mut Session) {
        session.unwatch();
        self.stale_interests.append(&mut session.stale_interests);
        self.remove_stale_interests();
        self.server.pubsub.forget(session);
        self.server.monitoring.monitors.remove(&session.client);
    }

    /// Stops early if a script is busy; a later call does the rest.
    pub fn remove_stale_interests(&mut self) {
        while let Some((key, who)) = self.stale_interests.last()
            && let Some(locked) = self.server.keyspace.lock(ShardSet::of_key(&key.key))
        {
            View::new(locked, &self.server.journal, &self.config, &mut self.effects, 0)
                .remove_interest(key, who);
            self.stale_interests.pop();
        }
    }
}

impl Server {
    /// Runs `work` with every shard locked. Not for workers: it outwaits a busy script.
    pub fn atomically<R>(self: &Arc<Self>, work: impl FnOnce(&mut Context) -> R) -> R {
        let mut executor = Executor::new(self, self.journal.shared_lane());
        let mut work = Some(work);
        loop {
            if let Some(Some(result)) =
                executor.atomically(ShardSet::ALL, |cx| work.take().map(|work| work(cx)))
            {
                executor.kick_log();
                return result;
            }
            std::thread::sleep(std::time::Duration::from_millis(1));
            executor.refresh();
        }
    }
}

#[inline]
fn prepare(registry: &Registry, args: Args, upcoming: &mut Upcoming) -> Request {
    let command = registry.resolve(args);
    let (mut shards, mut first_key) = (ShardSet::NONE, (0, KeyHash::default()));
    if let Ok(command) = command {
        command.for_each_key(args, |at, _| {
            let hash = KeyHash::of(args[at]);
            shards |= ShardSet::only(hash.shard());
            upcoming.add_key(hash);
            if first_key.0 == 0 {
                first_key = (at, hash);
            }
        });
        if let Some(members) = command.likely_members(args) {
            upcoming.add_members(first_key.1, members);
        }
        match command.scope {
            Scope::AllIf(needs_all) if !needs_all(args) => {}
            Scope::AllIf(_) | Scope::All => shards = ShardSet::ALL,
            Scope::Keys => {}
        }
    }
    Request { command, shards, first_key }
}

/// Locks `shards`, and those that serving any client blocked on them would need.
#[inline]
fn lock_with_waiters<'a>(
    server: &'a Server,
    mut shards: ShardSet,
    waited: &mut bool,
) -> Option<Locked<'a>> {
    loop {
        let locked = server.keyspace.lock_noting_waits(shards, waited)?;
        let needed = locked.with_waiters();
        if needed == shards {
            return Some(locked);
        }
        shards = needed;
    }
}

#[inline]
fn expiry_rule(server: &Server, origin: Origin, now_ms: i64) -> Expiry {
    match origin {
        Origin::Log | Origin::Primary => Expiry::Ignore,
        Origin::Client if server.replication.is_replica() || server.gate.stops_writes(now_ms) => {
            Expiry::Hide
        }
        Origin::Client => Expiry::Delete,
    }
}
