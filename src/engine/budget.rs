//! What counts towards `maxmemory`, and how much more a command or a buffer may take.

use super::{Context, Engine, clients};
use crate::base::memory;
use crate::config::Config;
use crate::store::keyspace::pending_free;
use crate::types::chunk;

const MARGIN_BYTES_MIN: usize = 32 << 20;
/// What has begun to write is stopped halfway only this far past the limit, or at twice the limit.
const LAST_MARGIN_BYTES_MIN: usize = 160 << 20;
/// However short memory is, it may take this much.
const LAST_ROOM_BYTES_MIN: usize = MARGIN_BYTES_MIN;
/// About what an empty server counts.
const EMPTY_BYTES: usize = 4 << 20;

/// Nothing is evicted while a command runs, so it may take memory this far past `limit`.
pub(super) fn margin_bytes(limit: usize) -> usize {
    (limit / 4).max(MARGIN_BYTES_MIN)
}

impl Engine {
    /// `maxmemory`, where it applies.
    #[inline]
    pub fn memory_limit(&self, config: &Config) -> Option<usize> {
        let is_ignored = || config.replica_ignore_maxmemory && self.standing.is_replica();
        (config.maxmemory != 0 && !is_ignored()).then_some(config.maxmemory as usize)
    }

    /// The most that anything may take counted memory to: `maxmemory` and the margin.
    #[inline]
    pub fn memory_bytes_max(&self, config: &Config) -> usize {
        let with_margin = |limit: usize| limit.saturating_add(margin_bytes(limit));
        self.memory_limit(config).map_or(usize::MAX, with_margin)
    }

    /// Memory that does not count towards `maxmemory`, since evicting would only add to it or it is
    /// not in use: log and snapshot buffers, idle capacity, and values that are on their way out.
    #[inline]
    pub fn memory_not_counted(&self) -> usize {
        memory::overhead_bytes() + chunk::retained_bytes() + pending_free().1
    }

    #[inline]
    pub fn counted_bytes(&self) -> usize {
        memory::used_bytes().saturating_sub(self.memory_not_counted())
    }

    /// Memory that is neither there from the start nor a buffer.
    pub fn dataset_bytes(&self) -> usize {
        self.counted_bytes().saturating_sub(self.startup_bytes() + clients::used_bytes())
    }

    /// What `maxmemory` leaves for all clients together: what the data does not use, and the margin.
    #[inline]
    pub fn client_budget_bytes(&self, config: &Config) -> usize {
        let Some(limit) = self.memory_limit(config) else { return usize::MAX };
        let data_bytes = self.counted_bytes().saturating_sub(clients::used_bytes());
        limit.saturating_sub(data_bytes).saturating_add(margin_bytes(limit))
    }

    /// What is left of [`Engine::client_budget_bytes`].
    #[inline]
    pub fn room_bytes(&self, config: &Config) -> usize {
        match self.client_budget_bytes(config) {
            usize::MAX => usize::MAX,
            budget => budget.saturating_sub(clients::used_bytes()),
        }
    }

    /// What is left for replies that can wait instead. Were they given the room that eviction makes,
    /// slow readers would take ever more of it.
    #[inline]
    pub fn room_for_unsent_bytes(&self, config: &Config, room_bytes: usize) -> usize {
        let left = |limit| margin_bytes(limit).saturating_sub(clients::used_bytes());
        self.memory_limit(config).map_or(room_bytes, |limit| room_bytes.min(left(limit)))
    }

    /// Whether clients hold enough that waiting for them is likely to make room.
    #[inline]
    pub fn is_crowded(&self, config: &Config) -> bool {
        self.memory_limit(config)
            .is_some_and(|limit| clients::used_bytes() > margin_bytes(limit) / 2)
    }

    /// What a unit that cannot be refused any more may take. Stopping it leaves it half done, or
    /// loses its reply, which is better only than the server's being killed.
    #[inline]
    pub fn last_room_bytes(&self, config: &Config) -> usize {
        let Some(limit) = self.memory_limit(config) else { return usize::MAX };
        let by_limit = limit.saturating_add(limit.max(LAST_MARGIN_BYTES_MIN));
        let by_host =
            (crate::host::memory_limit_bytes() / 8 * 7).saturating_sub(memory::used_bytes());
        by_limit.saturating_sub(self.counted_bytes()).min(by_host).max(LAST_ROOM_BYTES_MIN)
    }

    /// The longest argument that a server could hold if it evicted every key.
    pub fn argument_bytes_max(&self, config: &Config) -> usize {
        let of_limit = |limit: usize| limit.saturating_sub(EMPTY_BYTES).max(limit / 2);
        self.memory_limit(config).map_or(usize::MAX, of_limit)
    }

    /// Whether a running command may take `bytes` more.
    pub fn can_take(&self, config: &Config, bytes: usize) -> bool {
        let bytes_max = self.memory_bytes_max(config);
        bytes_max == usize::MAX || self.counted_bytes().saturating_add(bytes) <= bytes_max
    }

    /// Closes the largest clients while all together are over `maxmemory-clients` or their budget.
    pub fn limit_clients(&self, config: &Config) {
        let (limit, budget) = (config.clients_bytes_max(), self.client_budget_bytes(config));
        if clients::used_bytes() > limit.min(budget) {
            self.clients.evict(limit, budget);
        }
    }
}

/// The memory that a script or a transaction may take before its further writes fail.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub bytes: usize,
    counted_bytes_max: usize,
}

impl Context<'_> {
    /// `admitted_bytes` is the size of the queued requests, for which room has been made already.
    pub fn allowance(&self, admitted_bytes: usize) -> Allowance {
        let room_bytes = self.engine.last_room_bytes(self.config);
        if room_bytes == usize::MAX || self.must_obey() {
            return Allowance { bytes: usize::MAX, counted_bytes_max: usize::MAX };
        }
        // They are stored, and then logged.
        let bytes = room_bytes.saturating_add(4 * admitted_bytes);
        Allowance { bytes, counted_bytes_max: self.engine.counted_bytes().saturating_add(bytes) }
    }

    #[inline]
    pub fn has_spent(&self, allowance: Allowance) -> bool {
        // The log's writer copies the record once more.
        let taken = || self.engine.counted_bytes() + 2 * self.db.effects.log_bytes();
        allowance.counted_bytes_max != usize::MAX && taken() > allowance.counted_bytes_max
    }
}
