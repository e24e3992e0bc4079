//! A key, its expiry time and its value in one allocation, behind one tagged pointer.
//!
//! ```text
//! pointer:    tag (16 bits) | address (48 bits, 8-aligned; bit 0: a snapshot still needs it)
//! allocation: meta (4 bytes) | lengths (4) | expiry (8, if it has room) | key | value
//! lengths:    the key's (15 bits) | the value's (17). A longer key follows its length (4 bytes)
//! value:      a string's bytes, a compact collection's bytes, or padding and a Value
//! ```
//!
//! Bytes that just fill one of the allocator's sizes, as 4,096 do, would be pushed into the next by
//! the key. They are *detached* into a block of their own, and the value is its address.

use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::slice;

use crate::base::memory::block_bytes;
use crate::base::relocation::{Movable, Mover};
use crate::types::{Collection, Form, Home, Rope, Text, Value, ValueRef, text::CHUNK_BYTES};

/// Longer strings are ropes, which a snapshot shares instead of encoding them under the lock.
pub const FLAT_BYTES_MAX: usize = CHUNK_BYTES;

/// A value this long always has room for an expiry time, so that getting one never copies it.
const EXPIRY_ROOM_BYTES_MIN: usize = 1024;

/// Detaching costs a cache miss, so it has to save this much, which shorter values cannot.
const DETACHING_GAIN_BYTES_MIN: usize = 48;
const DETACHED_BYTES_MIN: usize = 256;
/// A value this long is detached in any case, so that RENAME does not copy it.
const ALWAYS_DETACHED_BYTES_MIN: usize = 8192;

const HEADER_BYTES: usize = 8;
const VALUE_LEN_BITS: u32 = 17;
/// Stands for this length and any greater one.
const LONG_KEY_LEN: u32 = u32::MAX >> VALUE_LEN_BITS;

const ALIGN: usize = 8;
const TAG_SHIFT: u32 = 48;
const PENDING: usize = 1;
const ADDRESS: usize = (1 << TAG_SHIFT) - ALIGN;

const HAS_EXPIRY: u32 = 1;
const HAS_OBJECT: u32 = 2;
const HAS_FIELD_EXPIRY: u32 = 4;
const HAS_EXPIRY_ROOM: u32 = 8;
/// Three bits with the [`Form`] of a compact collection, or zero.
const FORM_SHIFT: u32 = 4;
const FORM: u32 = 7 << FORM_SHIFT;
const IS_DETACHED: u32 = 128;
const USAGE_SHIFT: u32 = 8;

const _: () = assert!(align_of::<Value>() <= ALIGN && usize::BITS == 64);
const _: () = assert!(size_of::<Value>() < DETACHED_BYTES_MIN);
const _: () = assert!(FLAT_BYTES_MAX < 1 << VALUE_LEN_BITS);

#[derive(Clone, Copy)]
struct Header {
    /// Flags in the low byte; the eviction policy's 24 bits above them.
    meta: u32,
    key_len: u32,
    value_len: u32,
}

impl Header {
    /// # Safety
    /// `base` is an entry's allocation.
    #[inline]
    unsafe fn read(base: *const u8) -> Header {
        // SAFETY: every allocation starts with two aligned words, and has what they announce.
        unsafe {
            let [meta, lengths] = base.cast::<[u32; 2]>().read();
            let (key_len, value_len) = (lengths >> VALUE_LEN_BITS, lengths % (1 << VALUE_LEN_BITS));
            let mut header = Header { meta, key_len, value_len };
            if key_len == LONG_KEY_LEN {
                std::hint::cold_path();
                header.key_len = base.add(header.expiry_end()).cast::<u32>().read();
            }
            header
        }
    }

    /// # Safety
    /// `base` is an allocation of this header's layout.
    #[inline]
    unsafe fn write(self, base: *mut u8) {
        assert!(self.value_len as usize <= FLAT_BYTES_MAX);
        let lengths = (self.key_len.min(LONG_KEY_LEN) << VALUE_LEN_BITS) | self.value_len;
        // SAFETY: the layout has aligned room for both.
        unsafe {
            base.cast::<[u32; 2]>().write([self.meta, lengths]);
            if self.key_len >= LONG_KEY_LEN {
                base.add(self.expiry_end()).cast::<u32>().write(self.key_len);
            }
        }
    }

