//! One simulated file: what reads see, and what would survive a power cut.
//!
//! After failed writeback it behaves as ext4 does: see [`crate::io::DeviceView`].

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::Range;

use fastrand::Rng;

use crate::io::{BLOCK_BYTES, SECTOR_BYTES};

const BLOCK_SECTORS: usize = BLOCK_BYTES / SECTOR_BYTES;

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
    /// The blocks that the device has ever taken.
    written_blocks: BTreeSet<usize>,
    /// Blocks whose first writeback failed. They store nothing until their pages are dropped.
    deaf_blocks: BTreeSet<usize>,
    /// Sectors that are clean in the page cache, although the device has something else.
    stale: BTreeSet<usize>,
    /// The bytes that changed when stale sectors left the page cache, and were not written again.
    forgotten: BTreeSet<usize>,
    pub reserved: usize,
    /// Counts failed writebacks, each of which every descriptor reports once.
    pub errors: u64,
    /// A descriptor that is opened later still reports an error that none has reported yet.
    pub reported_errors: u64,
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

    /// What a direct read gets, which first writes back dirty pages.
    pub fn on_device(&self) -> Vec<u8> {
        let mut bytes = self.visible.clone();
        let is_deaf = |index: &&usize| self.deaf_blocks.contains(&(*index / BLOCK_SECTORS));
        let unstored = self.stale.iter().filter(|index| !self.dirty.contains_key(index));
        for &index in unstored.chain(self.dirty.keys().filter(is_deaf)) {
            copy_sector(&self.stored, &mut bytes, index);
        }
        bytes
    }

    /// Drops the clean pages among `blocks`.
    pub fn evict(&mut self, blocks: Range<usize>) {
        let dirty_blocks: BTreeSet<_> =
            self.dirty.keys().map(|index| index / BLOCK_SECTORS).collect();
        let leaves = |block: usize| blocks.contains(&block) && !dirty_blocks.contains(&block);
        for index in self.stale.extract_if(.., |index| leaves(index / BLOCK_SECTORS)) {
            let sector = index * SECTOR_BYTES..self.visible.len().min((index + 1) * SECTOR_BYTES);
            let changes = |&at: &usize| self.visible[at] != *self.stored.get(at).unwrap_or(&0);
            self.forgotten.extend(sector.filter(changes));
            copy_sector(&self.stored, &mut self.visible, index);
        }
        self.deaf_blocks.retain(|&block| !leaves(block));
    }

    pub fn write_directly(&mut self, bytes: &[u8], offset: usize, call: u64) {
        let blocks = offset / BLOCK_BYTES..(offset + bytes.len()) / BLOCK_BYTES;
        self.deaf_blocks.retain(|block| !blocks.contains(block));
        self.write(bytes, offset, call);
    }

    /// Whether something that was written is now neither in the page cache nor on the device.
    pub fn has_forgotten(&self) -> bool {
        !self.forgotten.is_empty()
    }

    pub fn truncate(&mut self, size: usize, call: u64) {
        let old_size = self.visible.len();
        self.visible.resize(size, 0);
        self.dirty_sizes.push((call, size));
        self.reserved = 0;
        self.deaf_blocks.retain(|&block| block * BLOCK_BYTES < size);
        self.written_blocks.retain(|&block| block * BLOCK_BYTES < size);
        self.soil(size..old_size.max(size).next_multiple_of(BLOCK_BYTES), call);
    }

    /// Stores what calls up to `horizon` changed.
    pub fn sync(&mut self, horizon: u64) {
        let was_dirty = !self.dirty.is_empty();
        for (index, mut versions) in mem::take(&mut self.dirty) {
            if let Some(sector) = take_until(&mut versions, horizon) {
                self.store(index, &sector);
            }
            if !versions.is_empty() {
                self.dirty.insert(index, versions);
            }
        }
        self.stored_size = take_until(&mut self.dirty_sizes, horizon).unwrap_or(self.stored_size);
        if was_dirty && self.dirty_sizes.is_empty() {
            self.stored.truncate(self.stored_size.next_multiple_of(SECTOR_BYTES));
        }
    }

    /// As Linux does, marks every sector clean whether or not it was stored. Reads still see them.
    pub fn fail_writeback(&mut self, random: &mut Rng) {
        self.errors += 1;
        for block in self.dirty.keys().map(|index| index / BLOCK_SECTORS) {
            if !self.written_blocks.contains(&block)
                && block * BLOCK_BYTES < self.visible.len()
                && random.bool()
            {
                self.deaf_blocks.insert(block);
            }
        }
        self.store_some(random);
    }

    fn store_some(&mut self, random: &mut Rng) {
        let kept_percent = [0, 50, 90, 100][random.usize(..4)];
        for (index, versions) in mem::take(&mut self.dirty) {
            let latest = versions.len() - 1;
            let version = (random.u8(..100) < kept_percent)
                .then(|| if random.bool() { latest } else { random.usize(..=latest) });
            if let Some(version) = version {
                self.store(index, &versions[version].1);
            }
            if version != Some(latest) {
                self.stale.insert(index);
            }
        }
    }

    pub fn cut_power(&mut self, random: &mut Rng) {
        self.store_some(random);
        (self.deaf_blocks, self.stale, self.forgotten) = Default::default();
        (self.reported_errors, self.reserved) = (self.errors, 0);
        let sizes = mem::take(&mut self.dirty_sizes);
        let choice =
            if random.bool() { sizes.last() } else { sizes.get(random.usize(..=sizes.len())) };
        self.stored_size = choice.map_or(self.stored_size, |&(_, size)| size);
        // What the last block holds past the size stays on the device.
        self.stored.resize(self.stored_size.next_multiple_of(BLOCK_BYTES), 0);
        self.visible = self.stored[..self.stored_size].to_vec();
        self.written_blocks.retain(|&block| block * BLOCK_BYTES < self.stored_size);
    }

    fn soil(&mut self, range: Range<usize>, call: u64) {
        self.forgotten.retain(|at| !range.contains(at));
        for index in range.start / SECTOR_BYTES..range.end.div_ceil(SECTOR_BYTES) {
            let rest = self.visible.get(index * SECTOR_BYTES..).unwrap_or_default();
            let length = rest.len().min(SECTOR_BYTES);
            let mut sector = [0; SECTOR_BYTES];
            sector[..length].copy_from_slice(&rest[..length]);
            self.dirty.entry(index).or_default().push((call, sector));
        }
    }

    fn store(&mut self, index: usize, sector: &Sector) {
        if self.deaf_blocks.contains(&(index / BLOCK_SECTORS)) {
            self.stale.insert(index);
            return;
        }
        self.stale.remove(&index);
        if index * SECTOR_BYTES < self.visible.len() {
            self.written_blocks.insert(index / BLOCK_SECTORS);
        }
        let end = (index + 1) * SECTOR_BYTES;
        self.stored.resize(self.stored.len().max(end), 0);
        self.stored[end - SECTOR_BYTES..end].copy_from_slice(sector);
    }
}

/// What `from` lacks of the sector reads as zeros.
fn copy_sector(from: &[u8], to: &mut [u8], index: usize) {
    for (at, byte) in to.iter_mut().enumerate().skip(index * SECTOR_BYTES).take(SECTOR_BYTES) {
        *byte = from.get(at).copied().unwrap_or(0);
    }
}

/// Removes the versions made up to `horizon`, and returns the newest of them.
fn take_until<T>(versions: &mut Vec<(u64, T)>, horizon: u64) -> Option<T> {
    let count = versions.partition_point(|(call, _)| *call <= horizon);
    versions.drain(..count).next_back().map(|(_, version)| version)
}
