//! The unit of copy-on-write inside large values.

use std::mem::MaybeUninit;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::base::prefetch::Lines;
use crate::base::relocation::{Movable, Mover};

/// What an `Arc` keeps before its contents.
const COUNTS_BYTES: usize = 2 * size_of::<usize>();

static RETAINED_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Bytes in chunks that a write has replaced and that only a snapshot still holds.
pub fn retained_bytes() -> usize {
    RETAINED_BYTES.load(Relaxed)
}

/// The contents of a chunk.
pub trait Payload: Clone {
    /// Heap bytes that `clone` allocates. Child chunks are shared, so they do not count.
    fn heap_bytes(&self) -> usize;
}

impl Payload for Vec<u8> {
    fn heap_bytes(&self) -> usize {
        self.len()
    }
}

impl<T: Payload> Payload for Vec<Chunk<T>> {
    fn heap_bytes(&self) -> usize {
        self.len() * size_of::<Chunk<T>>()
    }
}

/// A piece of a value, shared between the keyspace and a snapshot until one side writes to it.
pub struct Chunk<T>(Arc<Shared<T>>);

struct Shared<T> {
    payload: T,
    charge: Charge,
}

/// This chunk's part of [`retained_bytes`], given back when the chunk is freed.
#[derive(Default)]
struct Charge(AtomicUsize);

impl Drop for Charge {
    fn drop(&mut self) {
        let bytes = *self.0.get_mut();
        if bytes != 0 {
            RETAINED_BYTES.fetch_sub(bytes, Relaxed);
        }
    }
}

impl<T: Payload> Shared<T> {
    /// Records that the keyspace has let go of this chunk, which makes it snapshot overhead.
    fn orphan(&self) {
        let bytes = size_of::<Self>() + self.payload.heap_bytes();
        if self.charge.0.compare_exchange(0, bytes, Relaxed, Relaxed).is_ok() {
            RETAINED_BYTES.fetch_add(bytes, Relaxed);
        }
    }
}

impl<T: Payload> Clone for Shared<T> {
    /// Runs only when a writer finds the chunk shared.
    fn clone(&self) -> Self {
        self.orphan();
        Shared { payload: self.payload.clone(), charge: Charge::default() }
    }
}

impl<T: Payload> Chunk<T> {
    pub fn new(payload: T) -> Self {
        Chunk(Arc::new(Shared { payload, charge: Charge::default() }))
    }

    /// Write access, after copying the chunk if a snapshot shares it.
    pub fn make_mut(&mut self) -> &mut T {
        &mut Arc::make_mut(&mut self.0).payload
    }

    /// The chunk's own allocation, with the counts that precede its contents. Nothing is read.
    #[inline]
    pub fn lines(&self) -> Lines {
        let start = Arc::as_ptr(&self.0).cast::<u8>().wrapping_sub(COUNTS_BYTES);
        Lines::spanning(start, COUNTS_BYTES + size_of::<Shared<T>>())
    }

    /// Drops a chunk that a write has removed, charging it if a snapshot keeps it alive.
    pub fn discard(self) {
        if Arc::strong_count(&self.0) > 1 {
            self.0.orphan();
        }
    }

    /// The contents, copied if a snapshot shares them.
    pub fn into_inner(self) -> T {
        Arc::unwrap_or_clone(self.0).payload
    }

    /// The contents for the snapshot's side, which frees a value piece by piece as it goes.
    /// Unlike [`Chunk::into_inner`], a copy is not charged: the original stays in the keyspace.
    pub fn release(self) -> T {
        Arc::try_unwrap(self.0).map_or_else(|shared| shared.payload.clone(), |own| own.payload)
    }
}

impl<T> Clone for Chunk<T> {
    fn clone(&self) -> Self {
        Chunk(Arc::clone(&self.0))
    }
}

impl<T: Payload + Default> Default for Chunk<T> {
    fn default() -> Self {
        Chunk::new(T::default())
    }
}

impl<T> Deref for Chunk<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.payload
    }
}

impl<T: Movable> Movable for Chunk<T> {
    fn relocate(&mut self, mover: &mut Mover) {
        // What a snapshot shares stays where it is.
        if Arc::strong_count(&self.0) > 1 {
            return;
        }
        if mover.wants_moved(Arc::as_ptr(&self.0), COUNTS_BYTES + size_of::<Shared<T>>()) {
            let mut room = Arc::new_uninit();
            let (Some(new), Some(_)) = (Arc::get_mut(&mut room), Arc::get_mut(&mut self.0)) else {
                return;
            };
            // SAFETY: both are unique, and nothing here can panic. The old allocation is freed as one
            // whose contents are gone, which has the same layout, and is not dropped again.
            unsafe {
                new.write(Arc::as_ptr(&self.0).read());
                let old = std::mem::replace(&mut self.0, room.assume_init());
                drop(Arc::from_raw(Arc::into_raw(old).cast::<MaybeUninit<Shared<T>>>()));
            }
        }
        if let Some(shared) = Arc::get_mut(&mut self.0) {
            shared.payload.relocate(mover);
        }
    }
}

impl<T: Movable> Movable for Vec<Chunk<T>> {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.vec(self);
        mover.each(self, Chunk::relocate);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_leaves_the_shared_copy_alone_and_charges_it() {
        let mut live = Chunk::new(vec![1u8; 1000]);
        let frozen = live.clone();
        live.make_mut()[0] = 2;
        assert_eq!((frozen[0], live[0]), (1, 2));
        assert!(frozen.0.charge.0.load(Relaxed) >= 1000);
        assert_eq!(live.0.charge.0.load(Relaxed), 0);
    }
}
