//! A leaf of the trie: a few dozen pairs, found by one byte of their hash.

use smallvec::SmallVec;

use crate::base::memory::block_bytes;
use crate::base::prefetch::Lines;
use crate::base::relocation::{Movable, Mover};
use crate::types::chunk::{Chunk, Payload};
use crate::types::packed::{append, splice};

/// Nearly all buckets hold fewer, so a miss reads only the bucket's own allocation.
const INLINE_SLOTS: usize = 56;
/// The size recorded for a pair that is kept in a [`Blob`].
const IN_BLOB: u8 = 0;

#[derive(Clone, Default)]
pub struct Bucket {
    slots: SmallVec<[Slot; INLINE_SLOTS]>,
    /// The short pairs in slot order, each as key length, key, value.
    bytes: Vec<u8>,
    /// The long pairs in slot order.
    blobs: Vec<Chunk<Blob>>,
}

#[derive(Clone, Copy)]
struct Slot {
    tag: u8,
    size: u8,
}

/// A long pair. It has its own chunk and remembers its hash, so that changing, copying or
/// splitting the bucket never reads it.
#[derive(Clone)]
struct Blob {
    hash: u64,
    key_len: usize,
    bytes: Box<[u8]>,
}

/// Where a pair lies.
#[derive(Clone, Copy)]
pub struct Place {
    slot: usize,
    offset: usize,
}

impl Payload for Bucket {
    fn heap_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(self.blobs.as_slice())
    }
}

impl Payload for Blob {
    fn heap_bytes(&self) -> usize {
        self.bytes.len()
    }
}

impl Blob {
    fn pair(&self) -> (&[u8], &[u8]) {
        self.bytes.split_at(self.key_len)
    }
}

/// The top byte, because the low bits choose the bucket.
fn tag_of(hash: u64) -> u8 {
    (hash >> 56) as u8
}

fn inline_size(key: &[u8], value: &[u8]) -> Option<u8> {
    u8::try_from(1 + key.len() + value.len()).ok()
}

fn inline_pair(entry: &[u8]) -> (&[u8], &[u8]) {
    entry[1..].split_at(entry[0].into())
}

/// The heap bytes that a pair adds to a bucket, with the usual spare capacity.
pub fn footprint(key: &[u8], value: &[u8]) -> usize {
    match inline_size(key, value) {
        Some(size) => usize::from(size) + usize::from(size) / 8,
        None => key.len() + value.len() + 2 * size_of::<Blob>(),
    }
}

impl Bucket {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<(Place, &[u8])> {
        let mut offset = 0;
        for (slot, &Slot { tag, size }) in self.slots.iter().enumerate() {
            if tag == tag_of(hash) {
                let place = Place { slot, offset };
                let (candidate, value) = self.pair(place);
                if candidate == key {
                    return Some((place, value));
                }
            }
            offset += usize::from(size);
        }
        None
    }

    /// The pair that most likely has this hash, going by the slots alone, or where it would be added.
    #[inline]
    pub fn likely_lines(&self, hash: u64) -> Lines {
        let mut offset = 0;
        for (slot, &Slot { tag, size }) in self.slots.iter().enumerate() {
            match size {
                _ if tag != tag_of(hash) => offset += usize::from(size),
                IN_BLOB => return self.blobs[self.blob_index(Place { slot, offset })].lines(),
                _ => return Lines::of(&self.bytes[offset..][..size.into()]),
            }
        }
        Lines::at(self.bytes.as_ptr_range().end)
    }

    pub fn nth(&self, slot: usize) -> Option<(&[u8], &[u8])> {
        (slot < self.len()).then(|| {
            let offset = self.slots[..slot].iter().map(|slot| usize::from(slot.size)).sum();
            self.pair(Place { slot, offset })
        })
    }

    #[inline]
    fn pair(&self, place: Place) -> (&[u8], &[u8]) {
        match self.slots[place.slot].size {
            IN_BLOB => self.blobs[self.blob_index(place)].pair(),
            size => inline_pair(&self.bytes[place.offset..][..size.into()]),
        }
    }

    fn blob_index(&self, place: Place) -> usize {
        self.slots[..place.slot].iter().filter(|slot| slot.size == IN_BLOB).count()
    }

