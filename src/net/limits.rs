//! The memory that a connection holds: measuring it, bounding it and letting go of it.

use std::sync::atomic::Ordering::Relaxed;

use super::connection::{Connection, Pause};
use super::upload::LONG_INPUT_BYTES;
use crate::codec::resp::Bound;
use crate::config::{Config, OutputLimit};
use crate::engine::clients::{self, Excess, STEP_BYTES};
use crate::engine::{Executor, Space};

/// With no output limit set, commands stop while this much is unsent.
const UNSENT_BYTES_MAX: usize = 16 << 20;
/// However short memory is, a client may have this much unsent, and a reply may be this long.
const UNSENT_BYTES_MIN: usize = 64 << 10;
const REPLY_ROOM_BYTES_MIN: usize = 1 << 20;
/// A large read waits this long for other clients to take their replies. Then the largest may go.
const READ_WAIT_MS_MAX: i64 = 3000;
/// An idle connection's buffers shrink to this.
const IDLE_BUFFER_BYTES_MAX: usize = 1024;
/// A buffer that one large request or reply has stretched past this is not kept.
const KEPT_BUFFER_BYTES_MAX: usize = 8 << 20;

/// The unused capacity that all connections together may keep for their next requests.
#[inline]
fn spare_bytes_max(config: &Config) -> usize {
    let by_memory = if config.maxmemory == 0 { usize::MAX } else { config.maxmemory as usize / 32 };
    by_memory.min(config.clients_bytes_max() / 8).clamp(1 << 20, 64 << 20)
}

impl Connection {
    #[inline]
    fn output_limit(&self, config: &Config) -> OutputLimit {
        let limits = &config.client_output_buffer_limit;
        if self.session.subscriptions.is_empty() { limits.normal } else { limits.pubsub }
    }

    /// Bounds the replies of the next commands, and sets how much may be unsent before they stop.
    #[inline]
    pub fn bound_output(&mut self, executor: &Executor) {
        let config = &executor.config;
        let hard_bytes = self.output_limit(config).hard_bytes as usize;
        let room_bytes = executor.engine.room_bytes(config);
        // Under a hard limit the client is dropped at that limit instead, as in Redis.
        self.unsent_bytes_max = (if hard_bytes == 0 { UNSENT_BYTES_MAX } else { hard_bytes }).min(
            (executor.engine.room_for_unsent_bytes(config, room_bytes) / 8).max(UNSENT_BYTES_MIN),
        );
        let mut limit_bytes = if hard_bytes == 0 { usize::MAX } else { hard_bytes };
        if !self.session.client.is_spared() {
            limit_bytes = limit_bytes.min(config.clients_bytes_max());
        }
        let engine = &executor.engine;
        let is_patient = |since_ms| executor.now_ms() - since_ms < READ_WAIT_MS_MAX;
        let waits =
            engine.is_crowded(config) && self.session.read_waits_since_ms.is_none_or(is_patient);
        let after = |bytes: usize| self.output.reply.bytes.len().saturating_add(bytes);
        self.output.reply.bound = Bound {
            limit_bytes: limit_bytes.saturating_sub(self.output.sending_bytes.unwrap_or(0)),
            room_bytes: after(engine.last_room_bytes(config)),
            is_read: false,
            read_room_bytes: after(room_bytes.max(REPLY_ROOM_BYTES_MIN)),
            read_wait_bytes: if waits {
                after(room_bytes.max(UNSENT_BYTES_MIN))
            } else {
                usize::MAX
            },
        };
    }

    /// A long request is read no faster than room is made for it.
    #[inline]
    pub fn pace_input(&mut self, executor: &mut Executor) {
        if self.pause == Pause::NeedsInput && self.input_bytes() >= LONG_INPUT_BYTES {
            match executor.space_for(0) {
                Space::Awaited => self.pause = Pause::Stalled,
                Space::Lacking if executor.engine.room_bytes(&executor.config) == 0 => {
                    self.refuse_input(executor);
                }
                Space::Lacking | Space::Enough => {}
            }
        }
    }

    /// Breaks the connection if either of its buffers is over its limit.
    pub fn enforce_limits(&mut self, executor: &Executor) {
        let (engine, config) = (&executor.engine, &executor.config);
        let input_bytes = self.input_bytes();
        if input_bytes > config.client_query_buffer_limit
            || (self.unread_bytes() > LONG_INPUT_BYTES
                && input_bytes > engine.memory_bytes_max(config))
        {
            self.close_for(Excess::Input, executor);
        } else if self.output.exceeds(self.output_limit(config), executor.now_ms()) {
            self.close_for(Excess::Output, executor);
        }
    }

    /// Closes the connection for a reply that its bound has cut short.
    #[cold]
    pub fn close_for_reply(&mut self, executor: &Executor) {
        let config = &executor.config;
        let hard_bytes = self.output_limit(config).hard_bytes as usize;
        let is_own_limit = hard_bytes != 0
            && (hard_bytes <= config.clients_bytes_max() || self.session.client.is_spared());
        self.close_for(if is_own_limit { Excess::Output } else { Excess::Memory }, executor);
    }

    #[cold]
    pub fn close_for(&mut self, excess: Excess, executor: &Executor) {
        if std::mem::replace(&mut self.broken, true) {
            return;
        }
        let stats = executor.stats();
        let (counter, problem) = match excess {
            Excess::Input => (&stats.query_limit_disconnections, "reached max query buffer length"),
            Excess::Output => {
                (&stats.output_limit_disconnections, "overcame its output buffer limits")
            }
            Excess::Memory => (&stats.evicted_clients, "is evicted to free memory"),
        };
        counter.add(1);
        let client = &self.session.client;
        log::warn!("Closing client id={} addr={} that {problem}", client.id, client.addresses().0);
    }

    /// Tells the server what the connection holds. If that has grown, this or another client may
    /// have to go. Only the part that is in use counts towards `maxmemory`.
    #[inline]
    pub fn account(&mut self, executor: &Executor) {
        let filled_bytes = self.unread_bytes() + self.output.len();
        let capacity = self.input.capacity() + self.output.capacity();
        let other_bytes = self.session.memory_usage();
        let used_bytes = (filled_bytes + other_bytes) / STEP_BYTES * STEP_BYTES;
        let spare_bytes = capacity + other_bytes - used_bytes;
        self.spare.set(capacity.saturating_sub(used_bytes.saturating_sub(other_bytes)));
        self.input_growth.set(0);
        self.output.reply.growth.set(0);
        let client = &self.session.client;
        client.footprint.output_bytes.store(self.output.len(), Relaxed);
        if client.footprint.set_connection(used_bytes, spare_bytes) {
            executor.engine.limit_clients(&executor.config);
            if let Some(excess) = client.take_excess() {
                self.close_for(excess, executor);
            }
        }
    }

    /// Frees the capacity that the connection is not likely to need, or that the server cannot spare.
    pub fn trim(&mut self, is_idle: bool, executor: &Executor) {
        let is_short = is_idle || clients::spare_bytes() > spare_bytes_max(&executor.config);
        let bytes_max = if is_short { IDLE_BUFFER_BYTES_MAX } else { KEPT_BUFFER_BYTES_MAX };
        if self.consumed >= self.unread_bytes() {
            self.input.drain(..std::mem::take(&mut self.consumed));
        }
        self.output.spare.clear();
        for buffer in [&mut self.input, &mut self.output.reply.bytes, &mut self.output.spare] {
            if buffer.capacity() > bytes_max && buffer.len() < buffer.capacity() / 4 {
                *buffer = buffer.to_vec();
            }
        }
        self.account(executor);
    }
}
