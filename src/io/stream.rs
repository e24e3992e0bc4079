//! Reading a file from start to end, and writing one that appears whole or not at all.

use std::io::{self, Read, Write};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{BLOCK_BYTES, Buffer, Disk, File, Lock, Open, Queue, Request, directory_of};

const BUFFER_COUNT: usize = 4;
/// Tiny under test, so that small files also have several writes in flight.
const BUFFER_BYTES: usize = if cfg!(test) { 4096 } else { 512 << 10 };

/// Unbuffered sequential reads.
pub struct FileReader {
    file: Arc<dyn File>,
    offset: u64,
}

impl FileReader {
    pub fn new(file: Arc<dyn File>, offset: u64) -> Self {
        Self { file, offset }
    }
}

impl Read for FileReader {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(bytes, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

/// Bytes in memory as a read-only file, for tests and fuzz targets.
#[cfg(any(test, feature = "internals"))]
impl File for Vec<u8> {
    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
        self.get(offset as usize..).unwrap_or_default().read(bytes)
    }

    fn write_at(&self, _bytes: &[u8], _offset: u64) -> io::Result<usize> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.len() as u64)
    }

    fn truncate(&self, _size: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn reserve(&self, _range: std::ops::Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn drop_cache(&self, _offset: u64) {}

    fn descriptor(&self) -> Option<std::os::fd::RawFd> {
        None
    }
}

/// A file written under a temporary name, which is removed on drop unless it was finished.
///
/// The name is locked meanwhile, so another server that starts in the same directory does not take
/// it for a leftover. The first error is final: nothing written before it can be trusted.
pub struct NewFile {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    file: Arc<dyn File>,
    /// The same file past the page cache, once a whole buffer has been written that way.
    direct: Option<Arc<dyn File>>,
    _claim: Lock,
    queue: Queue,
    idle: Vec<Buffer>,
    filling: Buffer,
    filled: usize,
    submitted: u64,
    first_byte: Option<u8>,
    sync_interval_bytes: Option<u64>,
    next_sync: u64,
    failure: Option<io::ErrorKind>,
    finished: bool,
}

impl NewFile {
    /// With `sync_interval_bytes` the file is synced as it grows, so that dirty pages do not pile up.
    pub fn create(
        disk: &Arc<dyn Disk>,
        temp_path: &Path,
        sync_interval_bytes: Option<u64>,
    ) -> io::Result<Self> {
        let claim = disk.lock(temp_path)?.ok_or(io::ErrorKind::ResourceBusy)?;
        let file = disk.open(temp_path, Open::Create)?;
        // Not registered: the memlock limit is small, and the log needs it more.
        let (queue, _) = disk.queue(0, 0);
        let mut idle: Vec<_> = (0..BUFFER_COUNT).map(|_| Buffer::new(BUFFER_BYTES)).collect();
        Ok(Self {
            disk: Arc::clone(disk),
            path: temp_path.to_owned(),
            file,
            direct: None,
            _claim: claim,
            queue,
            filling: idle.pop().expect("there is a buffer"),
            idle,
            filled: 0,
            submitted: 0,
            first_byte: None,
            sync_interval_bytes,
            next_sync: sync_interval_bytes.unwrap_or(u64::MAX),
            failure: None,
            finished: false,
        })
    }

    /// Takes the owner and mode of `original`, so that a tool run as root neither locks the server
    /// out of its file nor lets others read it.
    pub fn share_access_with(&self, original: &Path) -> io::Result<()> {
        self.disk.share_access(&self.path, original)
    }

    /// Makes the contents durable under the temporary name, and returns their size.
    pub fn finish(mut self) -> io::Result<u64> {
        self.sync()?;
        self.finished = true;
        Ok(self.submitted)
    }

    /// Syncs the file, renames it to `path` and syncs the directory. Returns its size.
    pub fn commit(mut self, path: &Path) -> io::Result<u64> {
        self.sync()?;
        self.disk.rename(&self.path, path)?;
        self.finished = true;
        self.disk.sync_dir(directory_of(path))?;
        Ok(self.submitted)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.flush()?;
        self.queue.run(Request::sync(&self.file)).result?;
        // A clean-up job may have emptied it, and later writes then leave a hole at its start.
        let (mut first_byte, size) = ([0], self.file.size()?);
        self.file.read_at(&mut first_byte, 0)?;
        if size != self.submitted || self.first_byte.is_some_and(|byte| [byte] != first_byte) {
            return Err(io::Error::other(format!(
                "{:?} was changed while it was written",
                self.path
            )));
        }
        Ok(())
    }

    /// A large file bypasses the page cache: filling and writing back its pages would take the
    /// kernel milliseconds at a time, on the workers' cores.
    fn try_direct(&self) -> Option<Arc<dyn File>> {
        let direct = self.disk.open(&self.path, Open::Direct).ok()?;
        direct.write_all_at(&self.filling[..BLOCK_BYTES], 0).ok().map(|()| direct)
    }

    fn submit(&mut self) -> io::Result<()> {
        let length = mem::take(&mut self.filled);
        let is_aligned =
            length == BUFFER_BYTES && self.submitted.is_multiple_of(BUFFER_BYTES as u64);
        if is_aligned && self.submitted == 0 {
            self.direct = self.try_direct();
        }
        let file = self.direct.as_ref().filter(|_| is_aligned).unwrap_or(&self.file);
        let mut request =
            Request::write(file, mem::take(&mut self.filling), 0..length, self.submitted);
        self.submitted += length as u64;
        if let Some(interval) =
            self.sync_interval_bytes.filter(|_| self.submitted >= self.next_sync)
        {
            self.next_sync = self.submitted + interval;
            request = request.then_sync();
        }
        self.queue.submit(request);
        if self.idle.is_empty() {
            self.reclaim()?;
        }
        self.filling = self.idle.pop().expect("a buffer was reclaimed");
        Ok(())
    }

    /// Waits for one request; false if there was none.
    fn reclaim(&mut self) -> io::Result<bool> {
        let Some(completion) = self.queue.wait() else { return Ok(false) };
        self.idle.push(completion.buffer);
        completion.result.inspect_err(|error| self.failure = Some(error.kind()))?;
        Ok(true)
    }

    fn check(&self) -> io::Result<()> {
        self.failure.map_or(Ok(()), |kind| Err(kind.into()))
    }
}

impl Write for NewFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.check()?;
        if self.filled == self.filling.len() {
            self.submit()?;
        }
        let count = bytes.len().min(self.filling.len() - self.filled);
        self.filling[self.filled..][..count].copy_from_slice(&bytes[..count]);
        self.filled += count;
        self.first_byte = self.first_byte.or(bytes.first().copied());
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.check()?;
        if self.filled > 0 {
            self.submit()?;
        }
        while self.reclaim()? {}
        Ok(())
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        if !self.finished
            && let Err(error) = self.disk.remove(&self.path)
        {
            log::warn!("Can't remove the temporary file {:?}: {error}", self.path);
        }
    }
}
