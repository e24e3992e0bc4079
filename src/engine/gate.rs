//! Holding clients back: SAVE, shutdown and CLIENT PAUSE.
//!
//! Commands look at the gate after they lock their shards. Whoever closes it and then locks all
//! shards therefore knows that no command it holds back runs later.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicUsize};

#[derive(Default)]
pub struct Gate {
    holds_on_all: Arc<AtomicUsize>,
    holds_on_writes: Arc<AtomicUsize>,
    all_paused_until_ms: AtomicI64,
    writes_paused_until_ms: AtomicI64,
}

/// Keeps the gate closed until it is dropped.
pub struct HoldGuard(Arc<AtomicUsize>);

impl HoldGuard {
    fn new(holds: &Arc<AtomicUsize>) -> Self {
        holds.fetch_add(1, SeqCst);
        HoldGuard(Arc::clone(holds))
    }
}

impl Drop for HoldGuard {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Gate {
    /// Holds every command but SHUTDOWN.
    pub fn hold_all(&self) -> HoldGuard {
        HoldGuard::new(&self.holds_on_all)
    }

    /// Holds whatever may write, expiry and eviction included.
    pub fn hold_writes(&self) -> HoldGuard {
        HoldGuard::new(&self.holds_on_writes)
    }

    /// CLIENT PAUSE. A pause only ever grows longer and stricter.
    pub fn pause(&self, until_ms: i64, writes_only: bool) {
        self.writes_paused_until_ms.fetch_max(until_ms, SeqCst);
        if !writes_only {
            self.all_paused_until_ms.fetch_max(until_ms, SeqCst);
        }
    }

    pub fn unpause(&self) {
        self.all_paused_until_ms.store(0, SeqCst);
        self.writes_paused_until_ms.store(0, SeqCst);
    }

    /// What is left of CLIENT PAUSE.
    pub fn pause_left_ms(&self, now_ms: i64) -> i64 {
        (self.writes_paused_until_ms.load(SeqCst) - now_ms).max(0)
    }

    #[inline]
    pub fn stops_all(&self, now_ms: i64) -> bool {
        self.holds_on_all.load(SeqCst) != 0 || now_ms < self.all_paused_until_ms.load(SeqCst)
    }

    #[inline]
    pub fn stops_writes(&self, now_ms: i64) -> bool {
        self.holds_on_all.load(SeqCst) + self.holds_on_writes.load(SeqCst) != 0
            || now_ms < self.writes_paused_until_ms.load(SeqCst)
    }
}