    #[inline]
    fn expiry_end(self) -> usize {
        HEADER_BYTES + if self.meta & HAS_EXPIRY_ROOM != 0 { size_of::<i64>() } else { 0 }
    }

    #[inline]
    fn key_offset(self) -> usize {
        self.expiry_end() + if self.key_len >= LONG_KEY_LEN { size_of::<u32>() } else { 0 }
    }

    #[inline]
    fn value_offset(self) -> usize {
        let key_end = self.key_offset() + self.key_len as usize;
        if self.meta & HAS_OBJECT != 0 { key_end.next_multiple_of(ALIGN) } else { key_end }
    }

    #[inline]
    fn form(self) -> Option<Form> {
        Form::from_number((self.meta & FORM) >> FORM_SHIFT)
    }

    /// The allocator's whole block, so that a value changes its length in place within it.
    #[inline]
    fn layout(self) -> Layout {
        let len = if self.is_detached() { size_of::<*mut u8>() } else { self.value_len as usize };
        whole_block(self.value_offset() + len)
    }

    #[inline]
    fn is_detached(self) -> bool {
        self.meta & IS_DETACHED != 0
    }

    #[inline]
    fn detached_layout(self) -> Option<Layout> {
        self.is_detached().then(|| whole_block(self.value_len as usize))
    }

    #[inline]
    fn heap_bytes(self) -> usize {
        self.layout().size() + self.detached_layout().map_or(0, |layout| layout.size())
    }

    /// The same, with the value detached if that is worthwhile. A `Value` is too small for it.
    #[inline]
    fn fitted(self) -> Header {
        let whole = Header { meta: self.meta & !IS_DETACHED, ..self };
        let parted = Header { meta: self.meta | IS_DETACHED, ..self };
        let len = self.value_len as usize;
        let saves = || parted.heap_bytes() + DETACHING_GAIN_BYTES_MIN <= whole.heap_bytes();
        let is_worthwhile =
            len >= DETACHED_BYTES_MIN && (len >= ALWAYS_DETACHED_BYTES_MIN || saves());
        if is_worthwhile { parted } else { whole }
    }
}

#[inline]
fn key_len(key: &[u8]) -> u32 {
    key.len().try_into().expect("the protocol and the loader bound key lengths")
}

#[inline]
fn whole_block(bytes: usize) -> Layout {
    Layout::from_size_align(block_bytes(bytes), ALIGN).expect("two 32-bit lengths fit")
}

/// # Safety
/// `layout` is not empty.
#[inline]
unsafe fn allocate(layout: Layout) -> NonNull<u8> {
    // SAFETY: the caller's contract.
    let block = NonNull::new(unsafe { alloc::alloc(layout) });
    let block = block.unwrap_or_else(|| alloc::handle_alloc_error(layout));
    assert!(block.addr().get() & !ADDRESS == 0, "the allocator returned a wide address");
    block
}

/// Invariant: the address is a live allocation of `header.layout()` that this entry alone owns,
/// with every part that the header announces initialised. So is a detached value's, of its layout.
pub struct Entry(NonNull<u8>);

// SAFETY: an entry owns bytes and a `Value`, as a `Box` of them would.
unsafe impl Send for Entry where Value: Send {}
// SAFETY: nothing is written through a shared reference.
unsafe impl Sync for Entry where Value: Sync {}

impl Entry {
    #[inline]
    pub fn text(key: &[u8], text: &[u8], expiry_ms: Option<i64>) -> Self {
        if text.len() > FLAT_BYTES_MAX {
            return Entry::object(key, Value::Text(Rope::from(text)), expiry_ms);
        }
        Entry::plain(None, key, text, expiry_ms)
    }

    /// A collection with no elements, and no expiry time.
    #[inline]
    pub(super) fn empty<T: Collection>(key: &[u8]) -> Self {
        match T::FORM {
            Some(form) => Entry::plain(Some(form), key, form.empty(), None),
            None => Entry::object(key, T::empty(), None),
        }
    }

    #[inline]
    fn plain(form: Option<Form>, key: &[u8], bytes: &[u8], expiry_ms: Option<i64>) -> Self {
        let meta = form.map_or(0, |form| (form as u32) << FORM_SHIFT);
        // SAFETY: that many bytes are there, and without HAS_OBJECT they are plain data.
        unsafe { Entry::assemble(meta, key, expiry_ms, bytes.as_ptr(), bytes.len(), bytes.len()) }
    }

