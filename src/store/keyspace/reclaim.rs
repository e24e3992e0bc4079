//! Frees large things on a thread of their own, off the workers and outside any lock.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_channel::{Sender, bounded};

use super::entry::Entry;
use crate::base::memory;

/// Anything smaller is freed faster than it is sent.
const INLINE_BYTES_MAX: usize = 256 * 1024;
/// Past this many, the sender frees the thing itself.
const QUEUE_LEN_MAX: usize = 4096;
/// After freeing this much at once, the pages go back to the kernel.
const PURGE_BYTES_MIN: usize = 64 << 20;

static PENDING_OBJECTS: AtomicUsize = AtomicUsize::new(0);
static PENDING_BYTES: AtomicUsize = AtomicUsize::new(0);
static FREED_OBJECTS: AtomicUsize = AtomicUsize::new(0);

struct Garbage {
    thing: Option<Box<dyn Send>>,
    bytes: usize,
    /// The values that it holds.
    objects: usize,
}

impl Drop for Garbage {
    fn drop(&mut self) {
        self.thing = None;
        memory::settle();
        PENDING_BYTES.fetch_sub(self.bytes, Relaxed);
        FREED_OBJECTS.fetch_add(self.objects, Relaxed);
        PENDING_OBJECTS.fetch_sub(1, Relaxed);
    }
}

enum Chore {
    Free(Garbage),
    Purge,
}

static QUEUE: LazyLock<Sender<Chore>> = LazyLock::new(|| {
    let (sender, receiver) = bounded(QUEUE_LEN_MAX);
    // If the thread cannot start, every send fails and frees its own garbage.
    let _ = crate::base::threads::spawn("reclaim", move || {
        while let Ok(chore) = receiver.recv() {
            let Chore::Free(garbage) = chore else {
                memory::purge();
                continue;
            };
            let used_before = memory::used_bytes();
            drop(garbage);
            if used_before.saturating_sub(memory::used_bytes()) >= PURGE_BYTES_MIN {
                memory::purge();
            }
        }
    });
    sender
});

/// Frees `thing` in the background. `bytes` is its size, as far as the caller knows.
pub fn dispose(thing: impl Send + 'static, bytes: usize) {
    dispose_values(thing, bytes, 0);
}

/// As [`dispose`], for what holds the values of keys.
pub(super) fn dispose_values(thing: impl Send + 'static, bytes: usize, objects: usize) {
    PENDING_OBJECTS.fetch_add(1, Relaxed);
    PENDING_BYTES.fetch_add(bytes, Relaxed);
    let _ = QUEUE.try_send(Chore::Free(Garbage { thing: Some(Box::new(thing)), bytes, objects }));
}

/// Returns empty pages to the kernel in the background.
pub fn purge_soon() {
    let _ = QUEUE.try_send(Chore::Purge);
}

#[inline]
pub(super) fn dispose_entry(entry: Entry) {
    if let Some(value) = entry.as_object()
        && let bytes @ INLINE_BYTES_MAX.. = value.as_ref().memory_usage()
    {
        dispose_values(entry, bytes, 1);
    }
}

/// How many objects, and how many of their bytes, are still to be freed.
pub fn pending_free() -> (usize, usize) {
    (PENDING_OBJECTS.load(Relaxed), PENDING_BYTES.load(Relaxed))
}

/// How many values have been freed in the background.
pub fn freed_objects() -> usize {
    FREED_OBJECTS.load(Relaxed)
}

pub fn reset_freed_objects() {
    FREED_OBJECTS.store(0, Relaxed);
}
