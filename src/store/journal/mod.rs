//! The ordered stream of effects between the workers and the log thread.
//!
//! Each worker appends to a lane of its own while it still holds its shards. The log thread takes
//! all lanes at once as one numbered batch, stores it and publishes its number. Workers hold a
//! reply until the batch that it depends on is released.

mod cut;
mod health;
mod lane;
mod room;

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;
use spin::mutex::{SpinMutex, SpinMutexGuard};

pub use cut::{Cut, Piece, Selector};
use health::Health;
pub use health::Refusal;
pub use lane::Stamp;
use lane::{Lane, RunKind};
use room::{Grant, LANE_BYTES_MAX, Shares};
pub use room::{Room, SMALL_WRITE_BYTES};

use crate::base::doorbell::Doorbell;

/// Who reads the journal. Nothing is recorded while nobody does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consumer {
    Aof = 1,
    Replication = 2,
}

/// A note to one consumer, which alone gives `id` a meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marker {
    pub consumer: Consumer,
    pub id: u64,
}

/// Which replies wait for their batch to be released.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hold {
    Nothing,
    Writes,
    /// Also reads of keys whose last write is not yet released: `appendfsync always`.
    WritesAndReads,
}

struct Slot {
    /// A spin lock, because its release does not wait for the stores before it.
    lane: SpinMutex<Lane>,
    congested: AtomicBool,
    grant: Grant,
    /// Set by a worker that wants its doorbell rung at the next progress.
    listening: AtomicBool,
    doorbell: Option<Arc<Doorbell>>,
}

impl Slot {
    #[inline]
    fn lock(&self) -> SpinMutexGuard<'_, Lane> {
        self.lane.try_lock().unwrap_or_else(|| self.wait_for_lane())
    }

    fn lock_briefly(&self) -> Option<SpinMutexGuard<'_, Lane>> {
        const ATTEMPTS: usize = 100;
        (0..ATTEMPTS).find_map(|_| {
            self.lane.try_lock().or_else(|| {
                std::hint::spin_loop();
                None
            })
        })
    }

    #[cold]
    fn wait_for_lane(&self) -> SpinMutexGuard<'_, Lane> {
        crate::base::threads::spin_until(|| self.lane.try_lock())
    }
}

pub struct Journal {
    slots: Box<[CachePadded<Slot>]>,
    consumers: AtomicU8,
    hold: AtomicU8,
    health: Health,
    shares: Shares,
    released: CachePadded<AtomicU64>,
    synced: AtomicU64,
    sync_wanted: AtomicU64,
    log_thread: OnceLock<Thread>,
}

impl Journal {
    /// One lane for each worker's doorbell, and one that all other threads share.
    pub fn new(doorbells: &[Arc<Doorbell>]) -> Self {
        let slots = doorbells.iter().cloned().map(Some).chain([None]).enumerate();
        let slots = slots.map(|(index, doorbell)| {
            CachePadded::new(Slot {
                lane: SpinMutex::new(Lane::new(index)),
                congested: AtomicBool::new(false),
                grant: Grant::default(),
                listening: AtomicBool::new(false),
                doorbell,
            })
        });
        Journal {
            slots: slots.collect(),
            consumers: AtomicU8::new(0),
            hold: AtomicU8::new(Hold::Nothing as u8),
            health: Health::default(),
            shares: Shares::default(),
            released: CachePadded::default(),
            synced: AtomicU64::new(0),
            sync_wanted: AtomicU64::new(0),
            log_thread: OnceLock::new(),
        }
    }

    /// The lane of threads that are not workers.
    pub fn shared_lane(&self) -> usize {
        self.slots.len() - 1
    }

    /// Turn recording on only with all shards locked, or before any command runs.
    pub fn set_recording(&self, consumer: Consumer, on: bool) {
        if on {
            self.consumers.fetch_or(consumer as u8, SeqCst);
        } else {
            self.consumers.fetch_and(!(consumer as u8), SeqCst);
        }
    }

    #[inline]
    pub fn is_recording(&self) -> bool {
        self.consumers.load(Relaxed) != 0
    }

    /// Replies that are already held still wait for [`Journal::publish`].
    pub fn set_hold(&self, hold: Hold) {
        self.hold.store(hold as u8, SeqCst);
    }

