//! The host's file system.

use std::fs::{self, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{Access, Advice, AtFlags, CWD, FallocateFlags};
use rustix::io::Errno;

use super::anchors::Anchors;
use super::threads::ThreadDriver;
use super::uring::RingDriver;
use super::{Buffer, Disk, File, Identity, Lock, Open, Queue, Stat, directory_of};

/// How queues reach the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// A queue whose ring cannot be created uses threads instead.
    Uring,
    Threads,
}

pub struct SystemDisk {
    backend: Backend,
    started: Instant,
    anchors: Anchors,
}

impl SystemDisk {
    pub fn shared(backend: Backend) -> Arc<dyn Disk> {
        Arc::new(Self { backend, started: Instant::now(), anchors: Anchors::default() })
    }
}

impl Disk for SystemDisk {
    fn anchor(&self, dir: &Path) -> io::Result<()> {
        self.anchors.add(dir)
    }

    fn follow(&self, dir: &Path) -> Option<PathBuf> {
        self.anchors.follow(dir)
    }

    fn is_writable(&self, dir: &Path) -> bool {
        let dir = self.anchors.resolve(dir);
        rustix::fs::accessat(CWD, &dir.path, Access::WRITE_OK, AtFlags::empty()).is_ok()
    }

    fn stat(&self, path: &Path) -> io::Result<Option<Stat>> {
        match fs::metadata(self.anchors.resolve(path)) {
            Ok(found) => Ok(Some(Stat {
                identity: Identity {
                    device: found.dev(),
                    inode: found.ino(),
                    created: found.created().ok(),
                },
                version: (found.len(), found.modified().ok()),
            })),
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR)) => {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn share_access(&self, path: &Path, original: &Path) -> io::Result<()> {
        let original = fs::metadata(self.anchors.resolve(original))?;
        copy_access(&fs::File::open(self.anchors.resolve(path))?, &original)
    }

    fn open(&self, path: &Path, mode: Open) -> io::Result<Arc<dyn File>> {
        let is_direct = matches!(mode, Open::Direct | Open::ReadDirect);
        let file = OpenOptions::new()
            .read(true)
            .write(!matches!(mode, Open::Read | Open::ReadDirect))
            .create(mode == Open::Create)
            .truncate(mode == Open::Create)
            .custom_flags(if is_direct { libc::O_DIRECT } else { 0 })
            .open(self.anchors.resolve(path))?;
        Ok(Arc::new(file))
    }

    fn size(&self, path: &Path) -> io::Result<Option<u64>> {
        let resolved = self.anchors.resolve(path);
        let path = &resolved.path;
        match fs::metadata(path) {
            Ok(metadata) => Ok(Some(metadata.len())),
            // A dangling link is a file that cannot be reached, not an absent one.
            Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        let mut paths = fs::read_dir(self.anchors.resolve(dir))?
            .map(|entry| Ok(dir.join(entry?.file_name())))
            .collect::<io::Result<Vec<_>>>()?;
        paths.sort();
        Ok(paths)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        let dir = self.anchors.resolve(dir);
        fs::create_dir(&dir).or_else(|error| if dir.path.is_dir() { Ok(()) } else { Err(error) })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(self.anchors.resolve(from), self.anchors.resolve(to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(self.anchors.resolve(path)).or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
        })
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        match fs::File::open(self.anchors.resolve(dir))?.sync_all() {
            // Some file systems have no such operation, and need none.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
            result => result,
        }
    }

    /// Locks one byte of the directory, chosen by the name. That leaves no lock file behind and
    /// survives the file being replaced. A directory takes only shared locks, so the claim is to
    /// take one and then see that nobody else has.
    fn lock(&self, path: &Path) -> io::Result<Option<Lock>> {
        let dir = fs::File::open(self.anchors.resolve(directory_of(path)))?;
        let name = path.file_name().unwrap_or_default().as_bytes();
        let byte = (crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Xz, name) >> 2) as libc::off_t;
        let rival = lock_byte(&dir, libc::F_OFD_SETLK, libc::F_RDLCK, byte)
            .and_then(|_| lock_byte(&dir, libc::F_OFD_GETLK, libc::F_WRLCK, byte))
            .unwrap_or_else(|error| {
                log::warn!(
                    "Can't lock {path:?}, so nothing keeps a second server from it: {error}"
                );
                libc::F_UNLCK
            });
        Ok((rival == libc::F_UNLCK).then(|| Box::new(dir) as Lock))
    }

    fn queue(&self, buffer_count: usize, buffer_bytes: usize) -> (Queue, Vec<Buffer>) {
        let mut buffers: Vec<_> =
            (0..buffer_count).map(|_| Buffer::for_registering(buffer_bytes)).collect();
        if self.backend == Backend::Uring {
            match RingDriver::new() {
                Ok(driver) => {
                    if buffer_count > 0
                        && let Err(error) = driver.register(&mut buffers)
                    {
                        log::info!(
                            "Disk buffers are not registered with io_uring (is memlock low?): {error}"
                        );
                    }
                    return (Queue::new(driver), buffers);
                }
                Err(error) => log::info!("No io_uring for disk writes, using a thread: {error}"),
            }
        }
        (Queue::new(ThreadDriver::default()), buffers)
    }

    fn now(&self) -> Duration {
        self.started.elapsed()
    }
}

/// Gives `file` the mode of `original`, and as much of its ownership as this process may.
pub fn copy_access(file: &fs::File, original: &fs::Metadata) -> io::Result<()> {
    // Only root may give a file away; others can still keep its group.
    let _ = fchown(file, Some(original.uid()), Some(original.gid()))
        .or_else(|_| fchown(file, None, Some(original.gid())));
    file.set_permissions(original.permissions())
}

/// Returns the lock type that the kernel reports back.
fn lock_byte(dir: &fs::File, command: i32, kind: i32, byte: libc::off_t) -> io::Result<i32> {
    let mut lock = libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: byte,
        l_len: 1,
        l_pid: 0,
    };
    // SAFETY: the descriptor is open, and both commands take a pointer to one `flock`.
    if unsafe { libc::fcntl(dir.as_raw_fd(), command, &raw mut lock) } == -1 {
        return Err(io::Error::last_os_error());
    }
    Ok(lock.l_type.into())
}

