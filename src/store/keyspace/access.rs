//! Reading and writing single keys.
//!
//! A command changes a value, then calls [`View::changed`]. That one call does the bookkeeping:
//! the change counter, WATCH, blocked clients, keyspace events and removal of an emptied key.

use super::cached::Cause;
use super::effects::Event;
use super::entry::{Entry, FLAT_BYTES_MAX};
use super::expire::LOOKUP_FIELDS_MAX;
use super::hash::KeyHash;
use super::reclaim::dispose_entry;
use super::segment::deadline_ms;
use super::table::{Position, Table};
use super::view::{Expiry, View};
use crate::config::KeyspaceEvents;
use crate::types::{Collection, Home, Kind, Rope, Text, Value, ValueRef};

const NEW: Event = Event { class: KeyspaceEvents::NEW, name: "new" };
const MISS: Event = Event { class: KeyspaceEvents::KEY_MISS, name: "keymiss" };

#[derive(Debug)]
pub struct WrongType;

/// What a write does to the key's expiry time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    Clear,
    Keep,
    /// Unix time in milliseconds.
    At(i64),
}

impl Ttl {
    #[inline]
    fn resolve(self, current_ms: Option<i64>) -> Option<i64> {
        match self {
            Ttl::Clear => None,
            Ttl::Keep => current_ms,
            Ttl::At(at_ms) => Some(at_ms),
        }
    }
}

