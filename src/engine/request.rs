//! A request before it runs: its command, its shards, and the prefetching of its keys.

use super::table::{Args, Flags, Registered, Registry, Scope, Special, Unresolved};
use super::{Executor, Session};
use crate::store::keyspace::{KeyHash, ShardSet, Upcoming};

/// A command that has been looked up, with the shards that it needs.
#[derive(Clone, Copy)]
pub struct Request {
    pub(super) command: Result<&'static Registered, Unresolved>,
    pub(super) shards: ShardSet,
    /// The position of its first key, or 0, and that key's hash.
    pub(super) first_key: (usize, KeyHash),
}

/// What runs at one instant: a command, or a whole transaction.
pub(super) struct Unit {
    pub shards: ShardSet,
    pub flags: Flags,
    /// About as many as it could log.
    pub bytes: usize,
}

impl Unit {
    #[inline]
    pub fn of(command: &Registered, shards: ShardSet, bytes: usize, session: &Session) -> Self {
        let mut unit = Unit { shards, flags: command.flags, bytes };
        if let Some(transaction) = &session.transaction
            && command.special.contains(Special::RUNS_QUEUE)
        {
            unit.shards |= transaction.shards;
            session
                .watched
                .iter()
                .for_each(|watched| unit.shards |= ShardSet::of_key(&watched.key));
            (unit.flags, unit.bytes) = (unit.flags | transaction.flags, transaction.memory_usage());
        }
        unit
    }
}

impl Executor {
    /// Looks up a client's command, and notes its keys for the next [`Executor::prefetch`].
    #[inline]
    pub fn prepare(&mut self, args: Args) -> Request {
        prepare(&self.engine.registry, args, &mut self.upcoming)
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
        self.engine.keyspace.prefetch(db, &mut self.upcoming);
    }

    /// Call it with the request after the one that is about to run.
    #[inline]
    pub fn anticipate(&self, next: &Request) {
        self.engine.keyspace.prefetch_lock(next.first_key.1);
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
