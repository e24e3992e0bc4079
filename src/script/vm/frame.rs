//! The part of Lua's stack that one native function, or the server, works on.

use std::cell::Cell;
use std::ffi::c_int;
use std::{ptr, slice};

use mlua_sys as ffi;

use super::{Fault, Host, Shared};

/// A position on the stack: from 1 at the bottom, or from -1 at the top.
pub type Index = c_int;
pub const TOP: Index = -1;

/// The longest source text. It also keeps the lexer's `int` counters far from overflow.
pub const SOURCE_BYTES_MAX: usize = 64 << 20;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Value<'a> {
    Nil,
    Bool(bool),
    Number(f64),
    Text(&'a [u8]),
    Table,
    Function,
    /// `cjson.null`, the only userdata that scripts can reach.
    Null,
    Thread,
}

impl Value<'_> {
    pub fn type_name(self) -> &'static str {
        match self {
            Value::Nil => "nil",
            Value::Bool(_) => "boolean",
            Value::Number(_) => "number",
            Value::Text(_) => "string",
            Value::Table => "table",
            Value::Function => "function",
            Value::Null => "userdata",
            Value::Thread => "thread",
        }
    }
}

/// A value kept alive in the registry until it is released.
#[derive(Clone, Copy)]
pub struct Handle(c_int);

/// Values with a fixed place in the registry. Handles are positive, so these are negative.
#[derive(Clone, Copy)]
pub enum Registered {
    ErrorHandler = -1,
    /// Maps each read-only table to the table that holds its contents.
    SealedContents = -2,
    /// The contents of `_G` while a script or function runs.
    Globals = -3,
    /// The contents of `_G` while a library registers its functions.
    LoadingGlobals = -4,
    JsonSettings = -5,
}

impl From<Registered> for Handle {
    fn from(place: Registered) -> Self {
        Handle(place as c_int)
    }
}

/// The arguments at the bottom cannot be removed, so their strings live for `'call`. Any other
/// string is borrowed from the frame, and whatever removes values takes `&mut self`.
pub struct Frame<'call> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) shared: &'call Shared,
    pub(super) argument_count: Index,
    /// The stack is known to have room up to this height.
    pub(super) capacity: Cell<Index>,
}

impl<'call> Frame<'call> {
    /// # Safety
    /// `state` belongs to a [`super::Vm`], is idle or has just entered a C function or a hook, and
    /// is used only through this frame for `'call`.
    #[inline]
    pub(super) unsafe fn new(state: *mut ffi::lua_State) -> Self {
        let mut shared = ptr::null_mut();
        // SAFETY: a `Vm` gives its allocator a `Shared` that outlives the state.
        let (shared, argument_count) = unsafe {
            ffi::lua_getallocf(state, &mut shared);
            (&*shared.cast::<Shared>(), ffi::lua_gettop(state))
        };
        Frame {
            state,
            shared,
            argument_count,
            capacity: Cell::new(argument_count + ffi::LUA_MINSTACK),
        }
    }

    #[inline]
    pub fn height(&self) -> Index {
        // SAFETY: the state is live.
        unsafe { ffi::lua_gettop(self.state) }
    }

    #[inline]
    fn absolute(&self, index: Index) -> Index {
        let height = self.height();
        let absolute = if index < 0 { height + 1 + index } else { index };
        assert!((1..=height).contains(&absolute), "no value at {index}");
        absolute
    }

    #[inline]
    fn table(&self, index: Index) -> Index {
        let index = self.absolute(index);
        // SAFETY: the index is valid.
        assert_eq!(unsafe { ffi::lua_type(self.state, index) }, ffi::LUA_TTABLE);
        index
    }

    #[inline]
    pub(super) fn assert_removable(&self, count: Index) {
        assert!(count >= 0 && self.height() - count >= self.argument_count, "arguments stay");
    }

    /// Makes room for `count` more values. A frame holds about 8000.
    #[inline]
    pub fn reserve(&self, count: Index) -> Result<(), Fault> {
        let needed = self.height().saturating_add(count);
        if needed > self.capacity.get() {
            // SAFETY: the state is live, and this reports failure instead of raising.
            if unsafe { ffi::lua_checkstack(self.state, count) } == 0 {
                return Err(Fault::message("stack overflow"));
            }
            self.capacity.set(needed);
        }
        Ok(())
    }