fn typed<T: Collection>(value: Option<ValueRef<'_>>) -> Result<Option<T::Ref<'_>>, WrongType> {
    value.map(|value| T::from_ref(value).ok_or(WrongType)).transpose()
}

impl View<'_> {
    #[inline]
    pub(super) fn table(&self, hash: KeyHash) -> &Table {
        &self.locked.shard(hash.shard()).tables[self.index]
    }

    #[inline]
    fn table_mut(&mut self, hash: KeyHash) -> &mut Table {
        &mut self.locked.shard_mut(hash.shard()).tables[self.index]
    }

    /// The table, once a running snapshot has this entry. Every change in place starts here.
    #[inline]
    pub(super) fn table_for_write(&mut self, hash: KeyHash, at: Position) -> &mut Table {
        self.locked.shard_mut(hash.shard()).preserve(self.index, at, true)
    }

    /// Finds a key that is alive, expiring it or some of its fields first if they are due.
    #[inline]
    fn locate(&mut self, hash: KeyHash, key: &[u8]) -> Option<Position> {
        self.observe(hash);
        let table = self.table(hash);
        let at = table.find(hash, key)?;
        if deadline_ms(table.get(at)) >= self.now_ms {
            Some(at)
        } else {
            self.expire(hash, key, at, LOOKUP_FIELDS_MAX)
        }
    }

    /// As `locate`, counting a read as a hit or a miss.
    #[inline]
    fn search(&mut self, hash: KeyHash, key: &[u8]) -> Option<Position> {
        let found = self.locate(hash, key);
        if !self.writing {
            let tally = &mut self.locked.shard_mut(hash.shard()).tally;
            if found.is_some() {
                tally.hits += 1;
            } else {
                tally.misses += 1;
                self.notify(key, MISS);
            }
        }
        found
    }

    /// As `search`, counting as a use of the key.
    #[inline]
    fn use_key(&mut self, hash: KeyHash, key: &[u8]) -> Option<Position> {
        let at = self.search(hash, key)?;
        if self.touches {
            let clock = self.usage_clock();
            let entry = self.table_mut(hash).get_mut(at);
            entry.set_usage(clock.touched(entry.usage()));
        }
        Some(at)
    }

    /// The key's entry, counting as a hit or a miss but not as a use.
    pub fn glance(&mut self, key: &[u8]) -> Option<&Entry> {
        let hash = self.hash(key);
        let at = self.search(hash, key)?;
        Some(self.table(hash).get(at))
    }

    #[inline]
    pub fn lookup(&mut self, key: &[u8]) -> Option<ValueRef<'_>> {
        let hash = self.hash(key);
        let at = self.use_key(hash, key)?;
        Some(self.table(hash).get(at).value())
    }

    /// Counts as a use of the key even under CLIENT NO-TOUCH. False if there is none.
    pub fn touch(&mut self, key: &[u8]) -> bool {
        let touches = std::mem::replace(&mut self.touches, true);
        let exists = self.lookup(key).is_some();
        self.touches = touches;
        exists
    }

    /// The key's entry, without counting as anything.
    #[inline]
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        let hash = self.hash(key);
        let at = self.locate(hash, key)?;
        Some(self.table(hash).get(at))
    }

    pub fn exists(&mut self, key: &[u8]) -> bool {
        self.inspect(key).is_some()
    }

    /// The value of a key that was already looked up, so that several can be borrowed at once.
    pub fn peek(&self, key: &[u8]) -> Option<ValueRef<'_>> {
        let hash = self.hash(key);
        let table = self.table(hash);
        Some(table.get(table.find(hash, key)?))
            .filter(|entry| self.is_alive(entry))
            .map(Entry::value)
    }

    /// Whether a command that sets this expiry time should delete instead.
    pub fn is_past(&self, at_ms: i64) -> bool {
        self.expiry == Expiry::Delete && at_ms <= self.now_ms
    }

    #[inline]
    pub fn get<T: Collection>(&mut self, key: &[u8]) -> Result<Option<T::Ref<'_>>, WrongType> {
        typed::<T>(self.lookup(key))
    }

    pub fn get_all<T: Collection>(
        &mut self,
        keys: &[&[u8]],
    ) -> Result<Vec<Option<T::Ref<'_>>>, WrongType> {
        keys.iter().try_for_each(|key| self.get::<T>(key).map(drop))?;
        keys.iter().map(|key| typed::<T>(self.peek(key))).collect()
    }

    #[inline]
    fn collection_at<T: Collection>(
        &mut self,
        hash: KeyHash,
        at: Position,
    ) -> Result<T::Mut<'_>, WrongType> {
        let entry = self.table_for_write(hash, at).get_mut(at);
        T::from_home(entry).ok_or(WrongType)
    }

    #[inline]
    pub fn get_mut<T: Collection>(&mut self, key: &[u8]) -> Result<Option<T::Mut<'_>>, WrongType> {
        let hash = self.hash(key);
        self.use_key(hash, key).map(|at| self.collection_at::<T>(hash, at)).transpose()
    }

    /// A key created here is removed again unless the command goes on to call [`View::changed`].
    #[inline]
    pub fn get_or_create<T: Collection>(&mut self, key: &[u8]) -> Result<T::Mut<'_>, WrongType> {
        let hash = self.hash(key);
        let at = self.use_key(hash, key).unwrap_or_else(|| {
            self.effects.created.push((self.index, key.into()));
            self.insert(hash, Entry::empty::<T>(key))
        });
        self.collection_at::<T>(hash, at)
    }

    /// Removes the keys that a command created and then did not change.
    #[inline]
    pub fn discard_unused(&mut self) {
        while let Some((db, key)) = self.effects.created.pop() {
            let hash = KeyHash::of(&key);
            let shard = self.locked.shard_mut(hash.shard());
            if let Some(at) = shard.tables[db].find(hash, &key) {
                shard.remove(db, at);
            }
        }
    }

    #[inline]
    fn insert(&mut self, hash: KeyHash, mut entry: Entry) -> Position {
        if entry.usage() == 0 {
            entry.set_usage(self.usage_clock().fresh());
        }
        self.table_mut(hash).insert(hash, entry)
    }

    #[inline]
    fn store(&mut self, hash: KeyHash, found: Option<Position>, mut entry: Entry) {
        let Some(at) = found else {
            self.notify(entry.key(), NEW);
            self.insert(hash, entry);
            return;
        };
        let table = self.locked.shard_mut(hash.shard()).preserve(self.index, at, false);
        if entry.usage() == 0 {
            entry.set_usage(table.get(at).usage());
        }
        dispose_entry(table.update(at, |old| std::mem::replace(old, entry)));
    }

    /// Stores an entry as a new key, in place of any that has its name.
    pub fn put_entry(&mut self, entry: Entry) {
        let hash = KeyHash::of(entry.key());
        let found = self.use_key(hash, entry.key());
        if found.is_some() {
            self.notify(entry.key(), NEW);
        }
        self.store(hash, found, entry);
    }

    /// Stores a value over whatever the key holds, with no expiry time.
    pub fn put(&mut self, key: &[u8], value: Value) {
        let hash = self.hash(key);
        let found = self.use_key(hash, key);
        self.store(hash, found, Entry::new(key, value, None));
    }

    pub fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let hash = self.hash(key);
        let at = self.locate(hash, key)?;
        Some(self.locked.shard_mut(hash.shard()).preserve(self.index, at, true).remove(at))
    }

    pub(super) fn remove_at(&mut self, hash: KeyHash, at: Position) {
        dispose_entry(self.locked.shard_mut(hash.shard()).remove(self.index, at));
    }

    /// Deletes a key as DEL does, with its change and event. False if there was none.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        let hash = self.hash(key);
        let Some(at) = self.locate(hash, key) else { return false };
        self.remove_at(hash, at);
        self.changed(key, Event::generic("del"), 1);
        true
    }

    /// Sets or clears the expiry time of a key, if it exists.
    pub fn set_expiry_ms(&mut self, key: &[u8], expiry_ms: Option<i64>) {
        let hash = self.hash(key);
        if let Some(at) = self.use_key(hash, key) {
            self.table_for_write(hash, at).update(at, |entry| entry.set_expiry_ms(expiry_ms));
        }
    }

    #[inline]
    pub fn text(&mut self, key: &[u8]) -> Result<Option<Text<'_>>, WrongType> {
        match self.lookup(key) {
            Some(ValueRef::Text(text)) => Ok(Some(text)),
            Some(_) => Err(WrongType),
            None => Ok(None),
        }
    }

    /// Stores a string over whatever the key holds.
    #[inline]
    pub fn set_text(&mut self, key: &[u8], text: &[u8], ttl: Ttl) {
        let hash = self.hash(key);
        let found = self.use_key(hash, key);
        let old = found.map(|at| self.table(hash).get(at));
        let expiry_ms = ttl.resolve(old.and_then(Entry::expiry_ms));
        let fits_in_place = old.is_some_and(|old| {
            matches!(old.value(), ValueRef::Text(Text::Flat(bytes)) if bytes.len() == text.len())
                && old.expiry_ms() == expiry_ms
        });
        if let Some(at) = found.filter(|_| fits_in_place)
            && let Some(bytes) = self.table_for_write(hash, at).get_mut(at).as_flat_mut()
        {
            bytes.copy_from_slice(text);
        } else {
            self.store(hash, found, Entry::text(key, text, expiry_ms));
        }
    }

    /// Overwrites a string from `offset`, creating it or padding it with zeros as needed, and
    /// returns its new length. The caller checks `offset + bytes.len()` against the size limit.
    pub fn write_text(
        &mut self,
        key: &[u8],
        offset: usize,
        bytes: &[u8],
    ) -> Result<usize, WrongType> {
        let hash = self.hash(key);
        let at = self.use_key(hash, key).unwrap_or_else(|| {
            self.notify(key, NEW);
            self.insert(hash, Entry::text(key, b"", None))
        });
        self.table_for_write(hash, at).update(at, |entry| {
            let end = offset + bytes.len();
            match entry.value() {
                ValueRef::Text(Text::Flat(flat)) if end > FLAT_BYTES_MAX => {
                    let mut rope = Rope::from(flat);
                    rope.write(offset, bytes);
                    entry.replace(Value::Text(rope));
                    return Ok(end);
                }
                ValueRef::Text(Text::Flat(flat)) if end > flat.len() => _ = entry.resize(end),
                _ => {}
            }
            if let Some(flat) = entry.as_flat_mut() {
                flat[offset..end].copy_from_slice(bytes);
                return Ok(flat.len());
            }
            let Some(Value::Text(rope)) = entry.as_object_mut() else { return Err(WrongType) };
            rope.write(offset, bytes);
            Ok(rope.len())
        })
    }

    /// The bytes of a string of at most 64 KiB, to change in place.
    pub fn flat_text_mut(&mut self, key: &[u8]) -> Option<&mut [u8]> {
        let hash = self.hash(key);
        let at = self.locate(hash, key)?;
        self.table_for_write(hash, at).get_mut(at).as_flat_mut()
    }

    /// Declares `count` changes to a key, and removes it if it is an empty collection.
    /// A count of zero declares nothing.
    #[inline]
    pub fn changed(&mut self, key: &[u8], event: Event, count: usize) {
        if count != 0 {
            self.declare(key, event, count);
        }
    }

    /// As [`View::changed`], for a key whose change is counted at another key, or not at all.
    pub fn touched(&mut self, key: &[u8], event: Event) {
        self.declare(key, event, 0);
    }

    #[inline]
    fn declare(&mut self, key: &[u8], event: Event, count: usize) {
        let hash = self.hash(key);
        self.confirm_creation(key);
        self.count_change(hash, count);
        self.signal(hash, key, Cause::Written);
        self.notify(key, event);
        if event.class != KeyspaceEvents::STRING {
            self.tidy(hash, key);
        }
        if self.expiry == Expiry::Hide {
            self.note_own_deadline(hash, key);
        }
    }

    /// As [`View::changed`] with no event, for changes that WATCH and blocked clients do not see,
    /// such as those to a consumer group.
    pub fn changed_quietly(&mut self, key: &[u8], count: usize) {
        if count != 0 {
            self.confirm_creation(key);
            let hash = self.hash(key);
            self.count_change(hash, count);
            self.invalidate(hash, key, Cause::Written);
        }
    }

    /// Runs the commands blocked on a key again, without failing its watchers.
    pub fn wake_waiters(&mut self, key: &[u8]) {
        self.effects.ready.push_back(super::DbKey { db: self.index, key: key.into() });
    }

    #[inline]
    fn confirm_creation(&mut self, key: &[u8]) {
        let is_key =
            |(db, created): &(usize, smallvec::SmallVec<_>)| *db == self.index && **created == *key;
        if let Some(at) = self.effects.created.iter().position(is_key) {
            self.effects.created.swap_remove(at);
            self.notify(key, NEW);
        }
    }

    /// Brings the table up to date with a collection that was changed in place.
    #[inline]
    pub(super) fn tidy(&mut self, hash: KeyHash, key: &[u8]) {
        let table = self.table_mut(hash);
        let Some(at) = table.find(hash, key) else { return };
        let entry = table.get(at);
        let value = entry.value();
        if !matches!(value.kind(), Kind::Text | Kind::Stream) && value.is_empty() {
            self.remove_at(hash, at);
            return self.notify(key, Event::generic("del"));
        }
        if entry.has_field_expiry() || entry.field_expiry_ms().is_some() {
            table.update(at, Entry::note_field_expiry);
        }
        if let Some(compact) = table.get(at).as_object().and_then(|value| value.compacted(true)) {
            table.get_mut(at).replace(compact);
        }
    }
}
