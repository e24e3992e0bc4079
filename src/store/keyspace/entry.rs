//! A key, its expiry time and its value in one allocation, behind one tagged pointer.
//!
//! ```text
//! pointer:    tag (16 bits) | address (48 bits, 8-aligned; bit 0: a snapshot still needs it)
//! allocation: Header (12 bytes) | expiry (8, if any) | key | string bytes, or padding and a Value
//! ```

use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::slice;

use crate::types::{Rope, Text, Value, ValueRef, text::CHUNK_BYTES};

/// Longer strings are ropes, which a snapshot shares instead of encoding them under the lock.
pub const FLAT_BYTES_MAX: usize = CHUNK_BYTES;

const ALIGN: usize = 8;
const TAG_SHIFT: u32 = 48;
const PENDING: usize = 1;
const ADDRESS: usize = (1 << TAG_SHIFT) - ALIGN;

const HAS_EXPIRY: u32 = 1;
const HAS_OBJECT: u32 = 2;
const HAS_FIELD_EXPIRY: u32 = 4;
const USAGE_SHIFT: u32 = 8;

const _: () = assert!(align_of::<Value>() <= ALIGN && usize::BITS == 64);

#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    /// Flags in the low byte; the eviction policy's 24 bits above them.
    meta: u32,
    key_len: u32,
    value_len: u32,
}

impl Header {
    #[inline]
    fn key_offset(self) -> usize {
        size_of::<Header>() + if self.meta & HAS_EXPIRY != 0 { size_of::<i64>() } else { 0 }
    }

    #[inline]
    fn value_offset(self) -> usize {
        let key_end = self.key_offset() + self.key_len as usize;
        if self.meta & HAS_OBJECT != 0 { key_end.next_multiple_of(ALIGN) } else { key_end }
    }

    #[inline]
    fn layout(self) -> Layout {
        Layout::from_size_align(self.value_offset() + self.value_len as usize, ALIGN)
            .expect("two 32-bit lengths fit")
    }
}

