//! The interpreter's allocator, which enforces the memory limit.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

use super::{Fault, Shared};

/// Lua stores nothing wider than a double or a pointer.
const ALIGNMENT: usize = 8;

#[derive(Default)]
pub struct Heap {
    pub used_bytes: Cell<usize>,
    pub bytes_max: Cell<usize>,
    /// True while Lua code runs. A refusal is a `longjmp`, so Rust code asks `admit` instead.
    pub may_refuse: Cell<bool>,
    pub ran_out: Cell<bool>,
}

impl Heap {
    /// Checks that `bytes` more would stay within the limit.
    #[inline]
    pub fn admit(&self, bytes: usize) -> Result<(), Fault> {
        if self.used_bytes.get().saturating_add(bytes) > self.bytes_max.get() {
            self.ran_out.set(true);
            return Err(Fault::OutOfMemory);
        }
        Ok(())
    }
}

/// Lua's `lua_Alloc`: allocates, resizes and frees.
///
/// # Safety
/// `shared` points to a live [`Shared`]. `block` is null, or came from here with `old_bytes`.
pub unsafe extern "C" fn reallocate(
    shared: *mut c_void,
    block: *mut c_void,
    old_bytes: usize,
    new_bytes: usize,
) -> *mut c_void {
    // SAFETY: the caller's promise.
    let heap = unsafe { &(*shared.cast::<Shared>()).heap };
    if new_bytes > old_bytes && heap.may_refuse.get() && heap.admit(new_bytes - old_bytes).is_err()
    {
        return ptr::null_mut();
    }
    heap.used_bytes.set(heap.used_bytes.get() - old_bytes + new_bytes);
    let layout = |bytes| Layout::from_size_align(bytes, ALIGNMENT).expect("the size was admitted");
    // SAFETY: `block` has the layout of `old_bytes`, and no size passed on is zero.
    let resized = unsafe {
        match (block.is_null(), new_bytes) {
            (true, 0) => return ptr::null_mut(),
            (false, 0) => {
                alloc::dealloc(block.cast(), layout(old_bytes));
                return ptr::null_mut();
            }
            (true, _) => alloc::alloc(layout(new_bytes)),
            (false, _) => alloc::realloc(block.cast(), layout(old_bytes), new_bytes),
        }
    };
    if resized.is_null() {
        alloc::handle_alloc_error(layout(new_bytes));
    }
    resized.cast()
}
