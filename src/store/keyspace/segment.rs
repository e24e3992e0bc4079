//! A fixed block of slots with linear probing: the unit in which a table grows and is walked.

use std::ops::Range;

use super::entry::Entry;
use crate::base::prefetch::Lines;
use crate::base::relocation::{Movable, Mover};

pub const SLOTS: usize = 512;
/// The home slots that share a bit of [`Segment::expiring_homes`].
const GROUP_SLOTS: usize = SLOTS / u64::BITS as usize;

/// What entries count towards, in a segment and in a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub keys: usize,
    /// Keys with a TTL.
    pub expiring: usize,
    /// Hashes in which some field has a TTL.
    pub with_field_expiry: usize,
    /// The sum of the expiry times of `expiring`, for their average.
    pub expiry_ms_sum: i128,
}

impl Counts {
    #[inline]
    pub fn add(&mut self, entry: &Entry, sign: isize) {
        self.keys = self.keys.wrapping_add_signed(sign);
        if let Some(expiry_ms) = entry.expiry_ms() {
            self.expiring = self.expiring.wrapping_add_signed(sign);
            self.expiry_ms_sum += i128::from(expiry_ms) * sign as i128;
        }
        if entry.has_field_expiry() {
            self.with_field_expiry = self.with_field_expiry.wrapping_add_signed(sign);
        }
    }
}

impl std::ops::Add for Counts {
    type Output = Counts;

    fn add(self, other: Counts) -> Counts {
        Counts {
            keys: self.keys + other.keys,
            expiring: self.expiring + other.expiring,
            with_field_expiry: self.with_field_expiry + other.with_field_expiry,
            expiry_ms_sum: self.expiry_ms_sum + other.expiry_ms_sum,
        }
    }
}

pub struct Segment {
    pub slots: Box<[Option<Entry>; SLOTS]>,
    /// Nothing here expires before this time. It may be too early, never too late.
    pub earliest_ms: i64,
    /// A bit for each group of home slots that may have a key with a TTL. Sampling clears stale ones.
    expiring_homes: u64,
    /// The last snapshot for which the entries here were marked as pending.
    pub epoch: u64,
    /// The leading `depth` bits that the routes of all keys here share; the other bits are zero.
    pub prefix: u32,
    pub len: u16,
    pub depth: u8,
}

/// Where probing for a tag starts.
#[inline]
pub fn home(tag: u16) -> usize {
    usize::from(tag) % SLOTS
}

/// When the key, or else its first field, expires.
#[inline]
pub fn deadline_ms(entry: &Entry) -> i64 {
    let field_ms = if entry.has_field_expiry() { entry.field_expiry_ms() } else { None };
    entry.expiry_ms().unwrap_or(i64::MAX).min(field_ms.unwrap_or(i64::MAX))
}

impl Segment {
    pub fn new(prefix: u32, depth: u8, epoch: u64) -> Self {
        let slots = Box::new([const { None }; SLOTS]);
        Segment { slots, earliest_ms: i64::MAX, expiring_homes: 0, epoch, prefix, len: 0, depth }
    }

    /// The occupied slots from `start` to the next empty one. The table never fills a segment.
    #[inline]
    pub fn cluster(&self, start: usize) -> impl Iterator<Item = (usize, &Entry)> {
        (start..).map_while(|at| Some((at % SLOTS, self.slots[at % SLOTS].as_ref()?)))
    }

    #[inline]
    pub fn find(&self, tag: u16, key: &[u8]) -> Option<usize> {
        let mut cluster = self.cluster(home(tag));
        cluster.find(|(_, entry)| entry.tag() == tag && entry.key() == key).map(|(slot, _)| slot)
    }

    #[inline]
    pub fn slot_lines(&self, tag: u16) -> Lines {
        Lines::at(&raw const self.slots[home(tag)])
    }