    #[inline]
    pub fn hold(&self) -> Hold {
        match self.hold.load(Relaxed) {
            0 => Hold::Nothing,
            1 => Hold::Writes,
            _ => Hold::WritesAndReads,
        }
    }

    /// Opens `lane` for one atomic record, ordered after `after`. The caller holds its shards.
    #[inline]
    pub fn begin(&self, lane: usize, after: Stamp) -> Record<'_> {
        let slot = &*self.slots[lane];
        let mut lane = slot.lock();
        lane.advance_past(after);
        Record { lane, congested: &slot.congested, bytes_max: self.shares.lane_bytes.load(Relaxed) }
    }

    /// A lane that stays locked most likely belongs to a worker that the caller has displaced from
    /// its core. Yielding would give it a whole time slice, and keeping the other lanes meanwhile
    /// would stop their workers, so this lets go of all and sleeps.
    fn lock_all(&self) -> SmallVec<[SpinMutexGuard<'_, Lane>; 8]> {
        loop {
            match self.slots.iter().map(|slot| slot.lock_briefly()).collect() {
                Some(lanes) => return lanes,
                None => std::thread::sleep(Duration::from_micros(10)),
            }
        }
    }

    /// Puts `marker` after every record so far and before every later one, and returns its batch.
    /// With all shards locked, that place is an instant of the data.
    pub fn mark(&self, marker: Marker) -> u64 {
        let mut lanes = self.lock_all();
        let latest = lanes.iter().map(|lane| lane.stamp).max().unwrap_or_default();
        let own = &mut lanes[self.shared_lane()];
        own.advance_past(latest);
        own.push(RunKind::Marker(marker), &[]);
        let (stamp, batch) = (own.stamp, own.batch);
        lanes.iter_mut().for_each(|lane| lane.advance_past(stamp));
        drop(lanes);
        self.kick();
        batch
    }

    /// Whether the writer of `lane` should wait for the log thread before it runs another write.
    #[inline]
    pub fn is_congested(&self, lane: usize) -> bool {
        self.slots[lane].congested.load(Relaxed)
    }

    /// Moves everything recorded so far into `cut`, whose buffers the lanes then reuse.
    /// False, and no batch number is spent, if there is nothing.
    pub fn cut(&self, cut: &mut Cut) -> bool {
        cut.lanes.resize_with(self.slots.len(), Default::default);
        for records in &mut cut.lanes {
            records.bytes.clear();
            records.bytes.shrink_to(2 * LANE_BYTES_MAX);
            records.overhead.set(records.bytes.capacity());
            records.runs.clear();
        }
        // With every lane held at once, no record can be taken without those it was ordered after.
        let mut lanes = self.lock_all();
        if lanes.iter().all(|lane| lane.records.runs.is_empty()) {
            return false;
        }
        cut.batch = lanes[0].batch;
        for ((lane, taken), slot) in lanes.iter_mut().zip(&mut cut.lanes).zip(&self.slots) {
            std::mem::swap(&mut lane.records, taken);
            lane.batch += 1;
            slot.congested.store(false, Relaxed);
            if taken.bytes.len() > self.shares.lane_bytes.load(Relaxed) {
                slot.grant.bytes.store(0, SeqCst);
            }
        }
        true
    }

    /// The number of the last batch that has any record yet, cut or not.
    pub fn last_batch(&self) -> u64 {
        let last_of = |slot: &CachePadded<Slot>| {
            let lane = slot.lock();
            lane.batch - u64::from(lane.records.runs.is_empty())
        };
        self.slots.iter().map(last_of).max().unwrap_or(0)
    }

    /// Lets out replies up to batch `released`, and reports batches up to `synced` as on disk.
    pub fn publish(&self, released: u64, synced: u64) {
        self.synced.fetch_max(synced, SeqCst);
        self.released.fetch_max(released, SeqCst);
        self.wake_listeners();
    }

    /// Rings the workers that wait for progress, of the disk or of a replica.
    pub fn wake_listeners(&self) {
        for slot in &self.slots {
            if let Some(doorbell) = &slot.doorbell
                && slot.listening.load(SeqCst)
            {
                doorbell.ring();
            }
        }
    }

    /// A worker turns this on before it reads [`Journal::released`] for the last time and sleeps.
    /// Returns whether it was on.
    pub fn set_listening(&self, lane: usize, on: bool) -> bool {
        let listening = &self.slots[lane].listening;
        if listening.load(Relaxed) == on { on } else { listening.swap(on, SeqCst) }
    }

    #[inline]
    pub fn released(&self) -> u64 {
        self.released.load(SeqCst)
    }

    pub fn synced(&self) -> u64 {
        self.synced.load(SeqCst)
    }

    /// Asks the log thread to sync up to `batch` without waiting for its policy to.
    pub fn request_sync(&self, batch: u64) {
        self.sync_wanted.fetch_max(batch, SeqCst);
        self.kick();
    }

    pub fn sync_wanted(&self) -> u64 {
        self.sync_wanted.load(SeqCst)
    }

    /// Wakes the log thread. Workers do this once per turn of their loop, not once per record.
    pub fn kick(&self) {
        if let Some(thread) = self.log_thread.get() {
            thread.unpark();
        }
    }

    /// Sleeps until a kick, or returns at once if there was one since the last call. Only the log
    /// thread calls this; its first call returns at once, as earlier kicks had nobody to wake.
    pub fn wait_for_kick(&self, timeout: Duration) {
        if self.log_thread.get().is_some() {
            std::thread::park_timeout(timeout);
        } else {
            self.log_thread.get_or_init(std::thread::current);
        }
    }
}

