//! Calls across the border: Lua into Rust, Rust into Lua, and the hook that interrupts a script.

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_int, c_void};
use std::mem;

use mlua_sys as ffi;

use super::{Frame, Index, Registered, SOURCE_BYTES_MAX, TOP, Value};

const INSTRUCTIONS_PER_POLL: c_int = 10_000;
const OUT_OF_MEMORY: &str = "not enough memory (script-memory-limit or maxmemory)";

/// An error on its way to Lua.
#[derive(Debug)]
pub enum Fault {
    /// A string, after the position of the calling line.
    Message(Cow<'static, str>),
    Argument(Index, Cow<'static, str>),
    /// A table whose `err` field is this text after `ERR`.
    Reply(Cow<'static, str>),
    /// The value at the top of the stack.
    Thrown,
    OutOfMemory,
}

impl Fault {
    pub fn message(text: impl Into<Cow<'static, str>>) -> Self {
        Fault::Message(text.into())
    }

    pub fn argument(position: Index, text: impl Into<Cow<'static, str>>) -> Self {
        Fault::Argument(position, text.into())
    }

    pub fn reply(text: impl Into<Cow<'static, str>>) -> Self {
        Fault::Reply(text.into())
    }
}

/// How many values at the top of the stack are results.
pub type Returned = Result<Index, Fault>;
pub type Native = fn(&mut Frame) -> Returned;
/// Runs before one of Lua's own functions, and may refuse the call.
pub type Guard = fn(&mut Frame) -> Result<(), Fault>;

const RUST_FUNCTION: c_int = ffi::lua_upvalueindex(1);
const BOUND_VALUE: c_int = ffi::lua_upvalueindex(2);

/// Sets the hook, which coroutines inherit, and registers the error handler.
///
/// # Safety
/// `state` is a `Vm`'s new state.
pub(super) unsafe fn install(state: *mut ffi::lua_State) {
    // SAFETY: the caller's promise.
    let mut lua = unsafe { Frame::new(state) };
    lua.poll_every(INSTRUCTIONS_PER_POLL);
    lua.push_native(note_error_site).expect("the stack is empty");
    lua.register(Registered::ErrorHandler);
}

/// Runs Rust code on behalf of Lua, and raises its fault when nothing is left to drop.
///
/// # Safety
/// Lua has just called a C function or a hook with `state`. The caller owns nothing to drop.
#[inline]
unsafe fn serve(state: *mut ffi::lua_State, work: impl FnOnce(&mut Frame) -> Returned) -> c_int {
    // SAFETY: the caller's promise.
    let mut lua = unsafe { Frame::new(state) };
    lua.shared.heap.may_refuse.set(false);
    let results = work(&mut lua).map_err(|fault| lua.push_fault(fault));
    lua.shared.heap.may_refuse.set(true);
    match results {
        Ok(count) => {
            assert!((0..=lua.height()).contains(&count), "results are on the stack");
            count
        }
        // SAFETY: the error is at the top, and the frames jumped over own nothing.
        Err(()) => unsafe { ffi::lua_error(state) },
    }
}

unsafe extern "C-unwind" fn run_native(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: only `push_native` and `push_bound` make closures of this, over a `Native`.
    unsafe {
        serve(
            state,
            mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(state, RUST_FUNCTION)),
        )
    }
}

unsafe extern "C-unwind" fn run_guarded(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: only `guard` makes closures of this, over a `Guard` and a C function that has no
    // upvalues, which therefore can run in this call's place.
    unsafe {
        let guard = mem::transmute::<*mut c_void, Guard>(ffi::lua_touserdata(state, RUST_FUNCTION));
        serve(state, |lua| {
            guard(lua)?;
            lua.truncate(lua.argument_count);
            Ok(0)
        });
        ffi::lua_tocfunction(state, BOUND_VALUE).map_or(0, |guarded| guarded(state))
    }
}

unsafe extern "C-unwind" fn run_hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls this as a hook, from which errors may be raised.
    unsafe { serve(state, |lua| lua.poll().map(|()| 0)) };
}

fn note_error_site(lua: &mut Frame) -> Returned {
    let raiser = lua.activation(1).filter(|activation| !activation.is_native);
    let site = raiser.or_else(|| lua.activation(2)).map(|activation| activation.site);
    lua.shared.error_site.set(site);
    Ok(1)
}

/// `pcall`, except that an error reply is reduced to its text, as scripts for Redis expect.
pub fn protected_call(lua: &mut Frame) -> Returned {
    if lua.argument_count == 0 {
        return Err(Fault::argument(1, "value expected"));
    }
    // The call consumes the arguments, of which nothing is borrowed. A copy might not fit.
    let arguments = mem::take(&mut lua.argument_count) - 1;
    lua.push_bool(true)?;
    // SAFETY: there are at least two values.
    unsafe { ffi::lua_insert(lua.state, 1) };
    if lua.call_with_handler(arguments, ffi::LUA_MULTRET, 0).is_ok() {
        return Ok(lua.height());
    }
    lua.push_bool(false)?;
    if lua.get(2) != Value::Table || !matches!(lua.push_field(2, "err")?, Value::Text(_)) {
        lua.truncate(3);
        lua.push_copy(2)?;
    }
    Ok(2)
}

/// A function on the call stack.
struct Activation {
    is_native: bool,
    is_method: bool,
    name: String,
    /// `source:line`.
    site: Vec<u8>,
    /// What Lua puts before an error message: `source:line: `, shortened, or nothing.
    prefix: String,
}

impl Frame<'_> {
    pub fn push_native(&mut self, function: Native) -> Result<(), Fault> {
        self.push_nil()?;
        self.push_bound(function)
    }

