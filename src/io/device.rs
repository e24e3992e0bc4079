//! Makes sure that the device holds some bytes, when the page cache cannot be taken at its word.
//!
//! After failed writeback Linux keeps the pages, marked clean, and reports the error once. On ext4
//! it is worse: writing and syncing those pages again succeeds and stores nothing, since their
//! extent stays unwritten. Only pages that were dropped are mapped afresh.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::{BLOCK_BYTES, Buffer, Disk, File, Open};

const READ_BYTES: usize = if cfg!(test) { BLOCK_BYTES } else { 1 << 20 };
/// Without direct reads the cache's copy has to be dropped before the device's can be read, so it is
/// kept in memory meanwhile. No more than this is ever left unsynced.
const KEPT_BYTES_MAX: u64 = 128 << 20;

/// Bytes of a file with their offset, which is the start of a block.
pub type Extent<'a> = (u64, &'a [u8]);

/// One file, as the page cache has it and as the device has it.
pub struct DeviceView {
    cached: Arc<dyn File>,
    direct: Option<Arc<dyn File>>,
    buffer: Buffer,
}

impl DeviceView {
    /// `direct` is the same file, opened past the page cache.
    pub fn new(cached: Arc<dyn File>, direct: Option<Arc<dyn File>>) -> Self {
        DeviceView { cached, direct, buffer: Buffer::new(READ_BYTES) }
    }

    pub fn open(disk: &dyn Disk, path: &Path, mode: Open) -> io::Result<Self> {
        Ok(Self::new(disk.open(path, mode)?, disk.open(path, Open::ReadDirect).ok()))
    }

    pub fn file(&self) -> &Arc<dyn File> {
        &self.cached
    }

    /// What the page cache has of `range`, where the device may not have it.
    pub fn unstored(&mut self, range: Range<u64>) -> io::Result<Vec<(u64, Vec<u8>)>> {
        let (mut found, mut bytes) = (Vec::new(), Vec::new());
        let start = range.start - range.start % BLOCK_BYTES as u64;
        for offset in (start..range.end).step_by(READ_BYTES) {
            if self.direct.is_none() && range.end - offset > KEPT_BYTES_MAX {
                continue;
            }
            bytes.resize((range.end - offset).min(READ_BYTES as u64) as usize, 0);
            self.cached.read_exact_at(&mut bytes, offset)?;
            if self.holds_directly((offset, &bytes))? != Some(true) {
                found.push((offset, bytes.clone()));
            }
        }
        Ok(found)
    }

    /// Returns once `extents` were read back from the device, writing them if it takes that.
    /// The file must be synced, and no other part of it may be in the page cache alone.
    pub fn store(&mut self, extents: &[Extent<'_>]) -> io::Result<()> {
        let size = || self.cached.size().map(|size| size.saturating_sub(BLOCK_BYTES as u64));
        let start = extents.first().map_or_else(size, |&(start, _)| Ok(start))?;
        if !self.holds_all(extents)? {
            self.cached.drop_cache(0);
            for &(offset, bytes) in extents {
                self.cached.write_all_at(bytes, offset)?;
            }
            self.cached.sync()?;
            if !self.holds_all(extents)? {
                log::debug!("What was written and synced at offset {start} does not read back");
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
        }
        // A page that happens to match, or lies further on, may still swallow the next write.
        self.cached.drop_cache(start);
        Ok(())
    }

    fn holds_all(&mut self, extents: &[Extent<'_>]) -> io::Result<bool> {
        let mut has_dropped_cache = false;
        for &(start, bytes) in extents {
            for (offset, bytes) in (start..).step_by(READ_BYTES).zip(bytes.chunks(READ_BYTES)) {
                let holds = match self.holds_directly((offset, bytes))? {
                    Some(holds) => holds,
                    None => {
                        if !std::mem::replace(&mut has_dropped_cache, true) {
                            self.cached.drop_cache(0);
                        }
                        let stored = &mut self.buffer[..bytes.len()];
                        self.cached.read_exact_at(stored, offset)?;
                        stored == bytes
                    }
                };
                if !holds {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// `None` if the file system takes no direct reads.
    fn holds_directly(&mut self, (offset, bytes): Extent<'_>) -> io::Result<Option<bool>> {
        let Some(direct) = &self.direct else { return Ok(None) };
        let blocks = &mut self.buffer[..bytes.len().next_multiple_of(BLOCK_BYTES)];
        match direct.read_at(blocks, offset) {
            Ok(count) => Ok(Some(blocks[..count].starts_with(bytes))),
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                self.direct = None;
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}