/// An open record: everything pushed to it lands in one batch, with nothing in between.
pub struct Record<'a> {
    lane: SpinMutexGuard<'a, Lane>,
    congested: &'a AtomicBool,
    bytes_max: usize,
}

/// Where a record went.
#[derive(Clone, Copy, Default)]
pub struct Receipt {
    pub stamp: Stamp,
    pub batch: u64,
}

impl Record<'_> {
    #[inline]
    pub fn push(&mut self, piece: Piece<'_>) {
        match piece {
            Piece::Commands { db, bytes } => self.lane.push(RunKind::Commands { db }, bytes),
            Piece::Flush { db, bytes } => self.lane.push(RunKind::Flush { db }, bytes),
            Piece::Marker(marker) => self.lane.push(RunKind::Marker(marker), &[]),
        }
    }

    #[inline]
    pub fn finish(self) -> Receipt {
        if self.lane.records.bytes.len() >= self.bytes_max {
            self.congested.store(true, Relaxed);
        }
        Receipt { stamp: self.lane.stamp, batch: self.lane.batch }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merged_batches_keep_the_order_of_every_shard_and_lane() {
        let doorbells: Vec<_> = (0..3).map(|_| Arc::new(Doorbell::new().unwrap())).collect();
        let journal = Journal::new(&doorbells);
        let mut random = fastrand::Rng::with_seed(7);
        let (mut stamps, mut cut, mut merged) = ([Stamp::default(); 8], Cut::default(), Vec::new());
        for serial in 0..=250u8 {
            let (lane, shard) = (random.u8(..4), random.u8(..8));
            let mut record = journal.begin(lane.into(), stamps[usize::from(shard)]);
            record.push(Piece::Commands { db: random.u32(..2), bytes: &[lane, shard, serial] });
            let receipt = record.finish();
            stamps[usize::from(shard)] = receipt.stamp;
            assert_eq!(journal.last_batch(), receipt.batch);
            if serial % 50 == 0 {
                assert!(journal.cut(&mut cut));
                assert_eq!(cut.batch(), receipt.batch);
                for piece in cut.pieces() {
                    let Piece::Commands { bytes, .. } = piece else { panic!("{piece:?}") };
                    merged.extend(bytes.chunks(3).map(<[u8]>::to_vec));
                }
            }
        }
        assert!(!journal.cut(&mut cut));
        assert_eq!(merged.len(), 251);
        for (at, earlier) in merged.iter().enumerate() {
            let mut related =
                merged[at + 1..].iter().filter(|r| r[0] == earlier[0] || r[1] == earlier[1]);
            assert!(related.all(|later| later[2] > earlier[2]));
        }
    }
}
