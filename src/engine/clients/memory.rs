//! The memory that clients hold, and the closing of those that hold the most.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::{Client, Clients, Excess};

/// Totals change in steps of this size, so that small requests leave their cache line alone.
pub const STEP_BYTES: usize = 4096;
/// A client with less than this is left alone if those that are spared exceed the limit anyway.
const ORDINARY_BYTES_MAX: usize = 64 << 10;

static USED_BYTES: CachePadded<AtomicUsize> = CachePadded::new(AtomicUsize::new(0));
static SPARE_BYTES: CachePadded<AtomicUsize> = CachePadded::new(AtomicUsize::new(0));

/// What all clients have waiting in their buffers, or have registered.
#[inline]
pub fn used_bytes() -> usize {
    USED_BYTES.load(Relaxed)
}

/// The capacity of all connections' buffers beyond that.
#[inline]
pub fn spare_bytes() -> usize {
    SPARE_BYTES.load(Relaxed)
}

/// Returns whether `part` grew. Only one thread at a time may set it.
#[inline]
fn set_part(part: &AtomicUsize, total: &AtomicUsize, bytes: usize) -> bool {
    let old = part.load(Relaxed);
    if old != bytes {
        part.store(bytes, Relaxed);
        total.fetch_add(bytes.wrapping_sub(old), Relaxed);
    }
    bytes > old
}

/// One client's part of the totals.
#[derive(Default)]
pub struct Footprint {
    connection_bytes: AtomicUsize,
    spare_bytes: AtomicUsize,
    inbox_bytes: AtomicUsize,
    /// Its unsent replies, which count towards its output limit together with its inbox.
    pub output_bytes: AtomicUsize,
    /// CLIENT NO-EVICT.
    pub is_spared: AtomicBool,
}

impl Footprint {
    /// For the client's worker. Returns whether more is in use than before.
    #[inline]
    pub fn set_connection(&self, used_bytes: usize, spare_bytes: usize) -> bool {
        set_part(&self.spare_bytes, &SPARE_BYTES, spare_bytes);
        set_part(&self.connection_bytes, &USED_BYTES, used_bytes)
    }

    /// The same, for whoever has locked the inbox.
    pub(super) fn set_inbox(&self, bytes: usize) -> bool {
        set_part(&self.inbox_bytes, &USED_BYTES, bytes - bytes % STEP_BYTES)
    }

    pub fn inbox_bytes(&self) -> usize {
        self.inbox_bytes.load(Relaxed)
    }

    fn used_bytes(&self) -> usize {
        self.connection_bytes.load(Relaxed) + self.inbox_bytes()
    }

    pub fn total_bytes(&self) -> usize {
        self.used_bytes() + self.spare_bytes.load(Relaxed)
    }
}

impl Drop for Footprint {
    fn drop(&mut self) {
        self.set_connection(0, 0);
        self.set_inbox(0);
    }
}

impl Clients {
    /// Closes the largest clients until all fit in `limit_bytes`, and all but the largest in
    /// `budget_bytes`. That one's request or reply is bounded by itself, and eviction pays for it.
    #[cold]
    pub fn evict(&self, limit_bytes: usize, budget_bytes: usize) {
        let mut by_id = self.by_id.lock();
        let sized = by_id.values().map(|client| (client.footprint.used_bytes(), client));
        let mut sized: Vec<_> = sized
            .filter(|&(bytes, _)| bytes > 0)
            .map(|(bytes, one)| (bytes, one.clone()))
            .collect();
        sized.sort_unstable_by_key(|&(bytes, _)| bytes);
        let mut total_bytes: usize = sized.iter().map(|&(bytes, _)| bytes).sum();
        let spared = sized.iter().filter(|(_, client)| client.is_spared());
        let is_in_vain = spared.map(|&(bytes, _)| bytes).sum::<usize>() > limit_bytes;
        while let Some((bytes, client)) = sized.pop()
            && !(is_in_vain && bytes < ORDINARY_BYTES_MAX)
            && (total_bytes > limit_bytes || total_bytes - bytes > budget_bytes)
        {
            if !client.is_spared() {
                total_bytes -= bytes;
                by_id.remove(&client.id);
                client.close_for(Excess::Memory);
            }
        }
    }
}

impl Client {
    pub fn is_spared(&self) -> bool {
        self.footprint.is_spared.load(Relaxed)
    }
}
