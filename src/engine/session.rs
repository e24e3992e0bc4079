//! The state that commands keep for one client.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::MutexGuard;

use super::acl::User;
use super::clients::{Client, Habits, Status, Traffic};
use super::pubsub::Subscriptions;
use super::table::{Args, Flags, Registered};
use super::tracking::Tracking;
use super::{Engine, Feed};
use crate::base::buffer;
use crate::base::memory::Overhead;
use crate::codec::resp::Protocol;
use crate::store::keyspace::{DbKey, Interested, ShardSet};
use crate::types::Rope;

/// What the server's tables take for a watched key or a subscription, besides copies of its name.
const REGISTRATION_OVERHEAD_BYTES: usize = 128;

pub(super) fn registration_bytes(name: &[u8]) -> usize {
    2 * name.len() + REGISTRATION_OVERHEAD_BYTES
}

/// What a command runs inside of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nesting {
    Alone,
    Transaction,
    Script,
}

/// Where commands come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// Replay of the AOF: nothing is refused, expired, counted or logged again.
    Log,
    /// The primary's stream: nothing is refused or expired.
    Primary,
}

/// The state of CLIENT REPLY.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    /// Set by CLIENT REPLY SKIP, which is not answered either.
    SkipNext,
    SkipThis,
}

/// A long argument of the next request, which was taken aside while it arrived.
pub enum LongValue {
    Kept(Rope),
    /// There was no memory for it.
    Refused,
}

pub struct Session {
    pub client: Arc<Client>,
    pub origin: Origin,
    pub db: usize,
    /// `None` for the server's own sessions, which ACLs do not apply to.
    pub user: Option<Arc<User>>,
    pub authenticated: bool,
    pub transaction: Option<Transaction>,
    pub long_value: Option<Box<LongValue>>,
    /// Whether the running command was admitted with memory over the limit and nothing to evict.
    pub lacks_memory: bool,
    /// What the next command has asked to be made free, before it runs again.
    pub(super) awaited_bytes: usize,
    /// Since when the next command has found no room for its reply.
    pub read_waits_since_ms: Option<i64>,
    pub watched: Vec<DbKey>,
    watched_bytes: usize,
    /// Set, by any thread, when a watched key changes.
    pub watch_broken: Arc<AtomicBool>,
    pub subscriptions: Subscriptions,
    pub tracking: Option<Box<Tracking>>,
    pub habits: Habits,
    pub traffic: Traffic,
    pub replies: Replies,
    /// Whether CLIENT REPLY had silenced the command that the client waits in.
    pub wait_is_muted: bool,
    /// Close the connection once the replies so far are sent.
    pub closing: bool,
    pub last_command: Option<&'static Registered>,
    /// The latest batch that anything this session has done or seen depends on.
    pub gate: u64,
    /// The batch that must be released before the reply being written is sent. Its sender clears it.
    pub reply_gate: u64,
    /// The same for the messages that were put before that reply.
    pub messages_gate: u64,
    /// The batch of the last record that this session made, for WAIT and WAITAOF.
    pub last_batch: u64,
    /// What a family of commands keeps from one of them to the next. See [`Session::note`].
    note: Option<Box<dyn Any + Send>>,
    /// For a primary's session: its stream, and the offset there after the running command.
    pub feed: Option<Arc<Feed>>,
    pub(super) stream_offset: u64,
    /// Registrations that are over, and that the executor removes when it can lock their keys.
    pub(super) stale_interests: Vec<(DbKey, Interested)>,
}

impl Session {
    pub fn for_client(engine: &Engine, client: Arc<Client>) -> Self {
        let (user, authenticated) = (Some(engine.acl.default_user()), engine.acl.is_open());
        Session { user, authenticated, ..Session::new(client, Origin::Client) }
    }

    /// A session that no ACL applies to.
    pub fn new(client: Arc<Client>, origin: Origin) -> Self {
        Session {
            client,
            origin,
            db: 0,
            user: None,
            authenticated: true,
            transaction: None,
            long_value: None,
            lacks_memory: false,
            awaited_bytes: 0,
            read_waits_since_ms: None,
            watched: Vec::new(),
            watched_bytes: 0,
            watch_broken: Arc::default(),
            subscriptions: Subscriptions::default(),
            tracking: None,
            habits: Habits::default(),
            traffic: Traffic::default(),
            replies: Replies::On,
            wait_is_muted: false,
            closing: false,
            last_command: None,
            gate: 0,
            reply_gate: 0,
            messages_gate: 0,
            last_batch: 0,
            note: None,
            feed: None,
            stream_offset: 0,
            stale_interests: Vec::new(),
        }
    }

