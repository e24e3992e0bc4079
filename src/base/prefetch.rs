//! Hints that start loading memory before it is needed.

use std::ptr;

const LINE_BYTES: usize = 64;

/// A few cache lines from an address, which may have been freed since.
#[derive(Clone, Copy)]
pub struct Lines {
    start: *const u8,
    count: usize,
}

impl Lines {
    pub const NONE: Lines = Lines { start: ptr::null(), count: 0 };

    /// The line at `address` and the next.
    #[inline]
    pub fn at<T>(address: *const T) -> Self {
        Lines { start: address.cast(), count: 2 }
    }

    /// All the lines of `value`, which is not read.
    #[inline]
    pub fn of<T: ?Sized>(value: &T) -> Self {
        Lines::spanning(ptr::from_ref(value).cast(), size_of_val(value))
    }

    #[inline]
    pub fn spanning(start: *const u8, bytes: usize) -> Self {
        Lines { start, count: (start.addr() % LINE_BYTES + bytes).div_ceil(LINE_BYTES) }
    }

    #[inline]
    pub fn at_most(self, count: usize) -> Self {
        Lines { count: self.count.min(count), ..self }
    }

    #[inline]
    fn addresses(self) -> impl Iterator<Item = *const u8> {
        (0..self.count).map(move |line| self.start.wrapping_add(line * LINE_BYTES))
    }

    #[inline]
    pub fn prefetch(self) {
        self.addresses().for_each(arch::prefetch);
    }

    /// Also takes the lines away from other cores, which a store would otherwise wait for.
    #[inline]
    pub fn prefetch_for_writing(self) {
        self.addresses().for_each(arch::prefetch_for_writing);
    }
}

/// Collects lines and fetches them together, when it is full and when it is dropped.
///
/// A prefetch that misses the TLB holds up the next locked instruction or mispredicted branch, so
/// misses overlap only if none of those comes between them.
pub struct Burst {
    lines: [Lines; Self::LEN_MAX],
    len: usize,
}

impl Burst {
    const LEN_MAX: usize = 64;

    #[inline]
    pub fn new() -> Self {
        Burst { lines: [Lines::NONE; Self::LEN_MAX], len: 0 }
    }

    #[inline]
    pub fn add(&mut self, lines: Lines) {
        self.lines[self.len] = lines;
        self.len += 1;
        if self.len == Self::LEN_MAX {
            self.fetch();
        }
    }

    fn fetch(&mut self) {
        self.lines[..std::mem::take(&mut self.len)].iter().for_each(|lines| lines.prefetch());
    }
}

impl Drop for Burst {
    #[inline]
    fn drop(&mut self) {
        self.fetch();
    }
}

#[cfg(target_arch = "x86_64")]
mod arch {
    use std::arch::asm;
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

    #[inline]
    pub fn prefetch(address: *const u8) {
        // SAFETY: a prefetch is a hint that never faults, whatever the address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
    }

    #[inline]
    pub fn prefetch_for_writing(address: *const u8) {
        // SAFETY: as above. Processors that lack this hint run it as a no-op.
        unsafe {
            asm!("prefetchw [{}]", in(reg) address, options(readonly, nostack, preserves_flags))
        }
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod arch {
    pub fn prefetch(_address: *const u8) {}

    pub fn prefetch_for_writing(_address: *const u8) {}
}
