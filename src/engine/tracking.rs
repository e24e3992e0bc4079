//! Client-side caching: who tracks keys, and which of their reads count.
//!
//! A read is listed while its shards are still locked, so no write can slip in between. Its reply
//! is in its connection's output before that connection looks at its inbox again, so the
//! invalidation always comes second.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ahash::AHashMap;
use parking_lot::RwLock;

use super::clients::Tracker;
use super::session::registration_bytes;
use super::table::{Args, Categories, Flags, Registered};
use super::{Context, Engine, Executor, Session};
use crate::config::Config;
use crate::store::keyspace::{CachedSize, Reader, SHARDS, ShardSet};

/// The part of `maxmemory` that the list of cached keys may take.
const MEMORY_SHARE: usize = 8;
/// The most keys that a worker unlists in one tick, after the limit was lowered.
const TRIMMED_KEYS_MAX: usize = 8192;

/// Which reads a client caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    All,
    OptIn,
    OptOut,
}

/// The state of CLIENT TRACKING.
pub struct Tracking {
    pub tracker: Arc<Tracker>,
    pub choice: Choice,
    /// CLIENT CACHING has made the next command or transaction the exception to `choice`.
    pub is_exception: bool,
    prefixes: BTreeSet<Box<[u8]>>,
    pub(super) prefix_bytes: usize,
}

impl Tracking {
    pub fn prefixes(&self) -> &BTreeSet<Box<[u8]>> {
        &self.prefixes
    }

    /// `None` unless the running command's reads are cached.
    pub(super) fn reader(&self) -> Option<Reader> {
        let is_cached = match self.choice {
            Choice::All => !self.tracker.is_broadcast,
            Choice::OptIn => self.is_exception,
            Choice::OptOut => !self.is_exception,
        };
        is_cached.then(|| Arc::downgrade(&self.tracker) as Reader)
    }
}

type ById = AHashMap<u64, Arc<Tracker>>;

#[derive(Default)]
pub(super) struct Audience {
    pub all: ById,
    by_prefix: AHashMap<Box<[u8]>, ById>,
    /// How many of those prefixes there are of each length.
    prefix_lens: BTreeMap<usize, usize>,
}

impl Audience {
    /// Each prefix of `key` that someone has asked for.
    pub fn prefixes_of<'k>(&self, key: &'k [u8]) -> impl Iterator<Item = &'k [u8]> {
        let prefixes = self.prefix_lens.range(..=key.len()).map(|(&len, _)| &key[..len]);
        prefixes.filter(|prefix| self.by_prefix.contains_key(*prefix))
    }

    pub fn of_prefix(&self, prefix: &[u8]) -> impl Iterator<Item = &Arc<Tracker>> {
        self.by_prefix.get(prefix).into_iter().flat_map(|trackers| trackers.values())
    }

    fn add_prefix(&mut self, prefix: &[u8], tracker: &Arc<Tracker>) {
        let trackers = self.by_prefix.entry(prefix.into()).or_default();
        *self.prefix_lens.entry(prefix.len()).or_default() += usize::from(trackers.is_empty());
        trackers.insert(tracker.client.id, Arc::clone(tracker));
    }

    fn remove_prefix(&mut self, prefix: &[u8], client_id: u64) {
        let Some(trackers) = self.by_prefix.get_mut(prefix) else { return };
        trackers.remove(&client_id);
        if trackers.is_empty() {
            self.by_prefix.remove(prefix);
            match self.prefix_lens.get_mut(&prefix.len()) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.prefix_lens.remove(&prefix.len()),
            }
        }
    }
}

#[derive(Default)]
pub struct Trackers(pub(super) RwLock<Audience>);

impl Trackers {
    pub fn client_count(&self) -> usize {
        self.0.read().all.len()
    }

    pub fn prefix_count(&self) -> usize {
        self.0.read().by_prefix.len()
    }
}

impl Engine {
    /// Turns tracking on, if it is not, and adds `prefixes`. It broadcasts if it starts with any.
    pub fn start_tracking<'s>(&self, session: &'s mut Session, prefixes: Args) -> &'s mut Tracking {
        let mut audience = self.trackers.0.write();
        let tracking = session.tracking.get_or_insert_with(|| {
            let tracker = Arc::new(Tracker::new(&session.client, !prefixes.is_empty()));
            audience.all.insert(session.client.id, Arc::clone(&tracker));
            let (choice, prefixes) = (Choice::All, BTreeSet::new());
            Box::new(Tracking { tracker, choice, is_exception: false, prefixes, prefix_bytes: 0 })
        });
        for &prefix in prefixes {
            if tracking.prefixes.insert(prefix.into()) {
                tracking.prefix_bytes += registration_bytes(prefix);
                audience.add_prefix(prefix, &tracking.tracker);
            }
        }
        self.keyspace.caching.set_audience(true, !audience.by_prefix.is_empty());
        drop(audience);
        session.client.status.lock().tracker = Arc::downgrade(&tracking.tracker);
        tracking
    }

    pub fn stop_tracking(&self, session: &mut Session) {
        let Some(tracking) = session.tracking.take() else { return };
        session.client.status.lock().tracker = Default::default();
        let (mut audience, id) = (self.trackers.0.write(), session.client.id);
        audience.all.remove(&id);
        tracking.prefixes.iter().for_each(|prefix| audience.remove_prefix(prefix, id));
        (self.keyspace.caching)
            .set_audience(!audience.all.is_empty(), !audience.by_prefix.is_empty());
    }
}

fn list_limit(config: &Config) -> CachedSize {
    let or_unlimited = |limit: usize| if limit == 0 { usize::MAX } else { limit };
    CachedSize {
        keys: or_unlimited(config.tracking_table_max_keys),
        bytes: or_unlimited(config.maxmemory as usize / MEMORY_SHARE),
    }
}

impl Context<'_> {
    /// Lists the keys of a command that has just run, if it only read them. Of a script, it is the
    /// commands that count.
    #[cold]
    pub(super) fn track(&mut self, command: &Registered, args: Args) {
        if !command.flags.contains(Flags::READONLY)
            || command.categories().contains(Categories::SCRIPTING)
        {
            return;
        }
        let reader = match &self.notes.served {
            Some(waiter) => waiter.reader.clone(),
            None => self.session.tracking.as_ref().and_then(|tracking| tracking.reader()),
        };
        if let Some(reader) = reader {
            let limit = list_limit(self.config);
            command.for_each_key(args, |at, _| self.db.note_cached(args[at], &reader, limit));
        }
    }
}

impl Executor {
    /// Brings the list of cached keys nearer to a limit that was lowered, or frees it if it is unused.
    pub fn trim_cached_keys(&mut self) {
        self.engine.keyspace.drop_abandoned_list();
        let (limit, size) = (list_limit(&self.config), self.engine.keyspace.caching.size());
        if size.keys > limit.keys || size.bytes > limit.bytes {
            for shard in 0..SHARDS {
                self.atomically(ShardSet::only(shard), |cx| {
                    cx.db.trim_cached(shard, limit, TRIMMED_KEYS_MAX / SHARDS)
                });
            }
        }
    }
}
