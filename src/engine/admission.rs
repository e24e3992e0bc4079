//! The reasons to refuse a command before it runs, in the order that Redis tries them.

use super::request::Unit;
use super::table::{Args, CommandResult, Error, Flags, Registered, Special};
use super::{Engine, Executor, LongValue, Nesting, Session, Space};
use crate::codec::resp::Protocol;
use crate::config::{Config, Primary};
use crate::store::journal::{Room, SMALL_WRITE_BYTES};
use crate::store::keyspace::ShardSet;

const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
const DEBUG_GUARDED: Error = Error::fixed(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can \
     run it from a local connection, otherwise you need to set this option in the configuration \
     file, and then restart the server.",
);

fn log_refusal(reason: &str) -> Error {
    Error::from_parts(&[b"MISCONF Errors writing to the AOF file: ", reason.as_bytes()])
}

impl Engine {
    /// Fails if a write would be refused now because of the disk or of replication.
    #[inline]
    pub fn check_writable(&self, config: &Config) -> CommandResult {
        if let Some(reason) = self.journal.refusal() {
            return Err(log_refusal(&reason));
        }
        self.standing.check_saves(config)?;
        self.standing.check_role(config)
    }

    /// The error that sends a client to this server's primary, if it has asked for such.
    pub fn redirection(&self, session: &Session, config: &Config) -> Option<Error> {
        let is_wanted = session.habits.follows_redirects && self.standing.is_replica();
        let Primary { host, port } = config.replicaof.as_ref().filter(|_| is_wanted)?;
        Some(Error::from_parts(&[format!("REDIRECT {host}:{port}").as_bytes()]))
    }
}

impl Executor {
    /// False if the command, of about `bytes`, has to wait, for memory or for a failover.
    #[inline(always)]
    pub(super) fn admit(
        &mut self,
        session: &mut Session,
        protocol: Protocol,
        command: &'static Registered,
        (args, mut bytes): (Args, usize),
    ) -> Result<bool, Error> {
        let (mut flags, mut lacking) = (command.flags, !command.flags);
        if command.special.contains(Special::GUARDED)
            && !self.config.enable_debug_command.allows(session.client.is_local())
        {
            return Err(DEBUG_GUARDED);
        }
        if session.needs_auth(&self.engine) && !flags.contains(Flags::NO_AUTH) {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        if let Some(transaction) = &session.transaction {
            if flags.contains(Flags::NO_MULTI) {
                return Err(Error::new("Command not allowed inside a transaction"));
            } else if command.special.contains(Special::RUNS_QUEUE) {
                (flags, lacking) = (flags | transaction.flags, lacking | transaction.lacking);
                bytes = transaction.memory_usage();
            } else if !command.special.contains(Special::UNQUEUED) {
                flags |= Flags::DENYOOM;
            }
        }
        self.engine.check_permission(session, command, args, Nesting::Alone)?;
        if self.engine.standing.is_replica() && !self.admit_on_replica(session, flags)? {
            return Ok(false);
        }
        let awaited_bytes = std::mem::take(&mut session.awaited_bytes);
        session.lacks_memory = false;
        let has_memory = self.config.maxmemory == 0
            || self.admit_growth(session, flags, bytes + awaited_bytes)?;
        if matches!(session.long_value.as_deref(), Some(LongValue::Refused)) {
            return Err(Error::OUT_OF_MEMORY);
        }
        let engine = &self.engine;
        if flags.contains(Flags::WRITE) {
            engine.check_writable(&self.config)?;
        }
        if protocol == Protocol::Resp2 && !session.subscriptions.is_empty() {
            check_subscriber(command)?;
        }
        if lacking.contains(Flags::STALE) {
            engine.standing.check_fresh(&self.config)?;
        }
        if lacking.contains(Flags::LOADING) && engine.standing.is_loading() {
            return Err(LOADING);
        }
        if engine.keyspace.is_busy() && !command.flags.contains(Flags::ALLOW_BUSY) {
            return Err(engine.busy_error());
        }
        if !has_memory {
            session.awaited_bytes = awaited_bytes;
        }
        Ok(has_memory)
    }

    fn admit_on_replica(&self, session: &Session, flags: Flags) -> Result<bool, Error> {
        let habits = session.habits;
        let is_for_primary = flags.contains(Flags::WRITE)
            || (flags.contains(Flags::READONLY)
                && habits.follows_redirects
                && !habits.reads_from_replica);
        if !is_for_primary {
            return Ok(true);
        } else if self.engine.standing.is_handing_over() {
            // It is not yet known which server is to take it.
            return Ok(false);
        }
        self.engine.redirection(session, &self.config).map_or(Ok(true), Err)
    }

    #[inline]
    fn admit_growth(
        &mut self,
        session: &mut Session,
        flags: Flags,
        bytes: usize,
    ) -> Result<bool, Error> {
        if !flags.intersects(Flags::DENYOOM | Flags::MAY_REPLICATE) {
            self.notice_excess();
            return Ok(true);
        }
        let mut space = self.space_for(bytes);
        if space == Space::Enough
            && self.is_awaiting_host_memory(bytes + session.long_value_bytes())
        {
            space = Space::Awaited;
        }
        session.lacks_memory = space == Space::Lacking;
        if session.lacks_memory && flags.contains(Flags::DENYOOM) {
            return Err(Error::OUT_OF_MEMORY);
        }
        // A pause also stops eviction. What it holds will come here again, and the rest go on.
        Ok(space != Space::Awaited || self.engine.gate.stops_writes(self.now_ms()))
    }

    /// Whether the argument after `leading`, of `count` in all, may be taken aside as it arrives.
    pub fn takes_long_value(&self, session: &Session, leading: &[&[u8]], count: usize) -> bool {
        // A transaction and the monitors need the argument itself.
        if session.transaction.is_some() || !self.engine.monitoring.monitors.is_empty() {
            return false;
        }
        let mut args = leading.to_vec();
        args.resize(count, b"");
        (self.engine.registry.resolve(&args))
            .is_ok_and(|command| command.long_value.map(usize::from) == Some(leading.len()))
    }

    /// Whether the log has room for what a unit may write. It may have in a moment.
    #[inline]
    pub(super) fn has_room_for(
        &self,
        &Unit { shards, flags, bytes }: &Unit,
    ) -> Result<bool, Error> {
        // A script is taken to write about as much as it is given.
        let is_script = || flags.contains(Flags::MAY_REPLICATE) && shards == ShardSet::ALL;
        if bytes <= SMALL_WRITE_BYTES || !(flags.contains(Flags::WRITE) || is_script()) {
            return Ok(true);
        }
        match self.engine.journal.room_for(self.lane, bytes) {
            Room::Denied => Err(log_refusal("No space left on device")),
            room => Ok(room == Room::Enough),
        }
    }
}

fn check_subscriber(command: &Registered) -> CommandResult {
    if command.special.contains(Special::WHILE_SUBSCRIBED) {
        return Ok(());
    }
    Err(Error::new(format!(
        "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
        command.name
    )))
}
