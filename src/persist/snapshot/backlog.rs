//! The sink of an epoch snapshot: what has been captured and not yet written, within a budget.
//!
//! As the backlog grows the walker stops first, since its work can wait. Writers stop last, when
//! the backlog and the chunks that only the snapshot still holds have used up the budget.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Progress;
use super::encoding::Encoding;
use crate::base::doorbell::Doorbell;
use crate::store::keyspace::{Entry, Frozen, SnapshotSink};
use crate::types::chunk::retained_bytes;

const BUDGET_BYTES_MIN: usize = 8 << 20;
/// The budget is this fraction of the memory in use at the cut.
const BUDGET_DIVISOR: usize = 32;
/// The job thread is woken for this much, not for each buffer.
const WAKE_BYTES: usize = 256 << 10;
const WALKER_BYTES_MAX: usize = 1 << 20;
const WALKER_VALUES_MAX: usize = 16;
/// Room for a shard's buffer and the entry that takes it over its size.
const BUFFER_BYTES: usize = 40 << 10;
/// A buffer starts with its number of entries, which spares a shared counter for each entry.
const COUNT_BYTES: usize = size_of::<u32>();

/// Encoded entries that start by selecting their database.
pub struct Encoded(Vec<u8>);

impl Encoded {
    pub fn bytes(&self) -> &[u8] {
        &self.0[COUNT_BYTES..]
    }

    pub fn keys(&self) -> u64 {
        self.0.first_chunk().map_or(0, |count| u32::from_ne_bytes(*count).into())
    }
}

#[derive(Default)]
struct Queues {
    buffers: VecDeque<Encoded>,
    /// With what each is charged.
    values: VecDeque<(Frozen, usize)>,
    complete: bool,
}

pub struct Backlog {
    pub encoding: Encoding,
    budget_bytes: usize,
    queues: Mutex<Queues>,
    arrival: Condvar,
    buffer_bytes: AtomicUsize,
    value_bytes: AtomicUsize,
    value_count: AtomicUsize,
    walker_paused: AtomicBool,
    workers: Vec<Arc<Doorbell>>,
    progress: Arc<Progress>,
}

impl Backlog {
    pub fn new(encoding: Encoding, workers: Vec<Arc<Doorbell>>, progress: Arc<Progress>) -> Self {
        Backlog {
            encoding,
            budget_bytes: (crate::base::memory::used_bytes() / BUDGET_DIVISOR)
                .max(BUDGET_BYTES_MIN),
            queues: Mutex::default(),
            arrival: Condvar::new(),
            buffer_bytes: AtomicUsize::new(0),
            value_bytes: AtomicUsize::new(0),
            value_count: AtomicUsize::new(0),
            walker_paused: AtomicBool::new(false),
            workers,
            progress,
        }
    }

    pub fn has_workers(&self) -> bool {
        !self.workers.is_empty()
    }

    pub fn take_buffers(&self) -> VecDeque<Encoded> {
        std::mem::take(&mut self.queues.lock().buffers)
    }

    pub fn release_buffer(&self, buffer: Encoded) {
        self.measure();
        self.buffer_bytes.fetch_sub(buffer.0.capacity(), Relaxed);
        self.resume_workers();
    }

    /// Hands the oldest large value to `write`, if there is one. It stays charged meanwhile.
    pub fn with_next_value<T>(&self, write: impl FnOnce(Frozen) -> T) -> Option<T> {
        let (frozen, charge) = self.queues.lock().values.pop_front()?;
        let result = write(frozen);
        self.value_bytes.fetch_sub(charge, Relaxed);
        self.value_count.fetch_sub(1, Relaxed);
        Some(result)
    }

    /// Whether writers have queued well more than the walker would have.
    pub fn is_crowded(&self) -> bool {
        self.buffer_bytes.load(Relaxed) >= 2 * WALKER_BYTES_MAX
    }