    pub fn new(key: &[u8], value: Value, expiry_ms: Option<i64>) -> Self {
        Entry::holding(key, value.compacted(false).unwrap_or(value), expiry_ms)
    }

    /// Keeps the value in the form that it has.
    fn holding(key: &[u8], value: Value, expiry_ms: Option<i64>) -> Self {
        match &value {
            Value::Compact(form, bytes) => Entry::plain(Some(*form), key, bytes, expiry_ms),
            Value::Text(rope) if rope.len() <= FLAT_BYTES_MAX => {
                Entry::text(key, &Text::Chunked(rope).contiguous(), expiry_ms)
            }
            _ => Entry::object(key, value, expiry_ms),
        }
    }

    fn object(key: &[u8], value: Value, expiry_ms: Option<i64>) -> Self {
        let value = ManuallyDrop::new(value);
        let (bytes, len) = ((&raw const value).cast(), size_of::<Value>());
        // SAFETY: the bytes are a `Value` that is never used or dropped here again.
        let mut entry = unsafe { Entry::assemble(HAS_OBJECT, key, expiry_ms, bytes, len, len) };
        entry.note_field_expiry();
        entry
    }

    /// # Safety
    /// `value` points to `copied_len` bytes. With HAS_OBJECT they are a `Value`, which is moved.
    /// The caller initialises the rest of `value_len`, which is no less.
    #[inline]
    unsafe fn assemble(
        meta: u32,
        key: &[u8],
        expiry_ms: Option<i64>,
        value: *const u8,
        copied_len: usize,
        value_len: usize,
    ) -> Self {
        let expiry_flags = match expiry_ms {
            Some(_) => HAS_EXPIRY | HAS_EXPIRY_ROOM,
            None if value_len >= EXPIRY_ROOM_BYTES_MIN => HAS_EXPIRY_ROOM,
            None => 0,
        };
        let header = Header {
            meta: (meta & !(HAS_EXPIRY | HAS_EXPIRY_ROOM)) | expiry_flags,
            key_len: key_len(key),
            value_len: value_len as u32,
        }
        .fitted();
        // SAFETY: the layout is not empty, and each write stays inside the part it gives that field.
        unsafe {
            let base = allocate(header.layout());
            header.write(base.as_ptr());
            if let Some(expiry_ms) = expiry_ms {
                base.add(HEADER_BYTES).cast().write_unaligned(expiry_ms);
            }
            ptr::copy_nonoverlapping(
                key.as_ptr(),
                base.add(header.key_offset()).as_ptr(),
                key.len(),
            );
            let mut place = base.add(header.value_offset());
            if let Some(layout) = header.detached_layout() {
                let detached = allocate(layout);
                place.cast().write_unaligned(detached);
                place = detached;
            }
            ptr::copy_nonoverlapping(value, place.as_ptr(), copied_len);
            Entry(base)
        }
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.as_ptr().map_addr(|bits| bits & ADDRESS).wrapping_add(offset)
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: it is this entry's allocation.
        unsafe { Header::read(self.at(0)) }
    }

    /// Where the value's bytes are.
    #[inline]
    fn value_address(&self) -> *mut u8 {
        let header = self.header();
        let place = self.at(header.value_offset());
        if header.is_detached() {
            // SAFETY: IS_DETACHED means that an address stands there.
            unsafe { place.cast::<*mut u8>().read_unaligned() }
        } else {
            place
        }
    }

    /// # Safety
    /// The entry is not used or dropped again.
    #[inline]
    unsafe fn free_blocks(&mut self) {
        let header = self.header();
        // SAFETY: the entry owns both, with these layouts.
        unsafe {
            if let Some(layout) = header.detached_layout() {
                alloc::dealloc(self.value_address(), layout);
            }
            alloc::dealloc(self.at(0), header.layout());
        }
    }

    #[inline]
    fn set_meta(&mut self, meta: u32) {
        debug_assert_eq!(
            (meta ^ self.header().meta) & (HAS_EXPIRY_ROOM | HAS_OBJECT | FORM | IS_DETACHED),
            0
        );
        // SAFETY: `meta` is the header's first field, and callers keep the flags that shape the layout.
        unsafe { self.at(0).cast::<u32>().write(meta) }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: the key is initialised and lives as long as the entry.
        unsafe { slice::from_raw_parts(self.at(header.key_offset()), header.key_len as usize) }
    }