    /// Replaces the value at the top with a function that can get it by `push_bound_value`.
    pub fn push_bound(&mut self, function: Native) -> Result<(), Fault> {
        self.close_over_top(run_native, function as *mut c_void)
    }

    /// Replaces the function of Lua's library at the top with one that asks `guard` first.
    pub fn guard(&mut self, guard: Guard) -> Result<(), Fault> {
        assert_eq!(self.get(TOP), Value::Function);
        self.reserve(1)?;
        // SAFETY: the top is a function, and there is room for an upvalue.
        assert!(unsafe {
            ffi::lua_iscfunction(self.state, TOP) != 0
                && ffi::lua_getupvalue(self.state, TOP, 1).is_null()
        });
        self.close_over_top(run_guarded, guard as *mut c_void)
    }

    fn close_over_top(
        &mut self,
        entry: ffi::lua_CFunction,
        function: *mut c_void,
    ) -> Result<(), Fault> {
        self.assert_removable(1);
        self.reserve(1)?;
        // SAFETY: there is room, and both upvalues are removable.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, function);
            ffi::lua_insert(self.state, -2);
            ffi::lua_pushcclosure(self.state, entry, 2);
        }
        Ok(())
    }

    /// For a native function only: pushes the value that it was bound to.
    pub fn push_bound_value(&self) -> Result<(), Fault> {
        // SAFETY: `push_with` makes room, and every native has this upvalue.
        self.push_with(|state| unsafe { ffi::lua_pushvalue(state, BOUND_VALUE) })
    }

    /// Compiles source text, never bytecode, and pushes it as a function.
    pub fn compile(&mut self, source: &[u8], name: &[u8]) -> Result<(), Fault> {
        if source.len() > SOURCE_BYTES_MAX {
            self.push_text(format!("source is longer than {SOURCE_BYTES_MAX} bytes"))?;
            return Err(Fault::Thrown);
        } else if source.first() == ffi::LUA_SIGNATURE.first() {
            self.push_text("precompiled code is not accepted")?;
            return Err(Fault::Thrown);
        }
        let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
        // The parser interns the name without anchoring it (CVE-2025-49844). This copy is the
        // same object, and keeps it from the collector.
        self.push_text(name)?;
        self.reserve(1)?;
        let name = CString::new(name).expect("cut at the first zero");
        let outcome = self.run_protected(|state| {
            // SAFETY: there is room for the result, and loading is protected.
            unsafe {
                ffi::luaL_loadbuffer(state, source.as_ptr().cast(), source.len(), name.as_ptr())
            }
        });
        self.replace(-2);
        outcome
    }

    /// Calls the function under `arguments` values, and leaves one result or the error.
    pub fn call(&mut self, arguments: Index) -> Result<(), Fault> {
        self.call_with_handler(arguments, 1, 0)
    }

    /// Calls the function at the top, and leaves all its results or the error.
    pub fn call_for_all_results(&mut self) -> Result<(), Fault> {
        self.call_with_handler(0, ffi::LUA_MULTRET, 0)
    }

    /// Like `call`, but an error leaves its position for `take_error_site`.
    pub fn call_traced(&mut self, arguments: Index) -> Result<(), Fault> {
        self.assert_removable(arguments + 1);
        let handler = self.height() - arguments;
        self.push_kept(Registered::ErrorHandler)?;
        // SAFETY: the values that shift are removable.
        unsafe { ffi::lua_insert(self.state, handler) };
        self.call_with_handler(arguments, 1, handler)
    }

    pub fn take_error_site(&self) -> Option<Vec<u8>> {
        self.shared.error_site.take()
    }

    fn call_with_handler(
        &mut self,
        arguments: Index,
        results: Index,
        handler: Index,
    ) -> Result<(), Fault> {
        self.assert_removable(arguments + 1);
        // SAFETY: the function and its arguments are there, and the call is protected.
        self.run_protected(|state| unsafe { ffi::lua_pcall(state, arguments, results, handler) })
    }

    fn run_protected(
        &mut self,
        run: impl FnOnce(*mut ffi::lua_State) -> c_int,
    ) -> Result<(), Fault> {
        self.shared.heap.may_refuse.set(true);
        let status = run(self.state);
        self.shared.heap.may_refuse.set(false);
        match status {
            ffi::LUA_OK => Ok(()),
            ffi::LUA_ERRMEM => {
                self.pop(1);
                self.without_limit(|lua| lua.push_text(OUT_OF_MEMORY))?;
                Err(Fault::Thrown)
            }
            _ => Err(Fault::Thrown),
        }
    }

    /// Asks the host whether the script may go on. Once it may not, every instruction fails.
    pub fn poll(&mut self) -> Result<(), Fault> {
        let known = self.shared.stop_reason.get();
        let reason = known.or_else(|| self.with_host(|_, host| host.stop_reason()));
        self.shared.stop_reason.set(reason);
        self.poll_every(if reason.is_some() { 1 } else { INSTRUCTIONS_PER_POLL });
        self.check_not_stopped()
    }

    #[inline]
    pub fn check_not_stopped(&self) -> Result<(), Fault> {
        self.shared.stop_reason.get().map_or(Ok(()), |reason| Err(Fault::reply(reason)))
    }

    fn poll_every(&self, instructions: c_int) {
        // SAFETY: the state is live; a hook may be changed at any time.
        unsafe {
            if ffi::lua_gethookcount(self.state) != instructions {
                ffi::lua_sethook(self.state, Some(run_hook), ffi::LUA_MASKCOUNT, instructions);
            }
        }
    }

    /// For the few bytes that it takes to report an error, even that memory has run out.
    pub fn without_limit<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let bytes_max = self.shared.heap.bytes_max.replace(usize::MAX);
        let result = work(self);
        self.shared.heap.bytes_max.set(bytes_max);
        result
    }

    /// Leaves the Lua value of `fault` at the top, dropping other values to make room.
    #[cold]
    pub fn push_fault(&mut self, fault: Fault) {
        let is_reply = matches!(fault, Fault::Reply(_));
        let prefix = || self.activation(1).map(|caller| caller.prefix).unwrap_or_default();
        let text = match fault {
            Fault::Thrown => return,
            Fault::OutOfMemory => OUT_OF_MEMORY.to_owned(),
            Fault::Reply(text) => format!("ERR {text}"),
            Fault::Message(text) => prefix() + &text,
            Fault::Argument(position, text) => {
                let callee = self.activation(0);
                let position =
                    position - Index::from(callee.as_ref().is_some_and(|it| it.is_method));
                let name = callee.map(|callee| callee.name).unwrap_or_default();
                format!("{}bad argument #{position} to '{name}' ({text})", prefix())
            }
        };
        self.truncate(self.argument_count);
        let pushed = self.without_limit(|lua| {
            if is_reply {
                lua.push_table(0)?;
                lua.push_text(text)?;
                return lua.set_field(-2, "err");
            }
            lua.push_text(text)
        });
        pushed.expect("a frame starts with room to spare");
    }

    fn activation(&self, level: c_int) -> Option<Activation> {
        // SAFETY: the record is plain data that Lua fills in. With these options it pushes
        // nothing, and sets each string to a C string or, for the name, to null.
        unsafe {
            let mut record: ffi::lua_Debug = mem::zeroed();
            if ffi::lua_getstack(self.state, level, &mut record) == 0 {
                return None;
            }
            ffi::lua_getinfo(self.state, c"nSl".as_ptr(), &mut record);
            let text = |start| CStr::from_ptr(start).to_string_lossy();
            let line = record.currentline;
            let prefix =
                (line > 0).then(|| format!("{}:{line}: ", text(record.short_src.as_ptr())));
            Some(Activation {
                is_native: text(record.what) == "C",
                is_method: text(record.namewhat) == "method",
                name: if record.name.is_null() { "?".into() } else { text(record.name).into() },
                site: format!("{:.256}:{line}", text(record.source)).into_bytes(),
                prefix: prefix.unwrap_or_default(),
            })
        }
    }
}
