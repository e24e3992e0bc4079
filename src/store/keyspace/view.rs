//! Locked shards as a command sees them.

use super::Locked;
use super::cached::Cause;
use super::effects::{Effects, Event, Notification};
use super::hash::{KeyHash, ShardSet};
use super::interest::DbKey;
use super::shard::Shard;
use super::usage::UsageClock;
use crate::config::{Config, KeyspaceEvents};
use crate::store::journal::{Hold, Journal};

/// What happens to a key that is found past its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// It is deleted, and the deletion logged.
    Delete,
    /// Reads miss it but leave it: a replica's primary decides, and a pause freezes the data.
    Hide,
    /// It counts as alive: a log or a primary will say when it went.
    Ignore,
}

pub struct View<'a> {
    pub(super) locked: Locked<'a>,
    pub(super) config: &'a Config,
    pub(super) journal: &'a Journal,
    pub effects: &'a mut Effects,
    /// The selected database.
    pub index: usize,
    /// The time for the whole atomic unit, so that no key expires in the middle of it.
    pub now_ms: i64,
    pub expiry: Expiry,
    /// Whether the running command is a write command.
    pub writing: bool,
    /// Whether a lookup counts as a use of the key, for eviction.
    pub touches: bool,
    /// Whether effects go to the journal.
    pub recording: bool,
    pub(super) hold: Hold,
    /// How many changes were made through this view.
    pub changes: u64,
    /// A key whose hash is known. A command looks its first key up several times.
    pub hashed: Option<(&'a [u8], KeyHash)>,
}

impl<'a> View<'a> {
    #[inline]
    pub fn new(
        locked: Locked<'a>,
        journal: &'a Journal,
        config: &'a Config,
        effects: &'a mut Effects,
        now_ms: i64,
    ) -> Self {
        // The caller read the clock before it locked. A rewrite drops keys that had expired at its
        // cut, so nothing after the cut may see an earlier time and find them alive.
        let is_stale = locked.shards().next().is_some_and(|shard| now_ms < shard.cut_ms);
        let now_ms = if is_stale { crate::base::clock::unix_ms() } else { now_ms };
        View {
            locked,
            config,
            journal,
            effects,
            index: 0,
            now_ms,
            expiry: Expiry::Delete,
            writing: false,
            touches: true,
            recording: journal.is_recording(),
            hold: journal.hold(),
            changes: 0,
            hashed: None,
        }
    }

    /// For a unit that has changed the log's settings, and holds all shards: applies them to its rest.
    pub fn reread_journal(&mut self) {
        let hold = self.journal.hold();
        self.effects.barrier |= hold > self.hold;
        self.hold = self.hold.max(hold);
        self.recording |= self.journal.is_recording();
    }

    #[inline]
    pub(super) fn hash(&self, key: &[u8]) -> KeyHash {
        match self.hashed {
            Some((hashed, hash)) if std::ptr::eq(hashed, key) => hash,
            _ => KeyHash::of(key),
        }
    }

    pub fn shards(&self) -> ShardSet {
        self.locked.set()
    }

    #[inline]
    pub fn usage_clock(&self) -> UsageClock {
        UsageClock::new(self.config, self.now_ms)
    }

    pub(super) fn all_shards(&self) -> impl Iterator<Item = &Shard> {
        assert!(self.locked.set() == ShardSet::ALL, "this needs every shard");
        self.locked.shards()
    }

    pub(super) fn all_shards_mut(&mut self) -> impl Iterator<Item = &mut Shard> {
        assert!(self.locked.set() == ShardSet::ALL, "this needs every shard");
        self.locked.shards_mut()
    }

