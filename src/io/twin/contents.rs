//! One simulated file: what reads see, and what would survive a power cut.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Range;

use fastrand::Rng;

use crate::io::SECTOR_BYTES;

type Sector = [u8; SECTOR_BYTES];

#[derive(Default)]
pub struct Contents {
    visible: Vec<u8>,
    /// Whole sectors; it may be longer or shorter than `stored_size`.
    stored: Vec<u8>,
    stored_size: usize,
    /// Every unsynced version of each sector, with the call that made it.
    dirty: BTreeMap<usize, Vec<(u64, Sector)>>,
    dirty_sizes: Vec<(u64, usize)>,
}

impl Contents {
    pub fn visible(&self) -> &[u8] {
        &self.visible
    }

    pub fn write(&mut self, bytes: &[u8], offset: usize, call: u64) {
        let end = offset + bytes.len();
        if end > self.visible.len() {
            self.visible.resize(end, 0);
            self.dirty_sizes.push((call, end));
        }
        self.visible[offset..end].copy_from_slice(bytes);
        self.soil(offset..end, call);
    }

    pub fn truncate(&mut self, size: usize, call: u64) {
        let old_size = self.visible.len();
        self.visible.resize(size, 0);
        self.dirty_sizes.push((call, size));
        if size < old_size {
            self.soil(size..old_size, call);
        }
    }

    /// Stores what calls up to `horizon` changed.
    pub fn sync(&mut self, horizon: u64) {
        for (index, mut versions) in mem::take(&mut self.dirty) {
            if let Some(sector) = take_until(&mut versions, horizon) {
                self.store(index, &sector);
            }
            if !versions.is_empty() {
                self.dirty.insert(index, versions);
            }
        }
        self.stored_size = take_until(&mut self.dirty_sizes, horizon).unwrap_or(self.stored_size);
        if self.dirty_sizes.is_empty() {
            self.stored.truncate(self.stored_size.next_multiple_of(SECTOR_BYTES));
        }
    }

    /// As Linux does, marks every sector clean whether or not it was stored. Reads still see them.
    pub fn fail_sync(&mut self, random: &mut Rng) {
        let kept_percent = [0, 50, 90, 100][random.usize(..4)];
        for (index, versions) in mem::take(&mut self.dirty) {
            if random.u8(..100) < kept_percent {
                let version =
                    if random.bool() { versions.len() - 1 } else { random.usize(..versions.len()) };
                self.store(index, &versions[version].1);
            }
        }
    }

    pub fn cut_power(&mut self, random: &mut Rng) {
        self.fail_sync(random);
        let sizes = mem::take(&mut self.dirty_sizes);
        let choice =
            if random.bool() { sizes.last() } else { sizes.get(random.usize(..=sizes.len())) };
        self.stored_size = choice.map_or(self.stored_size, |&(_, size)| size);
        self.stored.resize(self.stored_size, 0);
        self.visible.clone_from(&self.stored);
    }

    fn soil(&mut self, range: Range<usize>, call: u64) {
        for index in range.start / SECTOR_BYTES..range.end.div_ceil(SECTOR_BYTES) {
            let rest = self.visible.get(index * SECTOR_BYTES..).unwrap_or_default();
            let length = rest.len().min(SECTOR_BYTES);
            let mut sector = [0; SECTOR_BYTES];
            sector[..length].copy_from_slice(&rest[..length]);
            self.dirty.entry(index).or_default().push((call, sector));
        }
    }

    fn store(&mut self, index: usize, sector: &Sector) {
        let end = (index + 1) * SECTOR_BYTES;
        self.stored.resize(self.stored.len().max(end), 0);
        self.stored[end - SECTOR_BYTES..end].copy_from_slice(sector);
    }
}

/// Removes the versions made up to `horizon`, and returns the newest of them.
fn take_until<T>(versions: &mut Vec<(u64, T)>, horizon: u64) -> Option<T> {
    let count = versions.partition_point(|(call, _)| *call <= horizon);
    versions.drain(..count).next_back().map(|(_, version)| version)
}