    /// Adds a pair whose key is not here.
    #[inline]
    pub fn push(&mut self, hash: u64, key: &[u8], value: &[u8]) {
        if let Some(size) = inline_size(key, value) {
            self.slots.push(Slot { tag: tag_of(hash), size });
            append(&mut self.bytes, &[key.len() as u8], key, value);
        } else {
            let bytes = [key, value].concat().into();
            self.push_blob(Chunk::new(Blob { hash, key_len: key.len(), bytes }));
        }
    }

    fn push_blob(&mut self, blob: Chunk<Blob>) {
        self.slots.push(Slot { tag: tag_of(blob.hash), size: IN_BLOB });
        self.blobs.push(blob);
    }

    /// Returns the footprint of the old pair.
    pub fn replace(&mut self, place: Place, hash: u64, key: &[u8], value: &[u8]) -> usize {
        if inline_size(key, value) == Some(self.slots[place.slot].size) {
            self.bytes[place.offset + 1 + key.len()..][..value.len()].copy_from_slice(value);
            return footprint(key, value);
        }
        let freed = self.remove(place);
        self.push(hash, key, value);
        freed
    }

    /// Returns the footprint of the pair.
    pub fn remove(&mut self, place: Place) -> usize {
        let (key, value) = self.pair(place);
        let freed = footprint(key, value);
        match self.slots.remove(place.slot).size {
            IN_BLOB => self.blobs.remove(self.blob_index(place)).discard(),
            size => splice(&mut self.bytes, place.offset..place.offset + usize::from(size), &[]),
        }
        freed
    }

    /// Moves the pairs whose hash has `bit` set to a new bucket.
    pub fn split_off(&mut self, bit: u64, hash_of: impl Fn(&[u8]) -> u64) -> Bucket {
        let whole = std::mem::take(self);
        let half = || Bucket {
            bytes: Vec::with_capacity(block_bytes(whole.bytes.len() / 2)),
            ..Bucket::default()
        };
        let mut halves = [half(), half()];
        let mut rest = whole.bytes.as_slice();
        for slot in whole.slots.iter().filter(|slot| slot.size != IN_BLOB) {
            let (entry, later) = rest.split_at(slot.size.into());
            let half = &mut halves[usize::from(hash_of(inline_pair(entry).0) & bit != 0)];
            half.slots.push(*slot);
            append(&mut half.bytes, entry, &[], &[]);
            rest = later;
        }
        for blob in whole.blobs {
            halves[usize::from(blob.hash & bit != 0)].push_blob(blob);
        }
        let [low, high] = halves;
        *self = low;
        high
    }

    pub fn absorb(&mut self, other: Bucket) {
        self.slots.extend_from_slice(&other.slots);
        append(&mut self.bytes, &other.bytes, &[], &[]);
        self.blobs.extend(other.blobs);
    }

    pub fn duplicate(&self) -> Bucket {
        let blobs = self.blobs.iter().map(|blob| Chunk::new(Blob::clone(blob))).collect();
        Bucket { slots: self.slots.clone(), bytes: self.bytes.clone(), blobs }
    }

    pub fn iter(&self) -> Pairs<'_> {
        Pairs { slots: self.slots.iter(), bytes: &self.bytes, blobs: self.blobs.iter() }
    }
}

#[derive(Default)]
pub struct Pairs<'a> {
    slots: std::slice::Iter<'a, Slot>,
    bytes: &'a [u8],
    blobs: std::slice::Iter<'a, Chunk<Blob>>,
}

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self.slots.next()?.size {
            IN_BLOB => self.blobs.next().map(|blob| blob.pair()),
            size => self.bytes.split_off(..usize::from(size)).map(inline_pair),
        }
    }
}

impl Movable for Bucket {
    fn relocate(&mut self, mover: &mut Mover) {
        let spilled_bytes = self.slots.capacity() * size_of::<Slot>();
        if self.slots.spilled() && mover.wants_moved(self.slots.as_ptr(), spilled_bytes) {
            let mut moved = SmallVec::with_capacity(self.slots.capacity());
            moved.append(&mut self.slots);
            self.slots = moved;
        }
        self.bytes.relocate(mover);
        self.blobs.relocate(mover);
    }
}

impl Movable for Blob {
    fn relocate(&mut self, mover: &mut Mover) {
        self.bytes.relocate(mover);
    }
}