    /// Makes the reply wait for any write to this key that is not yet safe to reveal.
    #[inline]
    pub(super) fn observe(&mut self, hash: KeyHash) {
        let shard = self.locked.shard(hash.shard());
        let batch = match self.hold {
            // A write that changes nothing still vouches for what it found.
            Hold::Writes | Hold::WritesAndReads if self.writing => shard.last_batch,
            Hold::WritesAndReads => {
                shard.unreleased.batch_of(self.index, hash, self.journal.released())
            }
            _ => return,
        };
        self.effects.gate = self.effects.gate.max(batch);
    }

    /// Whether a reader of this key would have to wait for the disk.
    pub fn is_unreleased(&self, key: &[u8]) -> bool {
        let (hash, released) = (KeyHash::of(key), self.journal.released());
        let unreleased = &self.locked.shard(hash.shard()).unreleased;
        self.holds_readers()
            && (self.effects.wrote || unreleased.batch_of(self.index, hash, released) > released)
    }

    /// For a reply that depends on all keys, or on state that is logged outside the keyspace.
    pub fn observe_all(&mut self) {
        if self.hold == Hold::WritesAndReads {
            let batches = self.locked.shards().map(|shard| shard.last_batch);
            self.effects.gate = batches.fold(self.effects.gate, u64::max);
        }
    }

    /// Whether anyone who learns of a write has to wait until it is durable.
    pub fn holds_readers(&self) -> bool {
        self.hold == Hold::WritesAndReads
    }

    /// Publishes a keyspace event, if its class is switched on.
    #[inline]
    pub fn notify(&mut self, key: &[u8], event: Event) {
        let enabled = self.config.notify_keyspace_events;
        if enabled.intersects(event.class)
            && enabled.intersects(KeyspaceEvents::KEYSPACE | KeyspaceEvents::KEYEVENT)
        {
            let key = DbKey { db: self.index, key: key.into() };
            self.effects.notifications.push(Notification { event, key });
        }
    }

    /// Fails the key's watchers, makes its waiters ready and invalidates its cached copies.
    #[inline]
    pub(super) fn signal(&mut self, hash: KeyHash, key: &[u8], cause: Cause) {
        self.invalidate(hash, key, cause);
        if let Some(interest) = self.locked.shard(hash.shard()).interests.get(self.index, hash, key)
        {
            interest.touch();
            if interest.has_waiters() && self.effects.ready.back() != Some(&interest.key) {
                self.effects.ready.push_back(interest.key.clone());
            }
        }
    }

    /// Accounts for a write to one key.
    #[inline]
    pub(super) fn count_change(&mut self, hash: KeyHash, count: usize) {
        self.changes += count as u64;
        self.locked.shard_mut(hash.shard()).tally.changes += count as u64;
        if self.holds_readers() && self.recording {
            self.effects.written.push((self.index, hash));
        }
    }

    /// Accounts for changes that belong to no one key, such as a flush or a function library.
    /// All shards must be locked.
    pub fn changed_globally(&mut self, count: usize) {
        self.changes += count as u64;
        self.all_shards_mut().take(1).for_each(|shard| shard.tally.changes += count as u64);
    }

    /// Adds a command to this unit's record, for the selected database.
    pub fn log(&mut self, args: &[impl AsRef<[u8]>]) {
        self.effects.wrote |= self.recording;
        self.log_incidental(args);
    }

    /// As [`View::log`], for what no reply has to wait for, such as a cache inside a value.
    pub fn log_incidental(&mut self, args: &[impl AsRef<[u8]>]) {
        if self.recording {
            self.effects.log(self.index, args);
        }
    }

    /// No reply has to wait for this record: the time says the same.
    pub(super) fn log_expiry(&mut self, args: &[impl AsRef<[u8]>]) {
        if self.recording {
            self.effects.log_expiry(self.index, args);
        }
    }

    /// After the data was replaced without the journal: under `always`, makes every read wait for
    /// the base that the log starts again from. All shards must be locked.
    pub fn hold_readers_for_new_log(&mut self) {
        // Any record from now on is released only once that base is durable.
        self.effects.barrier = true;
        self.log(&["PING"]);
    }
}
