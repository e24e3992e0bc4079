//! One database of one shard: an extendible hash table that grows a segment at a time.
//!
//! A snapshot only gives the table a new epoch. The first touch of a segment in that epoch marks
//! its entries as pending, and whoever clears an entry's mark, walker or writer, emits it.

use super::entry::Entry;
use super::hash::KeyHash;
use super::segment::{Counts, SLOTS, Segment, deadline_ms, home};
use crate::base::prefetch::Lines;
use crate::base::relocation::{Movable, Mover};

const SPLIT_LEN: u16 = 400;
const MERGE_LEN: u16 = 128;

/// Where an entry is, until the next insertion or removal.
#[derive(Clone, Copy)]
pub struct Position {
    segment: usize,
    slot: usize,
}

/// A place in a scan of one table, in the order of routes and then of home slots.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ScanCursor {
    pub route: u32,
    pub home: u16,
    /// The depth of the segment in which `home` was reached.
    pub depth: u8,
}

#[derive(Default)]
pub struct Table {
    /// Segment numbers by the leading `depth` bits of a route.
    directory: Vec<u32>,
    segments: Vec<Segment>,
    depth: u8,
    /// Entries that the running snapshot has not been given yet.
    pending: usize,
    epoch: u64,
    walk_cursor: usize,
    counts: Counts,
    /// Nothing expires before this, outside the segments that the expiry pass has yet to reach.
    earliest_ms: i64,
    expiry_cursor: Option<usize>,
}

impl Table {
    pub fn counts(&self) -> Counts {
        self.counts
    }

    #[inline]
    fn bucket(&self, route: u32) -> usize {
        ((u64::from(route) << self.depth) >> 32) as usize
    }

    #[inline]
    fn segment_of(&self, route: u32) -> Option<usize> {
        self.directory.get(self.bucket(route)).map(|&segment| segment as usize)
    }

    /// Every change goes through here, so that the entries of the cut are marked before it.
    #[inline]
    fn segment_mut(&mut self, index: usize) -> &mut Segment {
        let segment = &mut self.segments[index];
        if self.pending != 0 && segment.epoch != self.epoch {
            segment.epoch = self.epoch;
            segment.slots.iter_mut().flatten().for_each(|entry| entry.set_marks(entry.tag(), true));
        }
        segment
    }

    #[inline]
    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<Position> {
        let segment = self.segment_of(hash.route())?;
        Some(Position { segment, slot: self.segments[segment].find(hash.tag(), key)? })
    }

    #[inline]
    pub(super) fn slot_lines(&self, hash: KeyHash) -> Option<Lines> {
        Some(self.segments[self.segment_of(hash.route())?].slot_lines(hash.tag()))
    }

    /// The entry that is most likely the key's, going by the slots alone.
    #[inline]
    pub(super) fn likely_entry(&self, hash: KeyHash) -> Option<&Entry> {
        let cluster = self.segments[self.segment_of(hash.route())?].cluster(home(hash.tag()));
        cluster.map(|(_, entry)| entry).find(|entry| entry.tag() == hash.tag())
    }

    #[inline]
    pub(super) fn entry_lines(&self, hash: KeyHash) -> Option<Lines> {
        self.likely_entry(hash).map(|entry| Lines::at(entry.address()))
    }

    #[inline]
    pub fn get(&self, at: Position) -> &Entry {
        self.segments[at.segment].slots[at.slot].as_ref().expect("a position is occupied")
    }

    /// For changes that leave the expiry times alone; others go through [`Table::update`].
    #[inline]
    pub fn get_mut(&mut self, at: Position) -> &mut Entry {
        self.segments[at.segment].slots[at.slot].as_mut().expect("a position is occupied")
    }

    /// Changes or replaces an entry, keeping its key.
    #[inline]
    pub fn update<R>(&mut self, at: Position, change: impl FnOnce(&mut Entry) -> R) -> R {
        let segment = &mut self.segments[at.segment];
        let entry = segment.slots[at.slot].as_mut().expect("a position is occupied");
        let (tag, pending) = (entry.tag(), entry.is_pending());
        self.counts.add(entry, -1);
        let result = change(entry);
        entry.set_marks(tag, pending);
        self.counts.add(entry, 1);
        let (deadline_ms, has_ttl) = (deadline_ms(entry), entry.expiry_ms().is_some());
        segment.note_deadline(tag, deadline_ms, has_ttl);
        self.earliest_ms = self.earliest_ms.min(segment.earliest_ms);
        result
    }