    pub fn is_exhausted(&self) -> bool {
        let queues = self.queues.lock();
        queues.complete && queues.buffers.is_empty() && queues.values.is_empty()
    }

    pub fn wait_for_work(&self, timeout: Duration) {
        let mut queues = self.queues.lock();
        if !queues.complete
            && queues.values.is_empty()
            && self.buffer_bytes.load(Relaxed) < WAKE_BYTES
        {
            self.arrival.wait_for(&mut queues, timeout);
        }
    }

    /// Wakes the workers if something that they stopped for is over. A worker can stop just after
    /// this has looked, so the job thread calls it at every step, idle ones included.
    pub fn resume_workers(&self) {
        let ends = |paused: &AtomicBool, may_run: bool| may_run && paused.swap(false, Relaxed);
        let walker = ends(&self.walker_paused, self.has_room_for_walker());
        let writers = ends(&self.progress.writers_paused, self.measure() < self.budget_bytes);
        if walker || writers {
            self.wake_workers();
        }
    }

    pub fn wake_workers(&self) {
        self.workers.iter().for_each(|worker| worker.ring());
    }

    fn measure(&self) -> usize {
        let extra_bytes = self.extra_bytes();
        self.progress.measure(extra_bytes);
        extra_bytes
    }

    fn queued_bytes(&self) -> usize {
        self.buffer_bytes.load(Relaxed) + self.value_bytes.load(Relaxed)
    }

    fn extra_bytes(&self) -> usize {
        self.queued_bytes() + retained_bytes()
    }

    fn has_room_for_walker(&self) -> bool {
        self.queued_bytes() < WALKER_BYTES_MAX && self.value_count.load(Relaxed) < WALKER_VALUES_MAX
    }

    /// A value that the keyspace has dropped is all overhead. Its charge is capped, though, or
    /// deleting one huge value would stop every writer until that value is written.
    fn charge_for(&self, frozen: &Frozen) -> usize {
        let alone_bytes = if frozen.shared { 0 } else { frozen.value.as_ref().memory_usage() };
        (size_of::<Frozen>() + frozen.key.len() + alone_bytes).min(self.budget_bytes / 3)
    }
}

impl SnapshotSink for Backlog {
    fn encode_select(&self, buffer: &mut Vec<u8>, db: usize) {
        if buffer.is_empty() {
            buffer.extend([0; COUNT_BYTES]);
        }
        self.encoding.select(buffer, db);
    }

    fn encode(&self, buffer: &mut Vec<u8>, entry: &Entry) {
        self.encoding.entry(buffer, entry);
        if let Some(count) = buffer.first_chunk_mut() {
            *count = (u32::from_ne_bytes(*count) + 1).to_ne_bytes();
        }
    }

    fn submit(&self, buffer: Vec<u8>) -> Vec<u8> {
        let queued_before = self.buffer_bytes.fetch_add(buffer.capacity(), Relaxed);
        self.queues.lock().buffers.push_back(Encoded(buffer));
        if queued_before >= WAKE_BYTES {
            self.arrival.notify_one();
        }
        Vec::with_capacity(BUFFER_BYTES)
    }

    fn submit_large(&self, frozen: Frozen) {
        let charge = self.charge_for(&frozen);
        self.value_bytes.fetch_add(charge, Relaxed);
        self.value_count.fetch_add(1, Relaxed);
        self.queues.lock().values.push_back((frozen, charge));
        self.arrival.notify_one();
    }

    fn finished(&self) {
        self.queues.lock().complete = true;
        self.arrival.notify_one();
    }

    fn walker_may_run(&self) -> bool {
        let may_run = self.has_room_for_walker();
        if !may_run {
            self.walker_paused.store(true, Relaxed);
        }
        may_run
    }

    fn writers_must_wait(&self) -> bool {
        let must_wait = self.extra_bytes() >= self.budget_bytes;
        if must_wait {
            self.measure();
            self.progress.writers_paused.store(true, Relaxed);
        }
        must_wait
    }
}
