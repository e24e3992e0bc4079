//! Captures the entries of a cut: the walker, and the hook that writers share with it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::entry::{Entry, FLAT_BYTES_MAX};
use super::hash::{SHARDS, ShardSet};
use super::shard::Shard;
use super::table::Table;
use super::{Keyspace, View, dispose};
use crate::types::Value;

/// A shard hands its buffer over at this size, which also ends a slice of the walk.
const BUFFER_BYTES: usize = 32 * 1024;

/// Receives each entry of a cut exactly once, in no order. Every method is called with a shard
/// locked, from any thread, so none may wait.
pub trait SnapshotSink: Send + Sync {
    /// Appends what selects `db`. Each buffer starts with this.
    fn encode_select(&self, buffer: &mut Vec<u8>, db: usize);
    /// Appends an entry of at most about 64 KiB.
    fn encode(&self, buffer: &mut Vec<u8>, entry: &Entry);
    /// Takes a buffer of encoded entries and returns an empty one.
    fn submit(&self, buffer: Vec<u8>) -> Vec<u8>;
    /// Takes a value that is too large to encode under a lock.
    fn submit_large(&self, frozen: Frozen);
    /// Everything has been submitted.
    fn finished(&self);
    fn walker_may_run(&self) -> bool;
    /// Whether writes must wait for the sink to bring its memory back under its budget.
    fn writers_must_wait(&self) -> bool;
}

/// A large value as it was at the cut. Its chunks are shared with the keyspace until written to.
pub struct Frozen {
    pub db: usize,
    pub key: Box<[u8]>,
    pub expiry_ms: Option<i64>,
    pub value: Value,
    /// False if the keyspace has dropped the value, so that only the snapshot keeps it alive.
    pub shared: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Walk {
    Progressed,
    /// The sink wants no more for now, or the shards are in use.
    Waiting,
    /// No snapshot has anything left to walk.
    Done,
}

/// A shard's side of the running snapshot.
pub struct Capture {
    output: Output,
    /// For each table, the database that it was at the cut; SWAPDB moves tables.
    pub databases: Vec<usize>,
    /// Flushed tables that still have pending entries, with their databases at the cut.
    pub retired: Vec<(usize, Table)>,
}

struct Output {
    sink: Arc<dyn SnapshotSink>,
    buffer: Vec<u8>,
    selected: Option<usize>,
}

impl Output {
    /// The one way out for an entry. False if it handed something to the sink.
    fn emit(&mut self, db: usize, entry: &Entry, shared: bool) -> bool {
        if let Some(value) = entry.as_object()
            && value.as_ref().memory_usage() > FLAT_BYTES_MAX
        {
            let (key, expiry_ms) = (entry.key().into(), entry.expiry_ms());
            self.sink.submit_large(Frozen { db, key, expiry_ms, value: value.clone(), shared });
            return false;
        }
        if self.selected.replace(db) != Some(db) {
            self.sink.encode_select(&mut self.buffer, db);
        }
        self.sink.encode(&mut self.buffer, entry);
        let has_room = self.buffer.len() < BUFFER_BYTES;
        if !has_room {
            self.flush();
        }
        has_room
    }

    fn flush(&mut self) {
        if self.selected.take().is_some() {
            self.buffer = self.sink.submit(std::mem::take(&mut self.buffer));
        }
    }
}

impl Capture {
    pub fn new(sink: &Arc<dyn SnapshotSink>, databases: usize) -> Self {
        Capture {
            output: Output { sink: Arc::clone(sink), buffer: Vec::new(), selected: None },
            databases: (0..databases).collect(),
            retired: Vec::new(),
        }
    }

    pub fn emit_from(&mut self, table: usize, entry: &Entry, shared: bool) {
        self.output.emit(self.databases[table], entry, shared);
    }
}

impl Shard {
    /// Emits one slice. False when nothing was left to emit.
    fn walk(&mut self) -> bool {
        let Some(capture) = &mut self.capture else { return false };
        let Capture { output, databases, retired } = &mut **capture;
        if let Some((db, table)) = retired.last_mut() {
            table.walk(|entry| output.emit(*db, entry, false));
            if table.pending() == 0 {
                dispose(retired.pop(), 0);
            }
        } else if let Some(index) = self.tables.iter().position(|table| table.pending() > 0) {
            self.tables[index].walk(|entry| output.emit(databases[index], entry, true));
        } else {
            output.flush();
            output.buffer = Vec::new();
            return false;
        }
        true
    }
}

impl View<'_> {
    /// Whether a write to the locked shards should wait for the snapshot to catch up.
    #[inline]
    pub fn snapshot_is_behind(&self) -> bool {
        let capture = self.locked.shards().next().and_then(|shard| shard.capture.as_ref());
        capture.is_some_and(|capture| capture.output.sink.writers_must_wait())
    }
}

impl Keyspace {
    #[inline]
    pub fn is_walking(&self) -> bool {
        self.unwalked.load(Relaxed) != 0
    }

    /// Emits tens of microseconds' worth of the snapshot, from the first unfinished shard at or
    /// after `home` that is not in use. Any thread may call this, at any time.
    pub fn walk_snapshot(&self, home: usize) -> Walk {
        let unwalked = self.unwalked.load(Acquire);
        for offset in ShardSet(unwalked.rotate_right(home as u32)).iter() {
            let index = (home + offset) % SHARDS;
            let Some(mut shard) = self.shards[index].try_lock() else { continue };
            let Some(capture) = &shard.capture else { continue };
            if !capture.output.sink.walker_may_run() {
                return Walk::Waiting;
            }
            let bit = ShardSet::only(index).0;
            if !shard.walk()
                && self.unwalked.fetch_and(!bit, AcqRel) == bit
                && let Some(capture) = &shard.capture
            {
                capture.output.sink.finished();
            }
            return Walk::Progressed;
        }
        if unwalked == 0 { Walk::Done } else { Walk::Waiting }
    }

    /// Lets go of the sink, whether its snapshot finished or failed. Not for workers.
    pub fn end_snapshot(&self) {
        self.unwalked.store(0, Release);
        for index in 0..SHARDS {
            let mut locked = self.lock_patiently(ShardSet::only(index));
            let shard = locked.shard_mut(index);
            shard.tables.iter_mut().for_each(Table::abandon_epoch);
            let capture = shard.capture.take();
            drop(locked);
            drop(capture);
        }
    }
}
