//! The reasons to refuse a command before it runs, in the order that Redis tries them.

use super::{Args, CommandResult, Context, Error, Executor, Flags, Registered, Session};
use crate::codec::resp::Protocol;
use crate::config::Config;
use crate::engine::acl;
use crate::server::Server;
use crate::store::journal::Room;

const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
const DEBUG_GUARDED: Error = Error::fixed(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can \
     run it from a local connection, otherwise you need to set this option in the configuration \
     file, and then restart the server.",
);

fn log_refusal(reason: &str) -> Error {
    Error::from_parts(&[b"MISCONF Errors writing to the AOF file: ", reason.as_bytes()])
}

impl Server {
    /// Fails if a write would be refused now because of the disk or of replication.
    #[inline]
    pub fn check_writable(&self, config: &Config) -> CommandResult {
        if let Some(reason) = self.journal.refusal() {
            return Err(log_refusal(&reason));
        }
        self.persistence.check_writable(config)?;
        self.replication.check_writable(config)
    }
}

impl Executor {
    pub(super) fn admit(
        &mut self,
        session: &Session,
        protocol: Protocol,
        command: &'static Registered,
        args: Args,
    ) -> CommandResult {
        let (mut flags, mut lacking) = (command.flags, !command.flags);
        if flags.contains(Flags::ADMIN)
            && command.name == "debug"
            && !self.config.enable_debug_command.allows(session.client.is_local())
        {
            return Err(DEBUG_GUARDED);
        }
        if session.needs_auth(&self.server) && !flags.contains(Flags::NO_AUTH) {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        if let Some(transaction) = &session.transaction {
            if flags.contains(Flags::NO_MULTI) {
                return Err(Error::new("Command not allowed inside a transaction"));
            } else if command.name == "exec" {
                (flags, lacking) = (flags | transaction.flags, lacking | transaction.lacking);
            } else if command.is_queued() {
                flags |= Flags::DENYOOM;
            }
        }
        if session.user.as_ref().is_some_and(|user| !user.is_unrestricted()) {
            acl::check(&self.server, session, command, args, super::Nesting::Alone)?;
        }
        if self.config.maxmemory != 0 && !self.make_room() && flags.contains(Flags::DENYOOM) {
            return Err(Error::OUT_OF_MEMORY);
        }
        let server = &self.server;
        if flags.contains(Flags::WRITE) {
            server.check_writable(&self.config)?;
        }
        if protocol == Protocol::Resp2 && !session.subscriptions.is_empty() {
            check_subscriber(command)?;
        }
        if lacking.contains(Flags::STALE) {
            server.replication.check_fresh(&self.config)?;
        }
        if lacking.contains(Flags::LOADING) && server.is_loading() {
            return Err(LOADING);
        }
        if server.keyspace.is_busy() && !command.flags.contains(Flags::ALLOW_BUSY) {
            return Err(server.scripts.busy_error());
        }
        Ok(())
    }

    /// Whether the log has room for a write of this size. It may have in a moment.
    #[cold]
    pub(super) fn has_room_for(&self, bytes: usize) -> Result<bool, Error> {
        match self.server.journal.room_for(self.lane, bytes) {
            Room::Denied => Err(log_refusal("No space left on device")),
            room => Ok(room == Room::Enough),
        }
    }
}

impl Registered {
    /// Whether MULTI queues this command instead of running it.
    pub(super) fn is_queued(&self) -> bool {
        !matches!(self.name, "exec" | "discard" | "multi" | "watch" | "quit" | "reset")
    }
}

fn check_subscriber(command: &Registered) -> CommandResult {
    if command.name.ends_with("subscribe") || matches!(command.name, "ping" | "quit" | "reset") {
        return Ok(());
    }
    Err(Error::new(format!(
        "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
        command.name
    )))
}

impl Context<'_> {
    /// Roles change with all shards locked, so only a command that holds its own can be sure of them.
    #[inline]
    pub(super) fn check_role(&self, flags: Flags) -> CommandResult {
        match &self.session.upstream {
            Some(upstream) if upstream.is_cancelled() => {
                Err(Error::new("this is no longer the primary"))
            }
            None if flags.contains(Flags::WRITE)
                && !self.must_obey()
                && self.server.replication.is_replica() =>
            {
                self.server.replication.check_writable(self.config)
            }
            _ => Ok(()),
        }
    }

    /// Whether a command has to wait, for a pause, the log or a snapshot, before it may run.
    #[inline]
    pub(super) fn must_wait(&self, flags: Flags, lane: usize) -> bool {
        let (server, now_ms) = (self.server, self.db.now_ms);
        if flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            server.gate.stops_writes(now_ms)
                || server.journal.is_congested(lane)
                || self.db.snapshot_is_behind()
        } else {
            server.gate.stops_all(now_ms)
        }
    }
}
