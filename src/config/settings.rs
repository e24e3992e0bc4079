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
        let Ok(()) = self.try_update(|config| {
            change(config);
            Ok::<(), std::convert::Infallible>(())
        });
    }

    /// Publishes all of `change`, or nothing if it fails. Updates run one at a time.
    pub fn try_update<E>(
        &self,
        change: impl FnOnce(&mut Config) -> Result<(), E>,
    ) -> Result<(), E> {
        let _updating = self.updating.lock();
        let mut config = Config::clone(&self.get());
        change(&mut config)?;
        self.current.store(Arc::new(config));
        self.generation.fetch_add(1, Ordering::Release);
        Ok(())
    }
}