    /// Checks that `bytes` more, in Lua or in a buffer beside it, would fit the memory limit.
    #[inline]
    pub fn admit(&self, bytes: usize) -> Result<(), Fault> {
        self.shared.heap.admit(bytes)
    }

    /// # Safety
    /// `index` is valid, and the value there stays on the stack for `'value`.
    #[inline]
    pub(super) unsafe fn read<'value>(&self, index: Index) -> Value<'value> {
        // SAFETY: the caller's promise; a string neither moves nor changes while it is reachable.
        unsafe {
            match ffi::lua_type(self.state, index) {
                ffi::LUA_TSTRING => {
                    let mut len = 0;
                    let start = ffi::lua_tolstring(self.state, index, &mut len);
                    Value::Text(slice::from_raw_parts(start.cast(), len))
                }
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(self.state, index)),
                ffi::LUA_TBOOLEAN => Value::Bool(ffi::lua_toboolean(self.state, index) != 0),
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TTHREAD => Value::Thread,
                ffi::LUA_TLIGHTUSERDATA | ffi::LUA_TUSERDATA => Value::Null,
                _ => Value::Nil,
            }
        }
    }

    #[inline]
    pub fn get(&self, index: Index) -> Value<'_> {
        // SAFETY: the index is checked, and nothing is removed while `self` is borrowed.
        unsafe { self.read(self.absolute(index)) }
    }

    /// The string at `index`. A number there becomes a string first, as Lua coerces it.
    pub fn text(&self, index: Index) -> Option<&[u8]> {
        // SAFETY: the index is checked; only a number is replaced, and nothing borrows from one.
        unsafe { ffi::lua_tolstring(self.state, self.absolute(index), ptr::null_mut()) };
        match self.get(index) {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    /// The number at `index`, or the one that the string there spells.
    pub fn number(&self, index: Index) -> Option<f64> {
        let index = self.absolute(index);
        // SAFETY: the index is valid.
        unsafe {
            (ffi::lua_isnumber(self.state, index) != 0)
                .then(|| ffi::lua_tonumber(self.state, index))
        }
    }

    /// Runs `push`, which must push exactly one value and raise nothing.
    #[inline]
    pub(super) fn push_with(&self, push: impl FnOnce(*mut ffi::lua_State)) -> Result<(), Fault> {
        self.reserve(1)?;
        push(self.state);
        Ok(())
    }

    #[inline]
    pub fn push_nil(&self) -> Result<(), Fault> {
        // SAFETY: `push_with` makes room.
        self.push_with(|state| unsafe { ffi::lua_pushnil(state) })
    }

    pub fn push_null(&self) -> Result<(), Fault> {
        // SAFETY: `push_with` makes room.
        self.push_with(|state| unsafe { ffi::lua_pushlightuserdata(state, ptr::null_mut()) })
    }

    #[inline]
    pub fn push_bool(&self, value: bool) -> Result<(), Fault> {
        // SAFETY: `push_with` makes room.
        self.push_with(|state| unsafe { ffi::lua_pushboolean(state, value.into()) })
    }

    #[inline]
    pub fn push_number(&self, value: impl Into<f64>) -> Result<(), Fault> {
        // SAFETY: `push_with` makes room.
        self.push_with(|state| unsafe { ffi::lua_pushnumber(state, value.into()) })
    }

    #[inline]
    pub fn push_text(&self, text: impl AsRef<[u8]>) -> Result<(), Fault> {
        let text = text.as_ref();
        self.admit(text.len())?;
        // SAFETY: `push_with` makes room, and Lua copies the bytes.
        self.push_with(|state| unsafe {
            ffi::lua_pushlstring_(state, text.as_ptr().cast(), text.len())
        })
    }

    /// Pushes an empty table with room for `items` array items.
    #[inline]
    pub fn push_table(&self, items: usize) -> Result<(), Fault> {
        const BYTES_PER_ITEM: usize = 16;
        self.admit(items.saturating_mul(BYTES_PER_ITEM))?;
        let items = c_int::try_from(items).map_err(|_| Fault::OutOfMemory)?;
        // SAFETY: `push_with` makes room.
        self.push_with(|state| unsafe { ffi::lua_createtable(state, items, 0) })
    }

    #[inline]
    pub fn push_copy(&self, index: Index) -> Result<(), Fault> {
        let index = self.absolute(index);
        // SAFETY: `push_with` makes room, and the index is valid.
        self.push_with(|state| unsafe { ffi::lua_pushvalue(state, index) })
    }

    /// Pushes the table that newly compiled code takes its globals from.
    pub fn push_environment(&self) -> Result<(), Fault> {
        // SAFETY: `push_with` makes room.
        self.push_with(|state| unsafe { ffi::lua_pushvalue(state, ffi::LUA_GLOBALSINDEX) })
    }

    /// Pops a table and makes it the environment.
    pub fn set_environment(&mut self) {
        self.table(TOP);
        self.assert_removable(1);
        // SAFETY: the top is a removable table.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) }
    }

    #[inline]
    pub fn pop(&mut self, count: Index) {
        self.assert_removable(count);
        // SAFETY: that many values are there.
        unsafe { ffi::lua_pop(self.state, count) }
    }

    #[inline]
    pub fn truncate(&mut self, height: Index) {
        self.pop(self.height() - height);
    }

    /// Pops a value and puts it in place of the one at `index`, which is not a string argument.
    pub fn replace(&mut self, index: Index) {
        let index = self.absolute(index);
        assert!(index > self.argument_count || !matches!(self.get(index), Value::Text(_)));
        self.assert_removable(1);
        // SAFETY: the index is valid, and no borrowed string is dropped.
        unsafe { ffi::lua_replace(self.state, index) }
    }

    /// Replaces the key at the top with its value in `table`.
    #[inline]
    pub fn look_up(&mut self, table: Index) {
        let table = self.table(table);
        self.assert_removable(1);
        // SAFETY: a table and a removable key.
        unsafe { ffi::lua_rawget_(self.state, table) }
    }

    /// Pushes `table[name]` and returns it.
    pub fn push_field(&mut self, table: Index, name: &str) -> Result<Value<'_>, Fault> {
        let table = self.absolute(table);
        self.push_text(name)?;
        self.look_up(table);
        Ok(self.get(TOP))
    }

    /// Pushes `table[position]` and returns it.
    #[inline]
    pub fn push_item(&mut self, table: Index, position: i32) -> Result<Value<'_>, Fault> {
        let table = self.table(table);
        if position > 0 {
            // SAFETY: `push_with` makes room, and the index is a table's.
            self.push_with(|state| unsafe { ffi::lua_rawgeti_(state, table, position) })?;
        } else {
            // Lua's integer path computes `position - 1`, which can overflow.
            self.push_number(position)?;
            self.look_up(table);
        }
        Ok(self.get(TOP))
    }

    /// Pops a value, then a key, and stores them in `table`.
    #[inline]
    pub fn set_entry(&mut self, table: Index) -> Result<(), Fault> {
        let table = self.table(table);
        self.assert_removable(2);
        match self.get(-2) {
            Value::Nil => return Err(Fault::message("table index is nil")),
            Value::Number(key) if key.is_nan() => return Err(Fault::message("table index is NaN")),
            _ => {}
        }
        // SAFETY: a table and a valid key. The memory limit comes before Lua's own table limit.
        unsafe { ffi::lua_rawset(self.state, table) };
        self.admit(0)
    }

    /// Pops a value into `table[name]`.
    pub fn set_field(&mut self, table: Index, name: &str) -> Result<(), Fault> {
        let table = self.absolute(table);
        self.assert_removable(1);
        self.push_text(name)?;
        // SAFETY: two removable values swap places.
        unsafe { ffi::lua_insert(self.state, -2) };
        self.set_entry(table)
    }

    /// Pops a value into `table[position]`, where `position` is positive.
    #[inline]
    pub fn set_item(&mut self, table: Index, position: i32) -> Result<(), Fault> {
        let table = self.table(table);
        self.assert_removable(1);
        // SAFETY: a table and a removable value.
        unsafe { ffi::lua_rawseti_(self.state, table, position) };
        self.admit(0)
    }

    /// Lua's `#table`.
    pub fn length(&self, table: Index) -> usize {
        // SAFETY: the index is a table's.
        unsafe { ffi::lua_objlen(self.state, self.table(table)) }
    }

    /// Calls `visit` with each key at -2 and its value at -1, for as long as it returns true, and
    /// tells whether it always did. `visit` must leave the key, and the table's keys, as they are.
    pub fn all_entries(
        &mut self,
        table: Index,
        mut visit: impl FnMut(&mut Self) -> Result<bool, Fault>,
    ) -> Result<bool, Fault> {
        let (table, height) = (self.table(table), self.height());
        self.reserve(2)?;
        self.push_nil()?;
        // SAFETY: there is room for a key and a value, and the key is the one Lua gave last.
        while unsafe { ffi::lua_next(self.state, table) } != 0 {
            if !visit(self)? {
                self.truncate(height);
                return Ok(false);
            }
            self.truncate(height + 1);
        }
        Ok(true)
    }

    pub fn for_each_entry(
        &mut self,
        table: Index,
        mut visit: impl FnMut(&mut Self) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.all_entries(table, |lua| visit(lua).map(|()| true)).map(drop)
    }

    pub fn count_entries(&mut self, table: Index) -> Result<usize, Fault> {
        let mut count = 0;
        self.for_each_entry(table, |_| {
            count += 1;
            Ok(())
        })?;
        Ok(count)
    }

    /// Pushes the metatable of the value at `index`, if it has one.
    #[inline]
    pub fn push_metatable(&self, index: Index) -> Result<bool, Fault> {
        self.reserve(1)?;
        // SAFETY: there is room, and the index is valid.
        Ok(unsafe { ffi::lua_getmetatable(self.state, self.absolute(index)) } != 0)
    }

    /// Pops a table and makes it the metatable of `table`.
    pub fn set_metatable(&mut self, table: Index) {
        self.table(TOP);
        self.assert_removable(1);
        // SAFETY: both are tables.
        unsafe { ffi::lua_setmetatable(self.state, self.table(table)) };
    }

    /// Pops a value and keeps it alive.
    pub fn keep(&mut self) -> Result<Handle, Fault> {
        self.assert_removable(1);
        self.reserve(2)?;
        // SAFETY: a removable value, and room for the registry's bookkeeping.
        Ok(Handle(unsafe { ffi::luaL_ref(self.state, ffi::LUA_REGISTRYINDEX) }))
    }

    pub fn release(&mut self, handle: Handle) {
        self.reserve(2).expect("handles are released from a shallow stack");
        // SAFETY: there is room for the registry's bookkeeping.
        unsafe { ffi::luaL_unref(self.state, ffi::LUA_REGISTRYINDEX, handle.0) }
    }

    /// Pops a value into its fixed place.
    pub fn register(&mut self, place: Registered) {
        self.assert_removable(1);
        // SAFETY: a removable value.
        unsafe { ffi::lua_rawseti_(self.state, ffi::LUA_REGISTRYINDEX, place as c_int) }
    }

    #[inline]
    pub fn push_kept(&self, handle: impl Into<Handle>) -> Result<(), Fault> {
        // SAFETY: `push_with` makes room.
        self.push_with(|state| unsafe {
            ffi::lua_rawgeti_(state, ffi::LUA_REGISTRYINDEX, handle.into().0)
        })
    }

    /// Lends out the host. Only code run under [`super::Vm::enter`] may ask, and not from `work`.
    #[inline]
    pub fn with_host<T>(&mut self, work: impl FnOnce(&mut Self, &mut dyn Host) -> T) -> T {
        let mut host = self.shared.host.take().expect("Lua code runs with a host");
        // SAFETY: `enter` keeps the host borrowed, and taking the pointer makes this its only user.
        let result = work(self, unsafe { host.as_mut() });
        self.shared.host.set(Some(host));
        result
    }

    /// Has the collector's settings restored when the script ends.
    pub fn note_collector_tuned(&self) {
        self.shared.collector_tuned.set(true);
    }

    pub fn random_state(&self) -> &Cell<Option<u64>> {
        &self.shared.random_state
    }
}
