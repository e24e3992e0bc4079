//! The ordered stream of effects between the workers and the log thread.
//!
//! Each worker appends to a lane of its own while it still holds its shards. The log thread takes
//! all lanes at once as one numbered batch, stores it and publishes its number. Workers hold a
//! reply until the batch that it depends on is released.

mod cut;
mod health;
mod lane;
mod record;
mod release;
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
pub use record::{Receipt, Record};
use room::{Grant, Shares};
pub use room::{Room, SMALL_WRITE_BYTES};

use crate::base::doorbell::Doorbell;

/// Who reads the journal. Nothing is recorded while nobody does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consumer {
    Aof = 1,
    /// Whatever follows the log.
    Follower = 2,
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

    /// What the lanes hold for the log thread.
    pub fn pending_bytes(&self) -> usize {
        self.slots.iter().map(|slot| slot.lock().records.bytes.len()).sum()
    }

    /// The number of the last batch that has any record yet, cut or not.
    pub fn last_batch(&self) -> u64 {
        let last_of = |slot: &CachePadded<Slot>| {
            let lane = slot.lock();
            lane.batch - u64::from(lane.records.runs.is_empty())
        };
        self.slots.iter().map(last_of).max().unwrap_or(0)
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
