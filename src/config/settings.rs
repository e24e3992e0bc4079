//! The live configuration, shared by all threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::Config;

/// Holds the current [`Config`]. Hot paths keep a copy and refresh it when the generation moves.
pub struct Settings {
    current: ArcSwap<Config>,
    generation: AtomicU64,
    updating: Mutex<()>,
}

impl Settings {
    pub fn new(config: Config) -> Self {
        Settings {
            current: ArcSwap::from_pointee(config),
            generation: AtomicU64::new(0),
            updating: Mutex::new(()),
        }
    }

    pub fn get(&self) -> Arc<Config> {
        self.current.load_full()
    }

    /// Grows with every change. Read it before [`Self::get`], so that no change is missed.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    pub fn update(&self, change: impl FnOnce(&mut Config)) {
        let _updating = self.updating.lock();
        let mut config = Config::clone(&self.get());
        change(&mut config);
        self.publish(Arc::new(config));
    }

    /// Publishes `new` unless the configuration has changed since `old` was got.
    pub fn replace(&self, old: &Arc<Config>, new: Arc<Config>) -> bool {
        let _updating = self.updating.lock();
        let is_current = Arc::ptr_eq(old, &self.get());
        if is_current {
            self.publish(new);
        }
        is_current
    }

    fn publish(&self, config: Arc<Config>) {
        self.current.store(config);
        self.generation.fetch_add(1, Ordering::Release);
    }
}
