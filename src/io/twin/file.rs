//! An open descriptor of a simulated file.

use std::ops::Range;
use std::os::fd::RawFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fmt, io};

use super::{State, Twin};
use crate::io::{BLOCK_BYTES, File, Open, SECTOR_BYTES};

pub struct TwinFile {
    pub twin: Twin,
    pub index: usize,
    pub path: PathBuf,
    pub mode: Open,
    /// How many of the file's writeback errors this descriptor will not report.
    pub known_errors: AtomicU64,
}

impl TwinFile {
    /// What the place, length and address of a transfer must be multiples of.
    fn check_alignment(&self, bytes: &[u8], offset: usize) -> usize {
        let unit =
            if matches!(self.mode, Open::Direct | Open::ReadDirect) { BLOCK_BYTES } else { 1 };
        let values = [offset, bytes.len(), bytes.as_ptr().addr()];
        assert!(values.iter().all(|value| value.is_multiple_of(unit)));
        unit
    }

    fn write(
        &self,
        state: &mut State,
        bytes: &[u8],
        offset: usize,
        unit: usize,
    ) -> io::Result<usize> {
        state.change()?;
        let mut count = bytes.len();
        if state.faults.full {
            let file = &state.files[self.index];
            let allocated = file.visible().len().next_multiple_of(SECTOR_BYTES).max(file.reserved);
            count = count.min(allocated.saturating_sub(offset)) / unit * unit;
            if count == 0 {
                state.need_space()?;
            }
        }
        if count > unit && state.chance(state.faults.short_writes_percent) {
            count = state.random.usize(1..count / unit) * unit;
            // Only a limit on size or space stops a write inside a sector, and not over old bytes.
            let old_bytes = state.files[self.index].visible().len().saturating_sub(offset);
            if count < old_bytes {
                count = ((offset + count).next_multiple_of(SECTOR_BYTES) - offset).min(bytes.len());
            }
        }
        if self.mode == Open::Direct {
            state.files[self.index].write_directly(&bytes[..count], offset, state.calls);
        } else {
            state.files[self.index].write(&bytes[..count], offset, state.calls);
            // The kernel writes back when it likes, and tells only the next sync how that went.
            if state.chance(state.faults.errors_percent / 2) {
                self.fail_writeback(state);
            }
        }
        Ok(count)
    }

    fn fail_writeback(&self, state: &mut State) {
        log::trace!("{self}: writeback fails");
        state.files[self.index].fail_writeback(&mut state.random);
    }
}

impl fmt::Display for TwinFile {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "file {} {:?} ({:?})", self.index, self.path, self.mode)
    }
}

impl File for TwinFile {
    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = &mut *self.twin.state();
        let mut read =
            |all: &[u8]| io::Read::read(&mut all.get(offset as usize..).unwrap_or_default(), bytes);
        if !matches!(self.mode, Open::Direct | Open::ReadDirect) {
            return read(state.files[self.index].visible());
        }
        state.roll_error()?;
        let count = read(&state.files[self.index].on_device());
        self.check_alignment(bytes, offset as usize);
        count
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        assert!(!matches!(self.mode, Open::Read | Open::ReadDirect));
        let offset = offset as usize;
        let unit = self.check_alignment(bytes, offset);
        let state = &mut *self.twin.state();
        let written = self.write(state, bytes, offset, unit);
        log::trace!("{self}: write {} at {offset}: {written:?}", bytes.len());
        // As on ext4, which truncates the file after a write that failed to extend it.
        if written.is_err() && offset + bytes.len() > state.files[self.index].visible().len() {
            state.files[self.index].reserved = 0;
        }
        written
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.twin.state();
        state.step()?;
        log::trace!("{self}: sync");
        if state.roll_error().is_err() {
            self.fail_writeback(state);
        } else if !state.drops_sync(&self.path) {
            state.files[self.index].sync(state.sync_horizon.unwrap_or(u64::MAX));
        }
        let file = &mut state.files[self.index];
        file.reported_errors = file.errors;
        if self.known_errors.swap(file.errors, Relaxed) == file.errors {
            Ok(())
        } else {
            Err(io::Error::from_raw_os_error(libc::EIO))
        }
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.twin.state().files[self.index].visible().len() as u64)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let state = &mut *self.twin.state();
        state.change()?;
        log::trace!("{self}: truncate to {size}");
        state.files[self.index].truncate(size as usize, state.calls);
        Ok(())
    }

    fn reserve(&self, range: Range<u64>) -> io::Result<()> {
        let state = &mut *self.twin.state();
        if state.is_basic {
            return Err(io::ErrorKind::Unsupported.into());
        }
        state.change()?;
        state.need_space()?;
        let reserved = &mut state.files[self.index].reserved;
        *reserved = (*reserved).max(range.end as usize);
        Ok(())
    }

    fn drop_cache(&self, offset: u64) {
        let state = &mut *self.twin.state();
        // It cannot report the crash, and a caller that went on to read the cache would be misled.
        _ = state.step();
        log::trace!("{self}: drop the cache from {offset}");
        state.files[self.index].evict(offset as usize / BLOCK_BYTES..usize::MAX);
    }

    fn descriptor(&self) -> Option<RawFd> {
        None
    }
}