    /// Starts loading the entries in `slots` that are `wanted`.
    #[inline]
    pub fn prefetch(&self, slots: Range<usize>, wanted: impl Fn(&Entry) -> bool) {
        let (mut lines, mut count) = ([std::ptr::null(); SLOTS], 0);
        for entry in self.slots[slots].iter().flatten() {
            lines[count] = entry.address();
            count += usize::from(wanted(entry));
        }
        lines[..count].iter().for_each(|&start| Lines::at(start).prefetch());
    }

    /// Stores an entry whose tag is set, and returns its slot.
    #[inline]
    pub fn place(&mut self, entry: Entry) -> usize {
        self.note_deadline(entry.tag(), deadline_ms(&entry), entry.expiry_ms().is_some());
        self.place_lasting(entry)
    }

    /// For an entry that is new here, or whose expiry times may have changed.
    #[inline]
    pub fn note_deadline(&mut self, tag: u16, deadline_ms: i64, has_ttl: bool) {
        self.earliest_ms = self.earliest_ms.min(deadline_ms);
        self.expiring_homes |= u64::from(has_ttl) << (home(tag) / GROUP_SLOTS);
    }

    /// Shows keys with a TTL, from a random place on, while `wanted` is not used up. It reads only
    /// the few entries that share their groups.
    #[inline]
    pub fn sample_expiring(&mut self, wanted: &mut usize, visit: &mut impl FnMut(&Entry)) {
        if self.expiring_homes == 0 {
            return;
        }
        let first = fastrand::u32(..u64::BITS);
        let mut groups = self.expiring_homes.rotate_right(first);
        while groups != 0 && *wanted > 0 {
            let group = ((groups.trailing_zeros() + first) % u64::BITS) as usize;
            groups &= groups - 1;
            let (start, last) = (group * GROUP_SLOTS, (group + 1) * GROUP_SLOTS - 1);
            let overflowed = self.cluster(last).map(|(_, entry)| entry);
            let expiring = (self.slots[start..last].iter().flatten().chain(overflowed))
                .filter(|entry| home(entry.tag()) / GROUP_SLOTS == group)
                .filter(|entry| entry.expiry_ms().is_some());
            match expiring.take(*wanted).map(&mut *visit).count() {
                0 => self.expiring_homes &= !(1 << group),
                found => *wanted -= found,
            }
        }
    }

    /// As [`Segment::place`], for an entry in which nothing expires.
    #[inline]
    pub fn place_lasting(&mut self, entry: Entry) -> usize {
        let mut slot = home(entry.tag());
        while self.slots[slot].is_some() {
            slot = (slot + 1) % SLOTS;
        }
        self.slots[slot] = Some(entry);
        self.len += 1;
        slot
    }

    /// Empties a slot and closes the gap, so that no tombstones are needed.
    pub fn take(&mut self, slot: usize) -> Entry {
        let taken = self.slots[slot].take().expect("the slot was found just now");
        self.len -= 1;
        let (mut gap, mut next) = (slot, (slot + 1) % SLOTS);
        while let Some(entry) = &self.slots[next] {
            let distance_from = |start: usize| next.wrapping_sub(start) % SLOTS;
            if distance_from(home(entry.tag())) >= distance_from(gap) {
                self.slots.swap(gap, next);
                gap = next;
            }
            next = (next + 1) % SLOTS;
        }
        taken
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.slots.iter().flatten()
    }

    pub fn into_entries(self) -> impl Iterator<Item = Entry> {
        (self.slots as Box<[_]>).into_iter().flatten()
    }
}

impl Movable for Segment {
    fn relocate(&mut self, mover: &mut Mover) {
        if mover.wants_moved(self.slots.as_ptr(), size_of_val(&*self.slots)) {
            let mut moved = Box::new([const { None }; SLOTS]);
            moved.swap_with_slice(&mut *self.slots);
            self.slots = moved;
        }
        if !mover.is_resuming() {
            self.prefetch(0..SLOTS, |_| true);
        }
        mover.each(&mut *self.slots, Option::relocate);
    }
}