    /// Adds an entry whose key is not in the table.
    #[inline]
    pub fn insert(&mut self, hash: KeyHash, mut entry: Entry) -> Position {
        let index = self.segment_with_room(hash);
        entry.set_marks(hash.tag(), false);
        self.counts.add(&entry, 1);
        self.earliest_ms = self.earliest_ms.min(deadline_ms(&entry));
        Position { segment: index, slot: self.segment_mut(index).place(entry) }
    }

    /// As [`Table::insert`], without reading the entry, in which nothing may have an expiry time.
    #[inline]
    pub(super) fn insert_lasting(&mut self, hash: KeyHash, mut entry: Entry) {
        debug_assert_eq!(deadline_ms(&entry), i64::MAX);
        let index = self.segment_with_room(hash);
        entry.set_marks(hash.tag(), false);
        self.counts.keys += 1;
        self.segment_mut(index).place_lasting(entry);
    }

    #[inline]
    fn segment_with_room(&mut self, hash: KeyHash) -> usize {
        loop {
            match self.segment_of(hash.route()) {
                None => self.reserve(1),
                Some(index) if self.segments[index].len >= SPLIT_LEN => self.split(index),
                Some(index) => return index,
            }
        }
    }

    pub fn remove(&mut self, at: Position) -> Entry {
        let entry = self.segment_mut(at.segment).take(at.slot);
        self.counts.add(&entry, -1);
        // The walker relies on segments keeping their numbers.
        if self.pending == 0 {
            self.merge(at.segment);
        }
        entry
    }

    /// Gives a table that has never held a key the segments that `keys` keys would grow it to.
    pub fn reserve(&mut self, keys: usize) {
        if self.segments.is_empty() {
            let count = keys.div_ceil(SPLIT_LEN.into()).next_power_of_two();
            self.depth = count.ilog2() as u8;
            self.directory = (0..count as u32).collect();
            let prefix = |index: u32| ((u64::from(index) << 32) >> self.depth) as u32;
            let segment = |&index: &u32| Segment::new(prefix(index), self.depth, self.epoch);
            self.segments = self.directory.iter().map(segment).collect();
        }
    }