/// Invariant: the address is a live allocation of `header.layout()` that this entry alone owns,
/// with every part that the header announces initialised.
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
        // SAFETY: `text` is that many bytes, and without HAS_OBJECT they are plain data.
        unsafe { Entry::assemble(0, key, expiry_ms, text.as_ptr(), text.len()) }
    }

    pub fn new(key: &[u8], value: Value, expiry_ms: Option<i64>) -> Self {
        match &value {
            Value::Text(rope) if rope.len() <= FLAT_BYTES_MAX => {
                Entry::text(key, &Text::Chunked(rope).contiguous(), expiry_ms)
            }
            _ => Entry::object(key, value, expiry_ms),
        }
    }

    fn object(key: &[u8], value: Value, expiry_ms: Option<i64>) -> Self {
        let value = ManuallyDrop::new(value);
        let bytes = (&raw const value).cast();
        // SAFETY: the bytes are a `Value` that is never used or dropped here again.
        let mut entry =
            unsafe { Entry::assemble(HAS_OBJECT, key, expiry_ms, bytes, size_of::<Value>()) };
        entry.note_field_expiry();
        entry
    }

    /// # Safety
    /// `value` points to `value_len` bytes. With HAS_OBJECT they are a `Value`, which is moved.
    #[inline]
    unsafe fn assemble(
        meta: u32,
        key: &[u8],
        expiry_ms: Option<i64>,
        value: *const u8,
        value_len: usize,
    ) -> Self {
        let header = Header {
            meta: (meta & !HAS_EXPIRY) | if expiry_ms.is_some() { HAS_EXPIRY } else { 0 },
            key_len: key.len().try_into().expect("the protocol and the loader bound key lengths"),
            value_len: value_len as u32,
        };
        // SAFETY: the layout is not empty, and each write stays inside the part it gives that field.
        unsafe {
            let base = alloc::alloc(header.layout());
            let base =
                NonNull::new(base).unwrap_or_else(|| alloc::handle_alloc_error(header.layout()));
            assert!(base.addr().get() & !ADDRESS == 0, "the allocator returned a wide address");
            base.cast().write(header);
            if let Some(expiry_ms) = expiry_ms {
                base.add(size_of::<Header>()).cast().write_unaligned(expiry_ms);
            }
            ptr::copy_nonoverlapping(
                key.as_ptr(),
                base.add(header.key_offset()).as_ptr(),
                key.len(),
            );
            ptr::copy_nonoverlapping(value, base.add(header.value_offset()).as_ptr(), value_len);
            Entry(base)
        }
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.as_ptr().map_addr(|bits| bits & ADDRESS).wrapping_add(offset)
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: every allocation starts with an aligned header.
        unsafe { self.at(0).cast::<Header>().read() }
    }

    #[inline]
    fn set_meta(&mut self, meta: u32) {
        debug_assert_eq!((meta ^ self.header().meta) & (HAS_EXPIRY | HAS_OBJECT), 0);
        // SAFETY: `meta` is the header's first field, and callers keep the flags that shape the layout.
        unsafe { self.at(0).cast::<u32>().write(meta) }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: the key is initialised and lives as long as the entry.
        unsafe { slice::from_raw_parts(self.at(header.key_offset()), header.key_len as usize) }
    }

    #[inline]
    pub fn value(&self) -> ValueRef<'_> {
        let header = self.header();
        let value = self.at(header.value_offset());
        // SAFETY: HAS_OBJECT tells an aligned `Value` from `value_len` bytes of string.
        unsafe {
            if header.meta & HAS_OBJECT != 0 {
                (*value.cast::<Value>()).as_ref()
            } else {
                ValueRef::Text(Text::Flat(slice::from_raw_parts(value, header.value_len as usize)))
            }
        }
    }

    /// The value, unless it is a flat string.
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
        let (bytes, len) = (self.at(header.value_offset()), header.value_len as usize);
        // SAFETY: without HAS_OBJECT these are initialised bytes, borrowed exclusively.
        (header.meta & HAS_OBJECT == 0).then(|| unsafe { slice::from_raw_parts_mut(bytes, len) })
    }

    /// Lengthens a flat string with zeros, in place if the allocator can.
    pub(super) fn grow_flat(&mut self, len: usize) {
        let old = self.header();
        assert!(
            old.meta & HAS_OBJECT == 0 && (old.value_len as usize..=FLAT_BYTES_MAX).contains(&len)
        );
        let new = Header { value_len: len as u32, ..old };
        let marks = self.0.addr().get() & !ADDRESS;
        // SAFETY: the block has the old layout; its new tail is zeroed before the header claims it.
        unsafe {
            let base = alloc::realloc(self.at(0), old.layout(), new.layout().size());
            let base =
                NonNull::new(base).unwrap_or_else(|| alloc::handle_alloc_error(new.layout()));
            assert!(base.addr().get() & !ADDRESS == 0, "the allocator returned a wide address");
            base.add(old.layout().size()).write_bytes(0, len - old.value_len as usize);
            base.cast().write(new);
            self.0 = base.map_addr(|address| address | marks);
        }
    }

    #[inline]
    pub fn expiry_ms(&self) -> Option<i64> {
        // SAFETY: HAS_EXPIRY means the time follows the header.
        (self.header().meta & HAS_EXPIRY != 0)
            .then(|| unsafe { self.at(size_of::<Header>()).cast::<i64>().read_unaligned() })
    }

    #[inline]
    pub(super) fn set_expiry_ms(&mut self, expiry_ms: Option<i64>) {
        match (self.expiry_ms(), expiry_ms) {
            (None, None) => {}
            // SAFETY: the entry has room for a time, as it has one now.
            (Some(_), Some(at)) => unsafe {
                self.at(size_of::<Header>()).cast::<i64>().write_unaligned(at)
            },
            _ => self.rebuild(None, expiry_ms),
        }
    }

    /// The same value and expiry time under another key.
    pub fn with_key(mut self, key: &[u8]) -> Self {
        self.rebuild(Some(key), self.expiry_ms());
        self
    }

    fn rebuild(&mut self, key: Option<&[u8]>, expiry_ms: Option<i64>) {
        let header = self.header();
        let marks = self.0.addr().get() & !ADDRESS;
        let (value, len) = (self.at(header.value_offset()), header.value_len as usize);
        // SAFETY: the value moves to the new block, and the old one is freed without dropping it.
        unsafe {
            let moved =
                Entry::assemble(header.meta, key.unwrap_or(self.key()), expiry_ms, value, len);
            alloc::dealloc(self.at(0), header.layout());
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
        crate::base::memory::block_bytes(self.header().layout().size()) + outside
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

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let layout = self.header().layout();
        // SAFETY: the entry owns the value and the block, and neither is used again.
        unsafe {
            if let Some(value) = self.as_object_mut() {
                ptr::drop_in_place(value);
            }
            alloc::dealloc(self.at(0), layout);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text_of(entry: &Entry) -> Vec<u8> {
        let ValueRef::Text(text) = entry.value() else { panic!("not a string") };
        text.contiguous().into_owned()
    }

    #[test]
    fn the_value_and_marks_survive_every_reshaping() {
        for value in [vec![], vec![1; 100], vec![2; FLAT_BYTES_MAX + 1]] {
            let mut entry = Entry::text(b"odd", &value, None);
            entry.set_marks(0xfedc, true);
            entry.set_usage(0xab_cdef);
            for expiry_ms in [Some(5), Some(-6), None, Some(i64::MAX)] {
                entry.set_expiry_ms(expiry_ms);
                assert_eq!((entry.key(), entry.expiry_ms()), (&b"odd"[..], expiry_ms));
            }
            let entry = entry.with_key(b"a longer key");
            assert_eq!((entry.key(), text_of(&entry)), (&b"a longer key"[..], value));
            assert_eq!((entry.tag(), entry.is_pending(), entry.usage()), (0xfedc, true, 0xab_cdef));
        }
    }

    #[test]
    fn growing_pads_with_zeros() {
        let mut entry = Entry::text(b"k", b"ab", Some(1));
        entry.grow_flat(5000);
        assert_eq!(text_of(&entry), [&b"ab"[..], &[0; 4998]].concat());
    }
}