impl File for fs::File {
    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, bytes, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        FileExt::write_at(self, bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn reserve(&self, range: Range<u64>) -> io::Result<()> {
        let length = range.end - range.start;
        // A call that fails keeps what it got, which on ext4 is every free block.
        let volume = rustix::fs::fstatvfs(self)?;
        let free =
            if rustix::process::geteuid().is_root() { volume.f_bfree } else { volume.f_bavail };
        if volume.f_blocks > 0 && free.saturating_mul(volume.f_frsize) < length {
            return Err(Errno::NOSPC.into());
        }
        let allocate =
            || rustix::fs::fallocate(self, FallocateFlags::KEEP_SIZE, range.start, length);
        rustix::io::retry_on_intr(allocate).map_err(|error| match error {
            Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL | Errno::PERM | Errno::NODEV => {
                io::ErrorKind::Unsupported.into()
            }
            error => error.into(),
        })
    }

    fn drop_cache(&self, offset: u64) {
        // A large page that starts before the range would be kept whole.
        const LARGE_PAGE_BYTES: u64 = 32 << 20;
        let _ =
            rustix::fs::fadvise(self, offset - offset % LARGE_PAGE_BYTES, None, Advice::DontNeed);
    }

    fn descriptor(&self) -> Option<RawFd> {
        Some(self.as_raw_fd())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::Request;

    const BACKENDS: [Backend; 2] = [Backend::Uring, Backend::Threads];

    #[test]
    fn a_name_is_claimed_once_until_released() {
        let dir = tempfile::tempdir().unwrap();
        let disk = SystemDisk::shared(Backend::Threads);
        let claim = disk.lock(&dir.path().join("a")).unwrap();
        assert!(claim.is_some());
        assert!(disk.lock(&dir.path().join("a")).unwrap().is_none());
        assert!(disk.lock(&dir.path().join("b")).unwrap().is_some());
        drop(claim);
        assert!(disk.lock(&dir.path().join("a")).unwrap().is_some());
    }

    #[test]
    fn more_requests_than_the_depth_all_complete() {
        for backend in BACKENDS {
            let dir = tempfile::tempdir().unwrap();
            let disk = SystemDisk::shared(backend);
            let file = disk.open(&dir.path().join("f"), Open::Create).unwrap();
            let (mut queue, buffers) = disk.queue(40, 4096);
            for (index, mut buffer) in (0u8..).zip(buffers) {
                buffer[1] = index;
                queue.submit(Request::write(&file, buffer, 1..2, index.into()).then_sync());
            }
            assert_eq!(
                std::iter::from_fn(|| queue.wait()).filter(|done| done.result.is_ok()).count(),
                40
            );
            assert_eq!(fs::read(dir.path().join("f")).unwrap(), (0..40).collect::<Vec<u8>>());

            queue.submit(Request::sync(&file));
            std::iter::repeat_with(|| queue.poll()).flatten().next().unwrap().result.unwrap();
        }
    }

    #[test]
    fn a_failed_write_is_reported_rather_than_its_cancelled_sync() {
        for backend in BACKENDS {
            let disk = SystemDisk::shared(backend);
            let existing = tempfile::NamedTempFile::new().unwrap();
            let file = disk.open(existing.path(), Open::Read).unwrap();
            let (mut queue, mut buffers) = disk.queue(1, 4096);
            let done = queue.run(Request::write(&file, buffers.remove(0), 0..10, 0).then_sync());
            assert_eq!(done.result.unwrap_err().raw_os_error(), Some(libc::EBADF));
        }
    }

    #[test]
    fn a_write_completes_before_its_trailing_sync() {
        let dir = tempfile::tempdir().unwrap();
        let disk = SystemDisk::shared(Backend::Uring);
        let file = disk.open(&dir.path().join("file"), Open::Create).unwrap();
        let Ok(driver) = RingDriver::new() else { return println!("SKIPPED: no io_uring") };
        let mut queue = Queue::new(driver);
        let write = |offset| Request::write(&file, Buffer::new(1), 0..10, offset);
        let first = queue.run(write(0).then_trailing_sync());
        assert!(first.result.is_ok() && first.sync_runs_on);
        let second = queue.run(write(10));
        assert!(second.result.is_ok() && !second.sync_runs_on && !second.buffer.is_empty());
        assert!(queue.wait().is_some_and(|sync| sync.result.is_ok() && sync.buffer.is_empty()));
        assert!(queue.wait().is_none());
        assert_eq!(file.size().unwrap(), 20);
    }
}
