//! The storage seam: every byte that is stored or loaded passes through a [`Disk`].
//!
//! Calls on [`Disk`] and [`File`] block, so workers never make them. Writes and syncs that should
//! overlap with other work go through a [`Queue`], one for each thread.

mod anchors;
mod buffer;
mod device;
mod queue;
mod stream;
mod system;
mod threads;
#[cfg(test)]
pub mod twin;
mod uring;

use std::any::Any;
use std::io;
use std::ops::Range;
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

pub use buffer::{BLOCK_BYTES, Buffer};
pub use device::DeviceView;
pub use queue::{Completion, Queue, Request};
pub use stream::{FileReader, NewFile};
pub use system::{Backend, SystemDisk, copy_access};

/// What a disk is assumed to write whole or not at all.
pub const SECTOR_BYTES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    Read,
    /// Reads and writes a file that exists.
    Write,
    /// As `Write`, past the page cache: only whole blocks from a [`Buffer`]. Not every file system can.
    Direct,
    /// As `Read`, from the device and in whole blocks. Not every file system can.
    ReadDirect,
    /// As `Write`, on a file that is created or emptied.
    Create,
}

/// A claim on a file name, released on drop or when the process ends.
pub type Lock = Box<dyn Any + Send + Sync>;

/// What tells one file or directory from another that later has its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    device: u64,
    inode: u64,
    /// An inode's number is soon used again.
    created: Option<SystemTime>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub identity: Identity,
    /// The size and the time of the last write.
    pub version: (u64, Option<SystemTime>),
}

pub trait Disk: Send + Sync {
    /// From now on, paths under `dir` lead into that very directory, wherever it is moved.
    fn anchor(&self, dir: &Path) -> io::Result<()>;
    /// Where an anchored directory is now, if it has moved; it is anchored under that name too.
    /// One that was deleted is made again.
    fn follow(&self, dir: &Path) -> Option<PathBuf>;
    fn is_writable(&self, dir: &Path) -> bool;
    /// `None` if nothing has that name.
    fn stat(&self, path: &Path) -> io::Result<Option<Stat>>;
    /// Gives `path` the owner and mode of `original`, as far as this process may.
    fn share_access(&self, path: &Path, original: &Path) -> io::Result<()>;
    fn open(&self, path: &Path, mode: Open) -> io::Result<Arc<dyn File>>;
    /// The size of a file, or `None` if nothing has that name.
    fn size(&self, path: &Path) -> io::Result<Option<u64>>;
    /// The paths of a directory's entries, sorted.
    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>>;
    /// Succeeds if the directory exists already.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Succeeds if the file is gone already.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes creations, renames and removals in a directory durable.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Claims a name, whether or not a file has it. `None` if it is claimed already.
    fn lock(&self, path: &Path) -> io::Result<Option<Lock>>;
    /// A queue for the calling thread, with buffers that are registered if the kernel allows.
    fn queue(&self, buffer_count: usize, buffer_bytes: usize) -> (Queue, Vec<Buffer>);
    /// A monotonic clock. It is part of the seam so that a simulated disk can be slow.
    fn now(&self) -> Duration;
}

pub trait File: Send + Sync {
    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize>;
    /// `fdatasync`. After a failure the page cache may hold, as clean, what the device does not.
    fn sync(&self) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Allocates `range` without changing the size, until the file is truncated.
    /// Gives [`io::ErrorKind::Unsupported`] where the file system cannot.
    fn reserve(&self, range: Range<u64>) -> io::Result<()>;
    /// Asks the kernel to forget the clean pages from `offset` on, and perhaps some before.
    fn drop_cache(&self, offset: u64);
    /// The descriptor for a ring; a simulated file has none.
    fn descriptor(&self) -> Option<RawFd>;

    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        transfer_all(bytes.len(), io::ErrorKind::UnexpectedEof, |done| {
            self.read_at(&mut bytes[done..], offset + done as u64)
        })
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        transfer_all(bytes.len(), io::ErrorKind::WriteZero, |done| {
            self.write_at(&bytes[done..], offset + done as u64)
        })
    }
}

fn transfer_all(
    total: usize,
    stalled: io::ErrorKind,
    mut transfer: impl FnMut(usize) -> io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < total {
        match transfer(done) {
            Ok(0) => return Err(stalled.into()),
            Ok(count) => done += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The directory that holds `path`; `.` for a bare name.
pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Whether the disk is full or failing, which may pass. Other errors need an operator.
pub fn may_pass(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull, TimedOut};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge | TimedOut)
        || matches!(error.raw_os_error(), Some(libc::EIO | libc::ENOLINK | libc::EREMOTEIO))
}

/// The error's text without its number, as Redis would show it.
pub fn describe(error: &io::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().to_owned()
}

/// Takes the lock on a data file, or says that another process has it.
pub fn claim(disk: &dyn Disk, path: &Path) -> io::Result<Lock> {
    // A killed server's locks can outlive it for a moment.
    const LOCK_PATIENCE: Duration = Duration::from_millis(500);
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match disk.lock(path)? {
            Some(lock) => return Ok(lock),
            None if Instant::now() < deadline => std::thread::sleep(LOCK_PATIENCE / 20),
            None => {
                let reason =
                    format!("{path:?} is locked: it is already in use by another server or tool");
                return Err(io::Error::new(io::ErrorKind::ResourceBusy, reason));
            }
        }
    }
}