    /// The value, if it is not an object.
    #[inline]
    fn bytes(&self) -> Option<&[u8]> {
        let header = self.header();
        let (bytes, len) = (self.value_address(), header.value_len as usize);
        // SAFETY: without HAS_OBJECT these are initialised bytes that live as long as the entry.
        (header.meta & HAS_OBJECT == 0).then(|| unsafe { slice::from_raw_parts(bytes, len) })
    }

    #[inline]
    pub fn value(&self) -> ValueRef<'_> {
        match (self.as_object(), self.header().form(), self.bytes().unwrap_or_default()) {
            (Some(value), ..) => value.as_ref(),
            (None, Some(form), bytes) => form.read(bytes),
            (None, None, bytes) => ValueRef::Text(Text::Flat(bytes)),
        }
    }

    /// The value, unless it is a flat string or a compact collection.
    #[inline]
    pub fn as_object(&self) -> Option<&Value> {
        let header = self.header();
        // SAFETY: HAS_OBJECT means an aligned `Value` is there.
        (header.meta & HAS_OBJECT != 0).then(|| unsafe { &*self.at(header.value_offset()).cast() })
    }

    #[inline]
    pub(super) fn as_object_mut(&mut self) -> Option<&mut Value> {
        let header = self.header();
        // SAFETY: as in `as_object`, and the entry is borrowed exclusively.
        (header.meta & HAS_OBJECT != 0)
            .then(|| unsafe { &mut *self.at(header.value_offset()).cast() })
    }

    #[inline]
    pub(super) fn as_flat_mut(&mut self) -> Option<&mut [u8]> {
        let header = self.header();
        let (bytes, len) = (self.value_address(), header.value_len as usize);
        // SAFETY: without HAS_OBJECT these are initialised bytes, borrowed exclusively.
        (header.meta & (HAS_OBJECT | FORM) == 0)
            .then(|| unsafe { slice::from_raw_parts_mut(bytes, len) })
    }

    /// Cuts a flat string or a compact collection, or pads it with zeros. It moves only if it needs
    /// another size of block.
    #[inline]
    pub(super) fn resize(&mut self, len: usize) -> &mut [u8] {
        let old = self.header();
        assert!(old.meta & HAS_OBJECT == 0 && len <= FLAT_BYTES_MAX);
        let (new, old_len) =
            (Header { value_len: len as u32, ..old }.fitted(), old.value_len as usize);
        let layouts = |header: Header| (header.layout(), header.detached_layout());
        // SAFETY: the value is plain bytes. Either way the block has the layout of the header that
        // it ends up with, and a new tail is zeroed before anything can read it.
        unsafe {
            if len != old_len && layouts(new) != layouts(old) {
                self.rebuild(None, self.expiry_ms(), len);
            } else {
                new.write(self.at(0));
            }
            let bytes = self.value_address();
            if len > old_len {
                bytes.add(old_len).write_bytes(0, len - old_len);
            }
            slice::from_raw_parts_mut(bytes, len)
        }
    }

    #[inline]
    pub fn expiry_ms(&self) -> Option<i64> {
        // SAFETY: HAS_EXPIRY means the time follows the header.
        (self.header().meta & HAS_EXPIRY != 0)
            .then(|| unsafe { self.at(HEADER_BYTES).cast::<i64>().read_unaligned() })
    }

    #[inline]
    pub(super) fn set_expiry_ms(&mut self, expiry_ms: Option<i64>) {
        let Header { meta, value_len, .. } = self.header();
        match expiry_ms {
            None => self.set_meta(meta & !HAS_EXPIRY),
            Some(at) if meta & HAS_EXPIRY_ROOM != 0 => {
                // SAFETY: HAS_EXPIRY_ROOM means eight bytes for this follow the header.
                unsafe { self.at(HEADER_BYTES).cast::<i64>().write_unaligned(at) };
                self.set_meta(meta | HAS_EXPIRY);
            }
            // SAFETY: the value keeps its length.
            Some(_) => unsafe { self.rebuild(None, expiry_ms, value_len as usize) },
        }
    }

    /// The same value and expiry time under another key.
    pub fn with_key(mut self, key: &[u8]) -> Self {
        let old = self.header();
        if (old.value_len as usize) < ALWAYS_DETACHED_BYTES_MIN {
            // SAFETY: the value keeps its length.
            unsafe { self.rebuild(Some(key), self.expiry_ms(), old.value_len as usize) };
            return self;
        }
        let new = Header { key_len: key_len(key), ..old };
        // SAFETY: the new block has every part that the old one had, and takes over the detached
        // value. The old one is freed alone.
        unsafe {
            let base = allocate(new.layout());
            ptr::copy_nonoverlapping(self.at(0), base.as_ptr(), old.expiry_end());
            new.write(base.as_ptr());
            ptr::copy_nonoverlapping(key.as_ptr(), base.add(new.key_offset()).as_ptr(), key.len());
            base.add(new.value_offset()).cast().write_unaligned(self.value_address());
            alloc::dealloc(self.at(0), old.layout());
            self.0 = base.map_addr(|address| address | (self.0.addr().get() & !ADDRESS));
        }
        self
    }

    /// Moves the entry to a new block, with its marks and its usage.
    ///
    /// # Safety
    /// An object keeps its length. The caller initialises what other values gain.
    unsafe fn rebuild(&mut self, key: Option<&[u8]>, expiry_ms: Option<i64>, len: usize) {
        let header = self.header();
        let marks = self.0.addr().get() & !ADDRESS;
        let (value, kept) = (self.value_address(), len.min(header.value_len as usize));
        // SAFETY: the value moves to the new block, and the old one is freed without dropping it.
        unsafe {
            let key = key.unwrap_or(self.key());
            let moved = Entry::assemble(header.meta, key, expiry_ms, value, kept, len);
            self.free_blocks();
            self.0 = ManuallyDrop::new(moved).0.map_addr(|address| address | marks);
        }
    }

    /// Whether this was a hash with field TTLs when [`Entry::note_field_expiry`] last ran.
    #[inline]
    pub(super) fn has_field_expiry(&self) -> bool {
        self.header().meta & HAS_FIELD_EXPIRY != 0
    }

    pub(super) fn field_expiry_ms(&self) -> Option<i64> {
        if let ValueRef::Hash(hash) = self.value() { hash.next_expiry_ms() } else { None }
    }

    pub(super) fn note_field_expiry(&mut self) {
        let flag = if self.field_expiry_ms().is_some() { HAS_FIELD_EXPIRY } else { 0 };
        self.set_meta((self.header().meta & !HAS_FIELD_EXPIRY) | flag);
    }

    /// The 24 bits in which the eviction policy records how the key is used.
    #[inline]
    pub fn usage(&self) -> u32 {
        self.header().meta >> USAGE_SHIFT
    }

    #[inline]
    pub fn set_usage(&mut self, usage: u32) {
        self.set_meta((self.header().meta & ((1 << USAGE_SHIFT) - 1)) | (usage << USAGE_SHIFT));
    }

    /// Heap bytes of the key and its value.
    pub fn memory_usage(&self) -> usize {
        let outside = self.as_object().map_or(0, |value| value.as_ref().memory_usage());
        self.header().heap_bytes() + outside
    }

    /// Sixteen bits of the key's hash, read without touching the allocation.
    #[inline]
    pub(super) fn tag(&self) -> u16 {
        (self.0.addr().get() >> TAG_SHIFT) as u16
    }

    #[inline]
    pub(super) fn is_pending(&self) -> bool {
        self.0.addr().get() & PENDING != 0
    }

    #[inline]
    pub(super) fn set_marks(&mut self, tag: u16, pending: bool) {
        let marks = (usize::from(tag) << TAG_SHIFT) | usize::from(pending);
        let marked = self.at(0).map_addr(|address| address | marks);
        self.0 = NonNull::new(marked).expect("the address bits are not zero");
    }

    /// Where the header, the key and a short value are.
    #[inline]
    pub(super) fn address(&self) -> *const u8 {
        self.at(0)
    }
}

