//! Free blocks that are held, so that the allocator hands out others.

use std::ffi::c_void;
use std::ptr::null_mut;

use libmimalloc_sys::{mi_free, mi_malloc};

/// Invariant: a list of blocks from `mi_malloc`, each of which begins with the next one's address.
/// They take no memory that was not resident, so they are not counted as used.
pub struct Plugs(*mut c_void);

impl Default for Plugs {
    fn default() -> Self {
        Plugs(null_mut())
    }
}

impl Plugs {
    /// Holds the block that this thread would be given next for `bytes`, if its address is
    /// `unwanted`. Otherwise the next one comes, as a rule, from the same page.
    pub fn take_next_if(&mut self, bytes: usize, unwanted: impl FnOnce(usize) -> bool) -> bool {
        // SAFETY: a block is aligned to a word and holds at least one. It is either listed or freed.
        unsafe {
            let block = mi_malloc(bytes.max(size_of::<usize>()));
            if block.is_null() || !unwanted(block.addr()) {
                mi_free(block);
                return false;
            }
            block.cast::<*mut c_void>().write(self.0);
            self.0 = block;
        }
        true
    }

    /// Frees up to `count` of them. True once none is left.
    pub fn release(&mut self, count: usize) -> bool {
        for _ in 0..count {
            if self.0.is_null() {
                break;
            }
            // SAFETY: the invariant, and the block leaves the list before it is freed.
            unsafe {
                let next = self.0.cast::<*mut c_void>().read();
                mi_free(std::mem::replace(&mut self.0, next));
            }
        }
        self.0.is_null()
    }
}

impl Drop for Plugs {
    fn drop(&mut self) {
        self.release(usize::MAX);
    }
}