    #[inline]
    pub fn needs_auth(&self, engine: &Engine) -> bool {
        !self.authenticated && !engine.acl.is_open()
    }

    /// The session's one note, which starts afresh if it was of another type.
    pub fn note<T: Any + Send + Default>(&mut self) -> &mut T {
        self.note.take_if(|note| !note.is::<T>());
        let note = self.note.get_or_insert_with(|| Box::new(T::default()));
        note.downcast_mut().expect("its type was checked")
    }

    /// Call it with the command's shards still locked, so that a cut finds the offset of its data.
    #[inline]
    pub(super) fn advance_feed(&self) {
        if let Some(feed) = self.feed.as_ref().filter(|_| self.transaction.is_none()) {
            feed.advance(self.stream_offset, self.db);
        }
    }

    #[inline]
    pub fn long_value_bytes(&self) -> usize {
        if let Some(LongValue::Kept(rope)) = self.long_value.as_deref() { rope.len() } else { 0 }
    }

    /// What it holds for its client.
    #[inline]
    pub fn memory_usage(&self) -> usize {
        let queued_bytes = self.transaction.as_ref().map_or(0, Transaction::memory_usage);
        let prefix_bytes = self.tracking.as_ref().map_or(0, |tracking| tracking.prefix_bytes);
        let registered_bytes = self.watched_bytes + self.subscriptions.bytes() + prefix_bytes;
        queued_bytes + self.long_value_bytes() + registered_bytes
    }

    pub fn note_watched(&mut self, key: DbKey) {
        self.watched_bytes += registration_bytes(&key.key);
        self.watched.push(key);
    }

    pub fn unwatch(&mut self) {
        if !self.watched.is_empty() {
            self.watched_bytes = 0;
            let watcher = Interested::Watcher(std::mem::take(&mut self.watch_broken));
            self.stale_interests.extend(self.watched.drain(..).map(|key| (key, watcher.clone())));
        }
    }

    /// Copies what CLIENT LIST shows of this session to where other threads can read it.
    pub fn publish(&self, protocol: Protocol, now_ms: i64) -> MutexGuard<'_, Status> {
        let mut status = self.client.status.lock();
        status.db = self.db;
        status.protocol = protocol;
        status.last_active_ms = now_ms;
        status.last_command = self.last_command.map(|command| command.name);
        status.queued =
            self.transaction.as_ref().map(|queued| (queued.count(), queued.memory_usage()));
        status.subscriptions = self.subscriptions.counts();
        status.watched_count = self.watched.len();
        (status.habits, status.traffic) = (self.habits, self.traffic);
        if status.user.as_ref().map(Arc::as_ptr) != self.user.as_ref().map(Arc::as_ptr) {
            status.user.clone_from(&self.user);
        }
        status
    }
}

/// The commands queued since MULTI.
#[derive(Default)]
pub struct Transaction {
    /// Each command with the number of its arguments.
    commands: Vec<(&'static Registered, usize)>,
    arg_lens: Vec<usize>,
    bytes: Vec<u8>,
    spare: Overhead,
    /// The flags that any of the commands has, and those that any lacks.
    pub(super) flags: Flags,
    pub(super) lacking: Flags,
    pub(super) shards: ShardSet,
    /// A command was refused, so EXEC will be.
    pub failed: bool,
}

impl Transaction {
    pub(super) fn push(&mut self, command: &'static Registered, args: Args, shards: ShardSet) {
        self.commands.push((command, args.len()));
        for arg in args {
            self.arg_lens.push(arg.len());
            buffer::extend(&mut self.bytes, arg, &mut self.spare);
        }
        self.flags |= command.flags;
        self.lacking |= !command.flags;
        self.shards |= shards;
    }

    pub fn count(&self) -> usize {
        self.commands.len()
    }

    pub fn memory_usage(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.arg_lens) + size_of_val(&*self.commands)
    }

    pub fn for_each(&self, mut visit: impl FnMut(&'static Registered, Args)) {
        let (mut lens, mut rest, mut args) = (self.arg_lens.iter(), &self.bytes[..], Vec::new());
        for &(command, arg_count) in &self.commands {
            args.clear();
            args.extend(lens.by_ref().take(arg_count).filter_map(|&len| rest.split_off(..len)));
            visit(command, &args);
        }
    }
}
