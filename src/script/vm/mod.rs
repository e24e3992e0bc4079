//! A safe, thin layer over Lua's C API, as `mlua-sys` binds it.
//!
//! `mlua`'s own high-level API raises errors as userdata, where Redis scripts expect strings and
//! tables, and pays for a protected call on every allocation once memory is limited.
//!
//! Lua reports errors by `longjmp`, which must never cross a Rust frame that owns something. So
//! while Rust code runs, nothing can raise: the allocator does not refuse (see [`heap`]), tables
//! are accessed raw, scripts cannot create finalizers, and Lua code is entered only by a protected
//! call. A native function returns its [`Fault`], and [`native`] raises it once Rust is done.

mod arguments;
mod frame;
mod heap;
mod host;
mod native;
mod string_hash;

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::NonNull;

use mlua_sys as ffi;

pub use frame::{Frame, Handle, Index, Registered, SOURCE_BYTES_MAX, TOP, Value};
use heap::Heap;
pub use host::{Caller, Function, Functions, Host, error_text};
pub use native::{Fault, Guard, Native, Returned, protected_call};

/// Garbage below this size is left to the incremental collector.
const GARBAGE_BYTES_TOLERATED: usize = 16 << 20;
/// Lua's default for both the collector's pause and its step multiplier.
const COLLECTOR_PERCENT_DEFAULT: c_int = 200;

/// What native functions share. They find it through the allocator's user pointer.
#[derive(Default)]
struct Shared {
    heap: Heap,
    host: Cell<Option<NonNull<dyn Host>>>,
    /// Why the running code must stop. It stays set, so catching the error does not help.
    stop_reason: Cell<Option<&'static str>>,
    /// `source:line` of the last error that reached [`Frame::call_traced`].
    error_site: Cell<Option<Vec<u8>>>,
    collector_tuned: Cell<bool>,
    random_state: Cell<Option<u64>>,
}

/// One Lua interpreter.
pub struct Vm {
    state: NonNull<ffi::lua_State>,
    shared: NonNull<Shared>,
    bytes_after_collection: usize,
}

// SAFETY: Lua keeps no thread-local state, and both pointers are used only through `&mut Vm`
// or to read a counter. The host pointer is set only for the duration of `enter`.
unsafe impl Send for Vm {}

impl Vm {
    /// Within this, no table or string gets near the limits of Lua's own `int` arithmetic.
    pub const MEMORY_BYTES_CEILING: usize = 2 << 30;

    /// An interpreter with the stock base, table, string and math libraries, not yet sandboxed.
    pub fn new() -> Self {
        let shared = NonNull::from(Box::leak(Box::<Shared>::default()));
        // SAFETY: `shared` outlives the state (see `drop`). Opening a library can fail only for
        // lack of memory, and the allocator is not refusing.
        let state = unsafe {
            let state = ffi::lua_newstate(heap::reallocate, shared.as_ptr().cast());
            for open in
                [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math]
            {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            native::install(state);
            NonNull::new(state).expect("the allocator did not refuse")
        };
        Vm { state, shared, bytes_after_collection: 0 }
    }

    fn shared(&self) -> &Shared {
        // SAFETY: it is freed only in `drop`, and never borrowed mutably.
        unsafe { self.shared.as_ref() }
    }

    pub fn memory_bytes(&self) -> usize {
        self.shared().heap.used_bytes.get()
    }

    /// Works on an empty stack with no memory limit. Lua code must not be run from here.
    pub fn manage<T>(&mut self, work: impl FnOnce(&mut Frame) -> T) -> T {
        self.manage_within(usize::MAX, work)
    }

    /// Works on an empty stack, with `host` serving the native functions.
    pub fn enter<T>(
        &mut self,
        host: &mut dyn Host,
        memory_bytes_max: usize,
        work: impl FnOnce(&mut Frame) -> T,
    ) -> T {
        // SAFETY: only the lifetime changes, and the pointer is withdrawn before the borrow ends.
        let host: NonNull<dyn Host + 'static> = unsafe { std::mem::transmute(NonNull::from(host)) };
        self.shared().host.set(Some(host));
        let result = self.manage_within(memory_bytes_max.min(Self::MEMORY_BYTES_CEILING), work);
        self.shared().host.set(None);
        self.shared().stop_reason.set(None);
        result
    }

    /// Like `manage`, with a memory limit.
    pub fn manage_within<T>(
        &mut self,
        memory_bytes_max: usize,
        work: impl FnOnce(&mut Frame) -> T,
    ) -> T {
        self.shared().heap.bytes_max.set(memory_bytes_max);
        // SAFETY: the state is idle, and `&mut self` keeps it ours.
        let mut frame = unsafe { Frame::new(self.state.as_ptr()) };
        let result = work(&mut frame);
        frame.truncate(0);
        self.tidy_heap();
        result
    }

    /// Undoes what a script did to the collector, and frees its garbage if there is much of it.
    fn tidy_heap(&mut self) {
        if self.shared().collector_tuned.take() {
            self.control_collector(ffi::LUA_GCSETPAUSE, COLLECTOR_PERCENT_DEFAULT);
            self.control_collector(ffi::LUA_GCSETSTEPMUL, COLLECTOR_PERCENT_DEFAULT);
            self.control_collector(ffi::LUA_GCRESTART, 0);
        }
        let bytes_tolerated = 2 * self.bytes_after_collection + GARBAGE_BYTES_TOLERATED;
        if self.shared().heap.ran_out.take() || self.memory_bytes() > bytes_tolerated {
            self.collect_garbage();
        }
    }

    pub fn collect_garbage(&mut self) {
        self.control_collector(ffi::LUA_GCCOLLECT, 0);
        self.bytes_after_collection = self.memory_bytes();
    }

    fn control_collector(&mut self, action: c_int, value: c_int) {
        // SAFETY: the state is idle; with no finalizers and no refusals, collecting cannot raise.
        unsafe { ffi::lua_gc(self.state.as_ptr(), action, value) };
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // Lua must not be closed in the middle of a collection (CVE-2024-46981).
        self.collect_garbage();
        // SAFETY: both came from `new`, and the state is closed before its allocator's data goes.
        unsafe {
            ffi::lua_close(self.state.as_ptr());
            drop(Box::from_raw(self.shared.as_ptr()));
        }
    }
}
