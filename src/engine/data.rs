//! All that a data command can reach: its locked keys, its reply and the settings.

use std::sync::Arc;

use super::clients::Waiter;
use super::table::{Args, CommandResult, Error, Registered};
use super::{Engine, LongValue, Nesting, Origin, Session};
use crate::codec::resp::Reply;
use crate::config::Config;
use crate::store::keyspace::{DbKey, View};
use crate::types::{Kind, Rope};

pub struct DataContext<'a, 'view> {
    pub db: &'a mut View<'view>,
    pub reply: &'a mut Reply,
    pub config: &'a Config,
    pub nesting: Nesting,
    pub(super) engine: &'a Engine,
    pub(super) session: &'a mut Session,
    pub(super) notes: &'a mut Notes,
}

/// What passes between the engine and the running command.
#[derive(Default)]
pub(super) struct Notes {
    pub command: Option<&'static Registered>,
    /// Whether it has taken its logging into its own hands.
    pub logged: bool,
    pub wait: Option<Box<Wait>>,
    pub ready_key: Option<Box<[u8]>>,
    pub blocked_again: bool,
    /// The blocked command that is being run again, on behalf of another client than the unit's.
    pub served: Option<Arc<Waiter>>,
}

/// What a command waits for.
pub struct Block<'a> {
    pub keys: &'a [&'a [u8]],
    /// It runs again when one of the keys changes and then holds this type.
    pub kind: Kind,
    /// It also runs again when a key is deleted or takes another type.
    pub wakes_on_removal: bool,
    pub deadline_ms: Option<i64>,
    /// What it runs again with: the same command and keys, perhaps with details resolved.
    pub args: Args<'a>,
}

/// A [`Block`] that has outlived its request.
pub(super) struct Wait {
    pub keys: Vec<DbKey>,
    pub kind: Kind,
    pub wakes_on_removal: bool,
    pub deadline_ms: Option<i64>,
    pub args: Vec<Box<[u8]>>,
}

impl DataContext<'_, '_> {
    /// Logs an effect in place of the running command, which is otherwise logged as it came if it
    /// changed anything. It may be called several times; the effects are replayed as one.
    pub fn log(&mut self, effect: &[impl AsRef<[u8]>]) {
        self.notes.logged = true;
        self.db.log(effect);
    }

    pub fn log_nothing(&mut self) {
        self.notes.logged = true;
    }

    /// Whether this is a log or a primary, whose commands are applied whatever the limits say.
    #[inline]
    pub fn must_obey(&self) -> bool {
        self.session.origin != Origin::Client
    }

    /// For a command that is about to take far more memory than its request did, before it changes
    /// anything. If this fails and it can wait, it runs again once keys have been evicted for it.
    #[inline]
    pub fn check_growth(&mut self, bytes: usize) -> CommandResult {
        const UNCHECKED_BYTES_MAX: usize = 1 << 20;
        if bytes <= UNCHECKED_BYTES_MAX
            || self.must_obey()
            || self.engine.can_take(self.config, bytes)
            || (!self.can_wait() && bytes <= self.engine.last_room_bytes(self.config))
        {
            return Ok(());
        } else if self.can_wait() {
            self.session.awaited_bytes = bytes;
        }
        Err(Error::OUT_OF_MEMORY)
    }

    #[inline]
    pub fn has_long_value(&self) -> bool {
        self.session.long_value.is_some()
    }

    /// The real value of the argument that the row's `long_value` names, if it was taken aside.
    /// The command then has to log itself.
    pub fn take_long_value(&mut self) -> Option<Rope> {
        let LongValue::Kept(rope) = *self.session.long_value.take()? else { return None };
        self.log_nothing();
        Some(rope)
    }

    /// False inside a transaction or a script, and for the server's own sessions.
    pub fn can_wait(&self) -> bool {
        self.nesting == Nesting::Alone && !self.must_obey()
    }

    /// Waits for a key, with a null array on timeout. A command that cannot wait gets that at once.
    pub fn block(&mut self, block: Block<'_>) -> CommandResult {
        let Block { keys, kind, wakes_on_removal, deadline_ms, args } = block;
        if self.notes.ready_key.is_some() {
            self.notes.blocked_again = true;
        } else if self.can_wait() {
            let db = self.db.index;
            let mut keys: Vec<_> = keys.iter().map(|&key| DbKey { db, key: key.into() }).collect();
            keys.sort_unstable_by(|first, second| first.key.cmp(&second.key));
            keys.dedup();
            let args = args.iter().map(|&arg| arg.into()).collect();
            self.notes.wait =
                Some(Box::new(Wait { keys, kind, wakes_on_removal, deadline_ms, args }));
        } else {
            self.reply.null_array();
        }
        Ok(())
    }

    /// While a blocked command is run again: the key that woke it, which it should try first.
    pub fn ready_key(&self) -> Option<&[u8]> {
        self.notes.ready_key.as_deref()
    }

    /// For a command that reads keys which its arguments do not name, as SORT's patterns do.
    pub fn may_read_any_key(&self, args: Args) -> bool {
        let user = self.session.user.as_deref();
        let Some(user) = user.filter(|user| !user.is_unrestricted()) else { return true };
        self.notes.command.is_some_and(|command| user.rules().allows_reading_any_key(command, args))
    }
}
