//! A model of a drive with a volatile write cache.

use fastrand::Rng;

use super::template::{PrivateCopy, Template};
use crate::image::{BLOCK_BYTES, FileSystem};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Requests {
    /// The file system stays up.
    DataWrites,
    /// The file system aborts if its journal needs one.
    Flushes,
    WritesAndFlushes,
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub requests: Requests,
    pub percent: u8,
}

impl Fault {
    pub const fn all(requests: Requests) -> Fault {
        Fault { requests, percent: 100 }
    }
}

/// A request was answered with an error.
pub struct Failed;

/// Counts since the drive was made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub flushes: u64,
    pub errors: u64,
    /// The errors that a file system may not outlive.
    pub grave_errors: u64,
}

struct CachedWrite {
    offset: usize,
    old: Vec<u8>,
    new: Vec<u8>,
}

pub struct Drive {
    template: &'static Template,
    sector_bytes: usize,
    /// What a read sees. What is stored is this, less the writes in `cache`.
    contents: PrivateCopy,
    cache: Vec<CachedWrite>,
    has_power: bool,
    rng: Rng,
    pub fault: Option<Fault>,
    pub tally: Tally,
}

impl Drive {
    pub fn new(file_system: FileSystem, sector_bytes: usize, seed: u64) -> Drive {
        let template = Template::of(file_system, sector_bytes);
        Drive {
            template,
            sector_bytes,
            contents: template.copy(),
            cache: Vec::new(),
            has_power: true,
            rng: Rng::with_seed(seed),
            fault: None,
            tally: Tally::default(),
        }
    }

    pub fn read(&self, offset: usize, len: usize) -> &[u8] {
        let rest = self.contents.get(offset..).unwrap_or_default();
        &rest[..len.min(rest.len())]
    }

    /// A write that fails may still have changed some of its sectors.
    pub fn write(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Failed> {
        if !self.has_power {
            return Err(Failed);
        }
        let is_data = self.fault.is_some() && self.template.is_file_data(offset, bytes);
        let outcome = self.attempt(is_data.then_some(Requests::DataWrites));
        let percent = if outcome.is_ok() { 100 } else { self.rng.choice([0, 0, 50]).unwrap() };
        let old = self.read(offset, bytes.len()).to_vec();
        self.apply(offset, bytes, percent);
        let new = self.read(offset, bytes.len()).to_vec();
        self.cache.push(CachedWrite { offset, old, new });
        outcome
    }

    /// A flush that fails leaves the cache as it was.
    pub fn flush(&mut self) -> Result<(), Failed> {
        if !self.has_power {
            return Err(Failed);
        }
        self.attempt(Some(Requests::Flushes))?;
        self.cache.clear();
        self.tally.flushes += 1;
        Ok(())
    }

    /// Each cached version of each sector is stored with this chance, and the newest stored one stays.
    pub fn cut_power(&mut self, kept_percent: u8) {
        self.has_power = false;
        let cache = std::mem::take(&mut self.cache);
        cache.iter().rev().for_each(|write| self.apply(write.offset, &write.old, 100));
        cache.iter().for_each(|write| self.apply(write.offset, &write.new, kept_percent));
    }

    pub fn power_on(&mut self) {
        self.has_power = true;
        self.fault = None;
    }

    /// `kind` is `None` for a write of metadata.
    fn attempt(&mut self, kind: Option<Requests>) -> Result<(), Failed> {
        let Some(Fault { requests, percent }) = self.fault else { return Ok(()) };
        let is_exposed = requests == Requests::WritesAndFlushes || Some(requests) == kind;
        if !is_exposed || self.rng.u8(..100) >= percent {
            return Ok(());
        }
        self.tally.errors += 1;
        self.tally.grave_errors += u64::from(kind != Some(Requests::DataWrites));
        Err(Failed)
    }

    fn apply(&mut self, offset: usize, bytes: &[u8], percent: u8) {
        // ext4 does not mount if the two sectors of its superblock disagree, whatever runs on it.
        let unit_bytes = match percent {
            0 | 100 => bytes.len(),
            _ if offset < BLOCK_BYTES => BLOCK_BYTES,
            _ => self.sector_bytes,
        };
        for (unit, at) in bytes.chunks(unit_bytes).zip((offset..).step_by(unit_bytes)) {
            if self.rng.u8(..100) < percent {
                self.contents[at..at + unit.len()].copy_from_slice(unit);
            }
        }
    }
}
