//! The allocator, with the count of live bytes that `maxmemory` and INFO rely on.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use mimalloc::MiMalloc;

/// A thread adds its balance to the shared total only past this, to keep that cache line quiet.
const BALANCE_BYTES_MAX: isize = 16 * 1024;

static USED_BYTES: CachePadded<AtomicIsize> = CachePadded::new(AtomicIsize::new(0));
static PEAK_BYTES: AtomicIsize = AtomicIsize::new(0);

static OVERHEAD_BYTES: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static BALANCE_BYTES: Cell<isize> = const { Cell::new(0) };
}

/// Bytes in live allocations: exact for this thread, within 16 KiB for each of the others.
#[inline]
pub fn used_bytes() -> usize {
    (USED_BYTES.load(Relaxed) + BALANCE_BYTES.get()).max(0) as usize
}

pub fn peak_bytes() -> usize {
    used_bytes().max(PEAK_BYTES.load(Relaxed) as usize)
}

/// What the kernel has given the process.
pub fn resident_bytes() -> usize {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages: usize = statm.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or(0);
    pages * rustix::param::page_size()
}

/// The sum of all [`Overhead`]s.
pub fn overhead_bytes() -> usize {
    OVERHEAD_BYTES.load(Relaxed)
}

/// Declares buffers that `maxmemory` leaves out, until it is dropped.
#[derive(Default)]
pub struct Overhead(usize);

impl Overhead {
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.0 {
            OVERHEAD_BYTES.fetch_add(bytes.wrapping_sub(self.0), Relaxed);
            self.0 = bytes;
        }
    }
}

impl Drop for Overhead {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// The size of the block that a request for `bytes` occupies: four classes to each doubling.
#[inline]
pub fn block_bytes(bytes: usize) -> usize {
    let step = match bytes {
        0..=8 => 8,
        9..=128 => 16,
        129..=0x8_0000 => 1 << ((bytes - 1).ilog2() - 2),
        _ => 4096,
    };
    (bytes + step - 1) & !(step - 1)
}

/// Hands this thread's balance to the total. A short-lived thread does so before it ends.
pub fn settle() {
    let balance = BALANCE_BYTES.replace(0);
    let used = USED_BYTES.fetch_add(balance, Relaxed) + balance;
    if used > PEAK_BYTES.load(Relaxed) {
        PEAK_BYTES.fetch_max(used, Relaxed);
    }
}

/// Keeps freed pages for longer than mimalloc's one second: buffers for large values are freed and
/// needed again all the time, and faulting them back in costs more than filling them.
pub fn delay_purges() {
    /// `mi_option_purge_delay`, which the bindings do not name.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    const DELAY_MS: std::ffi::c_long = 10_000;
    // SAFETY: this sets a number, before any other thread exists. The environment still overrides it.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, DELAY_MS) }
}

/// Returns this thread's free pages to the kernel.
pub fn purge() {
    // SAFETY: mimalloc allows a collection from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

#[inline]
fn count(bytes: isize) {
    let balance = BALANCE_BYTES.get() + bytes;
    BALANCE_BYTES.set(balance);
    if balance.abs() > BALANCE_BYTES_MAX {
        settle();
    }
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to mimalloc unchanged, and counting never allocates.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(block_bytes(layout.size()) as isize);
        // SAFETY: every mimalloc block is aligned to a word; the rest is the caller's contract.
        unsafe {
            if layout.align() <= size_of::<usize>() {
                libmimalloc_sys::mi_malloc(layout.size()).cast()
            } else {
                MiMalloc.alloc(layout)
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(block_bytes(layout.size()) as isize);
        // SAFETY: the caller's contract.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(block_bytes(layout.size()) as isize));
        // SAFETY: the caller's contract.
        unsafe { MiMalloc.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(block_bytes(size) as isize - block_bytes(layout.size()) as isize);
        // SAFETY: the caller's contract.
        unsafe { MiMalloc.realloc(block, layout, size) }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn size_classes_are_the_allocators() {
        for bytes in (1..4096).chain([5000, 12_345, 65_536]) {
            // SAFETY: this only computes a size.
            let actual = unsafe { libmimalloc_sys::mi_good_size(bytes) };
            assert_eq!(super::block_bytes(bytes), actual, "{bytes} bytes");
        }
    }
}