    #[cold]
    fn split(&mut self, index: usize) {
        let &mut Segment { prefix, depth, epoch, .. } = self.segment_mut(index);
        if depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&segment| [segment; 2]).collect();
            self.depth += 1;
        }
        let bit = 1 << (31 - depth);
        let mut high = Segment::new(prefix | bit, depth + 1, epoch);
        let low = &mut self.segments[index];
        let full = std::mem::replace(low, Segment::new(prefix, depth + 1, epoch));
        full.prefetch(0..SLOTS, |_| true);
        for entry in full.into_entries() {
            let goes_high = KeyHash::of(entry.key()).route() & bit != 0;
            if goes_high { &mut high } else { &mut *low }.place(entry);
        }
        self.segments.push(high);
        self.point_directory_at(self.segments.len() - 1);
    }

    /// Joins a sparse segment with its sibling, for as long as the result is sparse too.
    fn merge(&mut self, mut index: usize) {
        while let Segment { prefix, depth: depth @ 1.., len: len @ ..MERGE_LEN, .. } =
            self.segments[index]
        {
            let bit = 1 << (32 - depth);
            let sibling = self.directory[self.bucket(prefix ^ bit)] as usize;
            if self.segments[sibling].depth != depth || self.segments[sibling].len + len > MERGE_LEN
            {
                return;
            }
            let (kept, gone) = (index.min(sibling), index.max(sibling));
            let emptied = self.segments.swap_remove(gone);
            let segment = &mut self.segments[kept];
            (segment.prefix, segment.depth) = (prefix & !bit, depth - 1);
            emptied.into_entries().for_each(|entry| _ = segment.place(entry));
            self.point_directory_at(kept);
            if gone < self.segments.len() {
                self.point_directory_at(gone);
            }
            index = kept;
        }
    }

    fn point_directory_at(&mut self, index: usize) {
        let segment = &self.segments[index];
        let (first, count) = (self.bucket(segment.prefix), 1 << (self.depth - segment.depth));
        self.directory[first..first + count].fill(index as u32);
        // Its entries may have moved behind the expiry pass.
        self.earliest_ms = self.earliest_ms.min(segment.earliest_ms);
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.segments.iter().flat_map(Segment::entries)
    }

    pub fn into_entries(self) -> impl Iterator<Item = Entry> {
        self.segments.into_iter().flat_map(Segment::into_entries)
    }

    /// The entries from a random slot onwards, in at most `segments_max` segments.
    pub fn sample(&self, segments_max: usize) -> impl Iterator<Item = &Entry> {
        let count = self.segments.len();
        let (first, start) = (fastrand::usize(..count.max(1)), fastrand::usize(..SLOTS));
        (first..first + count.min(segments_max)).flat_map(move |index| {
            let (before, after) = self.segments[index % count].slots.split_at(start);
            after.iter().chain(before).flatten()
        })
    }

    /// Shows up to `count` keys with a TTL, from a random segment on, however few there are.
    pub fn sample_expiring(&mut self, count: usize, mut visit: impl FnMut(&Entry)) {
        let mut wanted = count.min(self.counts.expiring);
        if wanted == 0 {
            return;
        }
        let first = fastrand::usize(..self.segments.len());
        let (before, after) = self.segments.split_at_mut(first);
        for segment in after.iter_mut().chain(before) {
            segment.sample_expiring(&mut wanted, &mut visit);
            if wanted == 0 {
                break;
            }
        }
    }

    /// Visits entries from `cursor` until `budget` is spent, and returns where to go on, if anywhere.
    ///
    /// A key that stays in the table is visited at least once, however the table changes: a split
    /// keeps home slots, and after a merge the joined segment is visited again from its start.
    pub fn scan<'t>(
        &'t self,
        mut cursor: ScanCursor,
        budget: &mut usize,
        visit: &mut impl FnMut(&'t Entry),
    ) -> Option<ScanCursor> {
        if self.counts.keys == 0 {
            return None;
        }
        loop {
            let segment = &self.segments[self.segment_of(cursor.route)?];
            let resumes = cursor.route == segment.prefix && cursor.depth <= segment.depth;
            for slot in if resumes { usize::from(cursor.home) } else { 0 }..SLOTS {
                if *budget == 0 {
                    let (route, depth) = (segment.prefix, segment.depth);
                    return Some(ScanCursor { route, home: slot as u16, depth });
                }
                for (_, entry) in
                    segment.cluster(slot).filter(|(_, entry)| home(entry.tag()) == slot)
                {
                    *budget = budget.saturating_sub(1);
                    visit(entry);
                }
            }
            *budget = budget.saturating_sub(usize::from(segment.len == 0));
            let next = u64::from(segment.prefix) + (1 << (32 - segment.depth));
            cursor = ScanCursor { route: next.try_into().ok()?, home: 0, depth: 0 };
        }
    }

    /// Makes every entry pending for a new snapshot, in constant time.
    pub fn begin_epoch(&mut self, epoch: u64) {
        (self.epoch, self.pending, self.walk_cursor) = (epoch, self.counts.keys, 0);
    }

    pub fn abandon_epoch(&mut self) {
        self.pending = 0;
    }

    pub fn pending(&self) -> usize {
        self.pending
    }

    /// True once per snapshot for an entry of its cut: the caller must then emit the entry.
    #[inline]
    pub fn claim(&mut self, at: Position) -> bool {
        if self.pending == 0 {
            return false;
        }
        let entry = self.segment_mut(at.segment).slots[at.slot].as_mut();
        let Some(entry) = entry.filter(|entry| entry.is_pending()) else { return false };
        entry.set_marks(entry.tag(), false);
        self.pending -= 1;
        true
    }

    /// Emits pending entries of one segment while `emit` returns true. Some must be pending.
    pub fn walk(&mut self, mut emit: impl FnMut(&Entry) -> bool) {
        const BURST_SLOTS: usize = 128;
        // A split appends its new segment, so pending entries never move behind the cursor.
        let segment = self.walk_cursor;
        for burst in (0..SLOTS).step_by(BURST_SLOTS).map(|start| start..start + BURST_SLOTS) {
            self.segment_mut(segment).prefetch(burst.clone(), Entry::is_pending);
            for entry in self.segments[segment].slots[burst].iter_mut().flatten() {
                if entry.is_pending() {
                    entry.set_marks(entry.tag(), false);
                    self.pending -= 1;
                    if !emit(entry) {
                        return;
                    }
                }
            }
        }
        self.walk_cursor += 1;
    }

    /// Takes the expiry pass back to a hash that still has due fields.
    pub fn revisit_due(&mut self, at: Position) {
        self.expiry_cursor = self.expiry_cursor.map(|cursor| cursor.min(at.segment));
    }

    /// Goes on with the expiry pass, or starts one if something is due, and adds up to `limit`
    /// keys that are due to `due`. The caller expires them. False when the pass is over.
    pub fn collect_due(&mut self, now_ms: i64, limit: usize, due: &mut Vec<Box<[u8]>>) -> bool {
        const SEGMENTS_SKIPPED_MAX: usize = 1024;
        let start = match self.expiry_cursor.take() {
            Some(cursor) => cursor,
            None if self.earliest_ms >= now_ms => return false,
            None => {
                self.earliest_ms = i64::MAX;
                0
            }
        };
        for (index, segment) in self.segments.iter_mut().enumerate().skip(start) {
            let is_due = segment.earliest_ms < now_ms;
            if is_due {
                segment.prefetch(0..SLOTS, |_| true);
                let expired = segment.entries().filter(|entry| deadline_ms(entry) < now_ms);
                due.extend(expired.take(limit).map(|entry| entry.key().into()));
                if due.len() >= limit {
                    self.expiry_cursor = Some(index);
                    return true;
                }
                // A due hash that outlives its expired fields is accounted again by `update`.
                let deadlines = segment.entries().map(deadline_ms);
                segment.earliest_ms =
                    deadlines.filter(|&at| at >= now_ms).min().unwrap_or(i64::MAX);
            }
            self.earliest_ms = self.earliest_ms.min(segment.earliest_ms);
            if is_due || index - start >= SEGMENTS_SKIPPED_MAX {
                self.expiry_cursor = Some(index + 1);
                return true;
            }
        }
        false
    }
}

