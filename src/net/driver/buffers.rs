//! The buffers that a ring receives into.

use std::io;
use std::ptr::{self, NonNull};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use crate::base::memory::Mapped;

pub const GROUP: u16 = 0;
const COUNT: u16 = 256;
/// A cache line more than a power of two, so that the buffers' starts use different cache sets.
const BUFFER_BYTES: usize = 16 * 1024 + 64;
const ENTRIES_BYTES: usize = COUNT as usize * size_of::<BufRingEntry>();
const MAPPING_BYTES: usize = ENTRIES_BYTES + COUNT as usize * BUFFER_BYTES;

/// One mapping: the ring of entries, then the buffers. The kernel owns a buffer from when it is
/// provided until a completion names it.
pub struct ProvidedBuffers {
    mapping: NonNull<u8>,
    tail: u16,
    _counted: Mapped,
}

impl ProvidedBuffers {
    /// # Safety
    /// The result must not be dropped while `ring` can still receive.
    pub unsafe fn register(ring: &IoUring) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a fresh private mapping overlaps nothing.
        let mapping =
            unsafe { mmap_anonymous(ptr::null_mut(), MAPPING_BYTES, access, MapFlags::PRIVATE)? };
        let mapping = NonNull::new(mapping.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        let mut buffers =
            ProvidedBuffers { mapping, tail: 0, _counted: Mapped::new(MAPPING_BYTES) };
        // SAFETY: the entries are page-aligned and zeroed, and the caller keeps them alive.
        unsafe {
            ring.submitter().register_buf_ring_with_flags(
                mapping.as_ptr() as u64,
                COUNT,
                GROUP,
                0,
            )?
        };
        (0..COUNT).for_each(|id| buffers.provide(id));
        Ok(buffers)
    }

    fn address(&self, id: u16) -> *mut u8 {
        assert!(id < COUNT);
        self.mapping.as_ptr().wrapping_add(ENTRIES_BYTES + usize::from(id) * BUFFER_BYTES)
    }

    /// Shows `read` what a completion put in buffer `id`, then gives the buffer back to the kernel.
    ///
    /// # Safety
    /// A completion must have named `id`, with at least `len` bytes, since it was last provided.
    pub unsafe fn consume(&mut self, id: u16, len: usize, read: impl FnOnce(&[u8])) {
        // SAFETY: the kernel has written `len` bytes there and is done with the buffer.
        read(unsafe { std::slice::from_raw_parts(self.address(id), len) });
        self.provide(id);
    }

    fn provide(&mut self, id: u16) {
        let entries = self.mapping.cast::<BufRingEntry>().as_ptr();
        // SAFETY: there are as many entries as buffers, so the kernel has consumed the one at the
        // tail; it is filled in before the tail moves past it.
        unsafe {
            let entry = &mut *entries.add(usize::from(self.tail % COUNT));
            entry.set_addr(self.address(id) as u64);
            entry.set_len(BUFFER_BYTES as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
            BufRingEntry::publish_tail(entries, self.tail);
        }
    }
}

impl Drop for ProvidedBuffers {
    fn drop(&mut self) {
        // SAFETY: this is the mapping from `register`, whose caller vouched that it is now unused.
        let _ = unsafe { munmap(self.mapping.as_ptr().cast(), MAPPING_BYTES) };
    }
}
