//! The allocator, with the count of live bytes that `maxmemory` and INFO rely on.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use mimalloc::MiMalloc;
use rustix::mm::{Advice, madvise};

/// A thread adds its balance to the shared total only past this, to keep that cache line quiet.
const BALANCE_BYTES_MAX: isize = 16 * 1024;

/// While memory is short, a block of this size goes back to the kernel as it is freed.
const LARGE_BLOCK_BYTES: usize = 4 << 20;

static IS_SHORT: AtomicBool = AtomicBool::new(false);
static USED_BYTES: CachePadded<AtomicIsize> = CachePadded::new(AtomicIsize::new(0));
static PEAK_BYTES: AtomicIsize = AtomicIsize::new(0);
static TAKEN_BYTES: AtomicUsize = AtomicUsize::new(0);

static OVERHEAD_BYTES: AtomicUsize = AtomicUsize::new(0);
static MAPPED_BYTES: AtomicUsize = AtomicUsize::new(0);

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

/// True for one caller each time that the live bytes have risen by `bytes`, not counting their falls.
#[inline]
pub fn has_taken(bytes: usize) -> bool {
    TAKEN_BYTES.load(Relaxed) >= bytes && TAKEN_BYTES.swap(0, Relaxed) >= bytes
}

/// What the kernel has given the process.
pub fn resident_bytes() -> usize {
    resident_and_shared_bytes().0
}

/// Resident memory that no allocation uses, and that is not the program or another file.
pub fn slack_bytes() -> usize {
    let (resident, shared) = resident_and_shared_bytes();
    resident.saturating_sub(shared + used_bytes() + MAPPED_BYTES.load(Relaxed))
}

fn resident_and_shared_bytes() -> (usize, usize) {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = |field| statm.split(' ').nth(field).and_then(|pages| pages.parse().ok());
    let bytes = |field| pages(field).unwrap_or(0_usize) * rustix::param::page_size();
    (bytes(1), bytes(2))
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

/// Declares memory in use that does not come from the allocator, until it is dropped.
pub struct Mapped(usize);

impl Mapped {
    pub fn new(bytes: usize) -> Self {
        MAPPED_BYTES.fetch_add(bytes, Relaxed);
        Mapped(bytes)
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        MAPPED_BYTES.fetch_sub(self.0, Relaxed);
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
    if balance > 0 {
        TAKEN_BYTES.fetch_add(balance as usize, Relaxed);
    }
    if used > PEAK_BYTES.load(Relaxed) {
        PEAK_BYTES.fetch_max(used, Relaxed);
    }
}

/// `mi_option_purge_delay` and `mi_option_page_max_reclaim`, which the bindings do not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
const OWN_PAGES_MAX: libmimalloc_sys::mi_option_t = 41;

/// Leaves it to [`purge`] to give pages back, since mimalloc would do so on a worker. And after many
/// deletions a thread keeps only a few of the pages with holes, so that any thread can fill the rest.
pub fn tune() {
    const HOUR_MS: std::ffi::c_long = 3_600_000;
    // SAFETY: these set numbers, before any other thread exists. The environment still overrides them.
    unsafe {
        libmimalloc_sys::mi_option_set_default(PURGE_DELAY, HOUR_MS);
        libmimalloc_sys::mi_option_set_default(OWN_PAGES_MAX, 64);
    }
}

pub fn is_short() -> bool {
    IS_SHORT.load(Relaxed)
}

pub fn set_short(is_short: bool) {
    IS_SHORT.store(is_short, Relaxed);
}

/// Returns the whole pages among `len` bytes to the kernel. They then read as zeros.
///
/// # Safety
/// The caller owns those bytes, and needs them no more.
pub unsafe fn discard_pages(start: *mut u8, len: usize) {
    let page_bytes = rustix::param::page_size();
    let skipped = start.align_offset(page_bytes).min(len);
    let len = (len - skipped) / page_bytes * page_bytes;
    // SAFETY: the pages lie among those bytes, and this only zeroes them.
    let _ = unsafe { madvise(start.add(skipped).cast(), len, Advice::LinuxDontNeed) };
}

/// Lets go of this thread's pages that other threads have emptied.
pub fn collect() {
    // SAFETY: mimalloc allows a collection from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(false) }
}

/// Returns to the kernel every empty page that no other thread holds. It takes as long as they are many.
pub fn purge() {
    // SAFETY: as in `collect`.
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
        // SAFETY: the caller's contract, by which the block is ours until it is freed.
        unsafe {
            if layout.size() >= LARGE_BLOCK_BYTES && IS_SHORT.load(Relaxed) {
                discard_pages(block, layout.size());
            }
            MiMalloc.dealloc(block, layout)
        }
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
    fn the_options_are_where_they_were() {
        // SAFETY: this only reads numbers.
        let default = |option| unsafe { libmimalloc_sys::mi_option_get(option) };
        let options = [super::PURGE_DELAY, super::OWN_PAGES_MAX, super::OWN_PAGES_MAX + 1];
        assert_eq!(options.map(default), [1000, -1, 32]);
    }

    #[test]
    fn size_classes_are_the_allocators() {
        for bytes in (1..4096).chain([5000, 12_345, 65_536]) {
            // SAFETY: this only computes a size.
            let actual = unsafe { libmimalloc_sys::mi_good_size(bytes) };
            assert_eq!(super::block_bytes(bytes), actual, "{bytes} bytes");
        }
    }
}
