//! Read-only files that stand in for one on a bad disk.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::io::{File, SECTOR_BYTES};

const SECTOR: u64 = SECTOR_BYTES as u64;

/// Reads zeros where the disk gives an error, and remembers where that was.
pub struct Forgiving {
    file: Arc<dyn File>,
    size: u64,
    /// Never asked for again: a failing disk can take seconds over each.
    bad_sectors: Mutex<BTreeSet<u64>>,
}

impl Forgiving {
    pub fn new(file: Arc<dyn File>) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Forgiving { size: file.size()?, file, bad_sectors: Mutex::default() }))
    }

    pub fn is_unreadable_in(&self, range: &Range<u64>) -> bool {
        self.first_bad_sector(range).is_some()
    }

    /// What could not be read so far, in order.
    pub fn unreadable(&self) -> Vec<Range<u64>> {
        let mut ranges = Vec::<Range<u64>>::new();
        for start in self.bad_sectors.lock().iter().map(|sector| sector * SECTOR) {
            let end = self.size.min(start + SECTOR);
            match ranges.last_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => ranges.push(start..end),
            }
        }
        ranges
    }

    fn first_bad_sector(&self, range: &Range<u64>) -> Option<u64> {
        let first = self.bad_sectors.lock().range(range.start / SECTOR..).next().copied();
        first.filter(|sector| sector * SECTOR < range.end)
    }

    fn read(&self, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
        let wanted = self.size.saturating_sub(offset).min(bytes.len() as u64);
        if wanted == 0 {
            return Ok(0);
        }
        let in_sector = wanted.min(SECTOR - offset % SECTOR) as usize;
        let bad = self.first_bad_sector(&(offset..offset + wanted));
        if bad != Some(offset / SECTOR) {
            let good = bad.map_or(wanted, |sector| sector * SECTOR - offset) as usize;
            for length in [good, in_sector] {
                match self.file.read_at(&mut bytes[..length], offset) {
                    Err(error) if is_lost_data(&error) => {}
                    read => return read,
                }
            }
            self.bad_sectors.lock().insert(offset / SECTOR);
        }
        bytes[..in_sector].fill(0);
        Ok(in_sector)
    }
}

/// File systems with checksums of their own give the last two.
fn is_lost_data(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::ENODATA | libc::EBADMSG | libc::EUCLEAN))
}

pub struct InMemory(pub Vec<u8>);

macro_rules! refuse_changes {
    () => {
        fn write_at(&self, _bytes: &[u8], _offset: u64) -> io::Result<usize> {
            Err(io::ErrorKind::ReadOnlyFilesystem.into())
        }

        fn truncate(&self, _size: u64) -> io::Result<()> {
            Err(io::ErrorKind::ReadOnlyFilesystem.into())
        }

        fn reserve(&self, _range: Range<u64>) -> io::Result<()> {
            Err(io::ErrorKind::ReadOnlyFilesystem.into())
        }

        fn drop_cache(&self, _offset: u64) {}

        fn sync(&self) -> io::Result<()> {
            Ok(())
        }

        fn descriptor(&self) -> Option<RawFd> {
            None
        }
    };
}

impl File for Forgiving {
    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
        self.read(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    refuse_changes!();
}

impl File for InMemory {
    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.get(offset as usize..).unwrap_or_default().read(bytes)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    refuse_changes!();
}