impl Home for Entry {
    #[inline]
    fn value(&self) -> ValueRef<'_> {
        self.value()
    }

    #[inline]
    fn compact(&self) -> Option<(Form, &[u8])> {
        self.header().form().zip(self.bytes())
    }

    #[inline]
    fn object_mut(&mut self) -> Option<&mut Value> {
        self.as_object_mut()
    }

    #[inline]
    fn resize(&mut self, len: usize) -> &mut [u8] {
        self.resize(len)
    }

    /// Keeps everything that the table knows the entry by.
    fn replace(&mut self, value: Value) {
        let mut new = Entry::holding(self.key(), value, self.expiry_ms());
        let kept = HAS_FIELD_EXPIRY | (u32::MAX << USAGE_SHIFT);
        new.set_meta((new.header().meta & !kept) | (self.header().meta & kept));
        new.set_marks(self.tag(), self.is_pending());
        *self = new;
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the entry owns the value and the blocks, and neither is used again.
        unsafe {
            if let Some(value) = self.as_object_mut() {
                ptr::drop_in_place(value);
            }
            self.free_blocks();
        }
    }
}

impl Movable for Entry {
    fn relocate(&mut self, mover: &mut Mover) {
        let header = self.header();
        let detached_bytes = header.detached_layout().map_or(0, |layout| layout.size());
        if mover.wants_moved(self.address(), header.layout().size())
            | mover.wants_moved(self.value_address(), detached_bytes)
        {
            // SAFETY: the value keeps its length.
            unsafe { self.rebuild(None, self.expiry_ms(), header.value_len as usize) };
        }
        if let Some(value) = self.as_object_mut() {
            value.relocate(mover);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Set;

    fn text_of(entry: &Entry) -> Vec<u8> {
        let ValueRef::Text(text) = entry.value() else { panic!("not a string") };
        text.contiguous().into_owned()
    }

    #[test]
    fn the_value_and_marks_survive_every_reshaping() {
        for value in [
            vec![],
            vec![1; 100],
            vec![3; 512],
            vec![4; 4096],
            vec![5; 9000],
            vec![2; FLAT_BYTES_MAX + 1],
        ] {
            let mut entry = Entry::text(b"odd", &value, None);
            entry.set_marks(0xfedc, true);
            entry.set_usage(0xab_cdef);
            for expiry_ms in [Some(5), Some(-6), None, Some(i64::MAX)] {
                entry.set_expiry_ms(expiry_ms);
                assert_eq!((entry.key(), entry.expiry_ms()), (&b"odd"[..], expiry_ms));
            }
            for key in [12, 32_766, 32_767, 32_768, 200_000, 0].map(|len| vec![b'k'; len]) {
                entry = entry.with_key(&key);
                assert!(entry.key() == key && text_of(&entry) == value);
                assert_eq!(entry.expiry_ms(), Some(i64::MAX));
            }
            assert_eq!((entry.tag(), entry.is_pending(), entry.usage()), (0xfedc, true, 0xab_cdef));
        }
    }

    #[test]
    fn a_long_string_stays_where_it_is_as_its_expiry_time_comes_and_goes() {
        let mut grown = Entry::text(b"k", b"", None);
        grown.resize(60_000);
        for mut entry in [Entry::text(b"k", &[0; 60_000], None), grown] {
            let address = entry.address();
            for expiry_ms in [Some(5), None, Some(6)] {
                entry.set_expiry_ms(expiry_ms);
                assert_eq!((entry.address(), entry.expiry_ms()), (address, expiry_ms));
            }
        }
    }

    #[test]
    fn a_small_collection_fills_one_block_and_keeps_its_marks_as_it_outgrows_it() {
        let mut entry = Entry::empty::<Set>(b"a key of 16 byte");
        entry.set_marks(0xfedc, true);
        entry.set_usage(0xab_cdef);
        entry.set_expiry_ms(Some(7));
        for number in 1..=600 {
            Set::from_home(&mut entry).unwrap().insert((number + 1000).to_string().as_bytes());
            assert_eq!((entry.value().len(), entry.as_object().is_some()), (number, number > 512));
            assert!(number > 512 || entry.memory_usage() <= block_bytes(33 + 2 * number));
        }
        assert_eq!((entry.key(), entry.expiry_ms()), (&b"a key of 16 byte"[..], Some(7)));
        assert_eq!((entry.tag(), entry.is_pending(), entry.usage()), (0xfedc, true, 0xab_cdef));
    }

    #[test]
    fn a_value_that_fills_its_block_is_detached_and_keeps_its_bytes_as_it_grows() {
        assert_eq!(Entry::text(b"key", &[0; 4096], None).memory_usage(), 4096 + 32);
        let (mut entry, mut model) = (Entry::text(b"key", b"", None), Vec::new());
        for len in (1..2200).chain((1..2200).rev()) {
            model.resize(len, len as u8);
            entry.resize(len)[len - 1] = model[len - 1];
            assert_eq!(text_of(&entry), model);
        }
    }

    #[test]
    fn growing_pads_with_zeros() {
        let mut entry = Entry::text(b"k", b"ab", Some(1));
        entry.resize(5000);
        assert_eq!(text_of(&entry), [&b"ab"[..], &[0; 4998]].concat());
    }
}