impl Movable for Table {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.each(&mut self.segments, Segment::relocate);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn toggle(table: &mut Table, id: u32, present: bool) {
        let key = id.to_be_bytes();
        let hash = KeyHash::of(&key);
        match table.find(hash, &key) {
            None if present => _ = table.insert(hash, Entry::text(&key, b"", Some(id.into()))),
            Some(at) if !present => drop(table.remove(at)),
            _ => {}
        }
    }

    #[test]
    fn a_scan_sees_every_lasting_key_while_the_table_grows_and_shrinks() {
        let mut table = Table::default();
        (0..300).for_each(|id| toggle(&mut table, id, true));
        let (mut seen, mut cursor, mut round) = (HashSet::new(), Some(ScanCursor::default()), 0);
        while let Some(from) = cursor {
            let mut visit = |entry: &Entry| _ = seen.insert(entry.key().to_vec());
            cursor = table.scan(from, &mut 120, &mut visit);
            round += 1;
            (300..5000).for_each(|id| toggle(&mut table, id, round % 4 != 0));
        }
        assert!((0..300u32).all(|id| seen.contains(&id.to_be_bytes()[..])));
        (0..5000).for_each(|id| toggle(&mut table, id, false));
        assert_eq!((table.counts(), table.segments.len()), (Counts::default(), 1));
    }

    #[test]
    fn sampling_finds_exactly_the_keys_with_a_ttl() {
        let mut table = Table::default();
        let set_ttl = |table: &mut Table, id: u32, expiry_ms| {
            let key = id.to_be_bytes();
            let at = table.find(KeyHash::of(&key), &key).unwrap();
            table.update(at, |entry| entry.set_expiry_ms(expiry_ms));
        };
        (0..20_000).for_each(|id| toggle(&mut table, id, true));
        (0..20_000).for_each(|id| set_ttl(&mut table, id, None));
        for count in [1, 30, 3000] {
            (0..count).for_each(|id| set_ttl(&mut table, id, Some(i64::MAX)));
            (10_000..10_000 + 3 * count).for_each(|id| toggle(&mut table, id, false));
            let mut seen = HashSet::new();
            table.sample_expiring(usize::MAX, |entry| _ = seen.insert(entry.key().to_vec()));
            assert_eq!(seen, (0..count).map(|id| id.to_be_bytes().to_vec()).collect());
        }
    }

    #[test]
    fn expiry_passes_find_exactly_the_due_keys() {
        let mut table = Table::default();
        (0..5000).for_each(|id| toggle(&mut table, id, true));
        for now_ms in [1000, 1000, 4900] {
            // Merges can move a segment behind the cursor, which the next pass makes up for.
            for _pass in 0..4 {
                let mut due = Vec::new();
                while table.collect_due(now_ms, 64, &mut due) {
                    for key in due.drain(..) {
                        toggle(&mut table, u32::from_be_bytes((*key).try_into().unwrap()), false);
                    }
                }
            }
            assert_eq!(table.counts().keys as i64, 5000 - now_ms);
        }
    }
}
