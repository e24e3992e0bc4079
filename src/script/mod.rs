//! The Lua interpreters, with their scripts and functions. What a script calls is up to its [`Host`].
//!
//! A command that uses an interpreter locks every shard first, so the mutexes here are never
//! contended by a worker. What is needed while a script runs is kept outside them.

mod api;
mod busy;
mod c_numbers;
mod cache;
mod convert;
mod declaration;
mod dialect;
mod digest;
mod flags;
mod invoke;
mod libraries;
mod library_set;
mod registration;
mod sandbox;
#[cfg(all(test, target_pointer_width = "64"))]
mod tests;
mod vm;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread;

use parking_lot::Mutex;

pub use busy::BusyScript;
pub use cache::ScriptCache;
pub use dialect::Dialect;
pub use digest::parse_digest;
pub use flags::{ScriptFlags, parse_script};
pub use invoke::Invocation;
pub use library_set::{Library, LibrarySet, Policy, needs_server_table};
pub use registration::Limits;
pub use vm::{Caller, Host, Vm};

/// Lua nests up to 200 C calls of several KiB each.
const LOADER_STACK_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Scripts {
    /// The interpreters are made on first use.
    cache: Mutex<Option<ScriptCache>>,
    library_set: Mutex<Option<LibrarySet>>,
    library_sources: Mutex<Vec<Arc<[u8]>>>,
    /// The journal batch that has to be released before the libraries may be revealed.
    pub library_batch: AtomicU64,
    pub busy: Mutex<Option<BusyScript>>,
    pub usage: Usage,
}

/// Figures for INFO and FUNCTION STATS, as of the end of the last script.
#[derive(Default)]
pub struct Usage {
    pub script_count: AtomicUsize,
    pub script_heap_bytes: AtomicUsize,
    pub library_count: AtomicUsize,
    pub function_count: AtomicUsize,
    pub function_heap_bytes: AtomicUsize,
}

impl Scripts {
    pub fn with_cache<T>(&self, work: impl FnOnce(&mut ScriptCache) -> T) -> T {
        let mut cache = self.cache.lock();
        let cache = cache.get_or_insert_default();
        let result = work(cache);
        self.usage.script_count.store(cache.script_count(), Relaxed);
        self.usage.script_heap_bytes.store(cache.vm.memory_bytes(), Relaxed);
        result
    }

    /// For work that leaves the set of libraries as it is.
    pub fn with_libraries<T>(&self, work: impl FnOnce(&mut LibrarySet) -> T) -> T {
        let mut set = self.library_set.lock();
        let set = set.get_or_insert_default();
        let result = work(set);
        self.usage.function_heap_bytes.store(set.memory_bytes(), Relaxed);
        result
    }

    pub fn change_libraries<T>(&self, change: impl FnOnce(&mut LibrarySet) -> T) -> T {
        self.with_libraries(|set| {
            let result = change(set);
            *self.library_sources.lock() =
                set.libraries().map(|library| library.source.clone()).collect();
            self.usage.library_count.store(set.libraries().len(), Relaxed);
            self.usage.function_count.store(set.function_count(), Relaxed);
            result
        })
    }

    /// The source of each function library. Snapshots call this at their cut.
    pub fn libraries(&self) -> Vec<Vec<u8>> {
        self.library_sources.lock().iter().map(|source| source.to_vec()).collect()
    }

    /// Replaces all libraries with those of a loaded file, or changes nothing.
    pub fn replace_libraries(&self, sources: &[Vec<u8>]) -> Result<(), String> {
        if sources.is_empty() && self.library_sources.lock().is_empty() {
            return Ok(());
        }
        let load =
            || self.change_libraries(|set| set.load_all(sources, Policy::Flush, Limits::Waived));
        thread::scope(|scope| {
            let loader =
                thread::Builder::new().stack_size(LOADER_STACK_BYTES).spawn_scoped(scope, load);
            let loader =
                loader.map_err(|error| format!("cannot start a thread for Lua: {error}"))?;
            loader.join().expect("loading does not panic")
        })
    }
}
