//! Keeps what the workers record within the space that the log has reserved on its disk.
//!
//! Each lane may hold a share of that space. A write that would not fit asks for a grant before it
//! runs, and is refused if the disk has no room for it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::Journal;

/// A worker whose lane holds this much stops running writes until the next cut.
const LANE_BYTES_MAX: usize = 8 << 20;
/// However low `maxmemory` is, it may hold this much.
const LANE_BYTES_MIN: usize = 512 << 10;
/// A write up to this size is not measured: a share leaves room for one beyond it.
pub const SMALL_WRITE_BYTES: usize = if cfg!(test) { 500 } else { 8 << 10 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// The log thread has been asked.
    Awaited,
    Denied,
}

pub(super) struct Shares {
    pub lane_bytes: AtomicUsize,
    /// What `maxmemory` lets a lane hold.
    pub memory_bytes: AtomicUsize,
    is_limited: AtomicBool,
    has_requests: AtomicBool,
    /// The smallest write that was denied lately.
    denied_bytes: AtomicUsize,
}

impl Default for Shares {
    fn default() -> Self {
        Shares {
            lane_bytes: LANE_BYTES_MAX.into(),
            memory_bytes: LANE_BYTES_MAX.into(),
            is_limited: false.into(),
            has_requests: false.into(),
            denied_bytes: usize::MAX.into(),
        }
    }
}

/// A lane's room beyond its share.
#[derive(Default)]
pub(super) struct Grant {
    wanted_bytes: AtomicUsize,
    /// Used up by the cut that takes more than the lane's share.
    pub bytes: AtomicUsize,
}

impl Journal {
    pub fn lane_count(&self) -> usize {
        self.slots.len()
    }

    /// Whether the writer of `lane` may run a write of more than [`SMALL_WRITE_BYTES`].
    pub fn room_for(&self, lane: usize, bytes: usize) -> Room {
        let (shares, slot) = (&self.shares, &self.slots[lane]);
        let allowed = shares.lane_bytes.load(Relaxed) + slot.grant.bytes.load(SeqCst);
        if !shares.is_limited.load(Relaxed) || slot.lock().records.bytes.len() + bytes <= allowed {
            return Room::Enough;
        } else if bytes >= shares.denied_bytes.load(SeqCst) {
            return Room::Denied;
        }
        // One that fits in an empty lane only has to wait for the next cut.
        if bytes > allowed {
            slot.grant.wanted_bytes.fetch_max(bytes, SeqCst);
            shares.has_requests.store(true, SeqCst);
        }
        self.kick();
        Room::Awaited
    }

    /// `None` where there is no disk to fill, or no way to reserve it.
    pub fn set_share(&self, bytes: Option<usize>) {
        let shares = &self.shares;
        let lane_bytes = bytes.unwrap_or(usize::MAX).min(LANE_BYTES_MAX);
        // Every write reads these, so they change in steps and seldom.
        let lane_bytes = lane_bytes.checked_ilog2().map_or(0, |bits| 1 << bits);
        if shares.lane_bytes.load(Relaxed) != lane_bytes {
            shares.lane_bytes.store(lane_bytes, Relaxed);
        }
        if shares.is_limited.load(Relaxed) != bytes.is_some() {
            shares.is_limited.store(bytes.is_some(), Relaxed);
        }
    }

    /// Keeps all lanes together to 1/32 of `maxmemory`, which does not count them.
    pub fn fit_to_memory(&self, maxmemory: usize) {
        let share = if maxmemory == 0 { usize::MAX } else { maxmemory / 32 / self.slots.len() };
        let bytes = share.clamp(LANE_BYTES_MIN, LANE_BYTES_MAX);
        if self.shares.memory_bytes.load(Relaxed) != bytes {
            self.shares.memory_bytes.store(bytes, Relaxed);
        }
    }

    pub fn granted_bytes(&self) -> usize {
        self.slots.iter().map(|slot| slot.grant.bytes.load(SeqCst)).sum()
    }

    /// Grants each waiting write that `reserve`, given what all grants would come to, has room for.
    /// Returns the smallest of the others.
    pub fn grant_requests(&self, mut reserve: impl FnMut(usize) -> bool) -> Option<usize> {
        let has_requests = &self.shares.has_requests;
        if !has_requests.load(Relaxed) || !has_requests.swap(false, SeqCst) {
            return None;
        }
        let not_granted = |grant: &Grant| {
            let (wanted, held) = (grant.wanted_bytes.swap(0, SeqCst), grant.bytes.load(SeqCst));
            let fits = wanted <= held || reserve(self.granted_bytes() - held + wanted);
            if fits {
                grant.bytes.fetch_max(wanted, SeqCst);
            }
            (!fits).then_some(wanted)
        };
        let smallest = self.slots.iter().map(|slot| &slot.grant).filter_map(not_granted).min();
        self.wake_listeners();
        smallest
    }

    /// Refuses the writes of this size or more that do not fit in their lane.
    pub fn deny(&self, bytes: usize) {
        self.shares.denied_bytes.fetch_min(bytes, SeqCst);
        self.wake_listeners();
    }

    /// Takes back the grants that were never used, and lets denied writes ask again.
    pub fn forget_answers(&self) {
        self.slots.iter().for_each(|slot| slot.grant.bytes.store(0, SeqCst));
        self.shares.denied_bytes.store(usize::MAX, SeqCst);
    }
}
