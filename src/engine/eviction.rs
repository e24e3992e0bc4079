//! Keeps memory under `maxmemory`: when to evict, and which commands wait for it.
//!
//! A command that may take memory runs only once memory is under the ceiling. That is `maxmemory`,
//! except after the limit was lowered: the ceiling then follows memory down, so that writers pay
//! for what they add while the workers evict the rest between their turns.

use std::time::{Duration, Instant};

use super::Executor;
use super::budget::margin_bytes;
use crate::base::memory;
use crate::config::MaxmemoryPolicy;
use crate::store::keyspace::pending_free;

/// After this long a worker turns to its other clients.
const SLICE: Duration = Duration::from_micros(500);
/// How soon it looks again at whatever stopped it.
const BLOCKED_RETRY: Duration = Duration::from_millis(2);
/// Writers wait while this much, or 1/32 of the limit, is past the limit and yet to be freed.
const UNFREED_BYTES_MAX: usize = 4 << 20;

/// The answer to whatever needs memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Enough,
    /// It is being made.
    Awaited,
    /// Nothing can be evicted, and nothing is about to be freed.
    Lacking,
}

/// How eviction stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Headway {
    Done,
    Going,
    /// By a pause, a script, the log, a snapshot, or memory that is about to be freed.
    Blocked,
    Exhausted,
}

pub(super) struct Eviction {
    ceiling_bytes: usize,
    /// Towards the limit itself.
    headway: Headway,
}

impl Default for Eviction {
    fn default() -> Self {
        Eviction { ceiling_bytes: usize::MAX, headway: Headway::Done }
    }
}

impl Executor {
    /// Evicts for a slice of time, if memory is over the limit.
    pub fn make_room(&mut self) {
        self.engine.journal.fit_to_memory(self.config.maxmemory as usize);
        match self.engine.memory_limit(&self.config) {
            Some(limit) if !self.engine.standing.is_loading() => {
                self.eviction.headway = self.evict_down_to(limit);
                self.lower_ceiling(limit);
            }
            _ => self.eviction = Eviction::default(),
        }
    }

    /// When [`Executor::make_room`] has more to do.
    #[inline]
    pub fn eviction_timeout(&self) -> Option<Duration> {
        match self.eviction.headway {
            Headway::Going => Some(Duration::ZERO),
            Headway::Blocked => Some(BLOCKED_RETRY),
            Headway::Done | Headway::Exhausted => None,
        }
    }

    /// For a command that takes no memory: it begins eviction, and never waits for it.
    #[inline]
    pub fn notice_excess(&mut self) {
        if self.eviction.headway == Headway::Done
            && memory::used_bytes() > self.config.maxmemory as usize
            && self.engine.counted_bytes() > self.config.maxmemory as usize
        {
            self.make_room();
        }
    }

    /// Makes room for something that takes about `bytes` more.
    #[inline]
    pub fn space_for(&mut self, bytes: usize) -> Space {
        let Some(limit) = self.engine.memory_limit(&self.config) else { return Space::Enough };
        let ahead_bytes = bytes.saturating_sub(margin_bytes(limit));
        if memory::used_bytes() + ahead_bytes <= limit {
            self.eviction.ceiling_bytes = limit;
            return Space::Enough;
        }
        self.make_space(limit, ahead_bytes)
    }

    /// Under a cgroup's limit, also makes room for what `maxmemory` does not count: the buffers
    /// there are, and the copies of a write of `bytes` that the log and the replicas will take.
    #[inline]
    pub(super) fn is_awaiting_host_memory(&mut self, bytes: usize) -> bool {
        const COPIES: usize = 3;
        let (limit, host_bytes) =
            (self.config.maxmemory as usize, crate::host::memory_limit_bytes());
        let copied_bytes = if self.engine.journal.is_recording() { COPIES * bytes } else { 0 };
        // The rest is for slack, sockets and the replies that come meanwhile.
        let used_bytes_max = limit + host_bytes.saturating_sub(limit) / 5 * 2;
        let excess_bytes = (memory::used_bytes() + copied_bytes).saturating_sub(used_bytes_max);
        if excess_bytes == 0
            || host_bytes <= limit
            || self.engine.memory_limit(&self.config).is_none()
        {
            return false;
        }
        let target_bytes = self.engine.counted_bytes().saturating_sub(excess_bytes).max(limit / 2);
        matches!(self.evict_down_to(target_bytes), Headway::Going | Headway::Blocked)
    }

    /// `ahead_bytes` have to be free under the limit, since the margin does not cover them.
    fn make_space(&mut self, limit: usize, ahead_bytes: usize) -> Space {
        if self.engine.standing.is_loading() {
            return Space::Enough;
        } else if ahead_bytes > limit {
            return Space::Lacking;
        }
        self.notice_excess();
        self.lower_ceiling(limit);
        // Above the limit, each write evicts something, or learns that it cannot.
        let target_bytes = limit.max(self.eviction.ceiling_bytes - 1) - ahead_bytes;
        match self.evict_down_to(target_bytes) {
            Headway::Done if self.is_freeing_behind(limit) => Space::Awaited,
            Headway::Done => Space::Enough,
            Headway::Exhausted => Space::Lacking,
            headway => {
                self.eviction.headway = headway;
                Space::Awaited
            }
        }
    }

    fn lower_ceiling(&mut self, limit: usize) {
        let ceiling_bytes = &mut self.eviction.ceiling_bytes;
        *ceiling_bytes = self.engine.counted_bytes().min(*ceiling_bytes).max(limit);
    }

    fn is_freeing_behind(&self, limit: usize) -> bool {
        let (unfreed_bytes, allowed_bytes) = (pending_free().1, UNFREED_BYTES_MAX.max(limit / 32));
        unfreed_bytes > allowed_bytes
            && self.engine.counted_bytes() + unfreed_bytes > limit + allowed_bytes
    }

    fn evict_down_to(&mut self, target_bytes: usize) -> Headway {
        let mut started = None;
        loop {
            // Read first: what has been freed by the next line is then either seen or waited for.
            let (unfreed_objects, unfreed_bytes) = pending_free();
            if self.engine.counted_bytes() <= target_bytes {
                return Headway::Done;
            }
            // A flushed table is freed without being measured, and may well be enough.
            let is_flushing = unfreed_objects > 0 && unfreed_bytes == 0;
            let headway = if self.config.maxmemory_policy == MaxmemoryPolicy::NoEviction {
                Headway::Exhausted
            } else if is_flushing || self.engine.journal.is_congested(self.lane) {
                Headway::Blocked
            } else if started.get_or_insert_with(Instant::now).elapsed() > SLICE {
                return Headway::Going;
            } else {
                self.evict_one(target_bytes)
            };
            match headway {
                Headway::Going => {}
                Headway::Exhausted if unfreed_objects > 0 => return Headway::Blocked,
                Headway::Exhausted if self.engine.counted_bytes() <= target_bytes => {}
                stopped => return stopped,
            }
        }
    }
}
