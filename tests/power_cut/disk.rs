//! A small file system on a loop device, which can lose power, fill up or hang.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate};
use tempfile::TempDir;

pub use crate::image::FileSystem;
use crate::image::{self, Image};

const FS_IOC_SHUTDOWN: libc::Ioctl = 0x8004_587D;
/// Stop at once, writing neither cached data nor the file system's journal.
const NO_LOG_FLUSH: u32 = 2;
const FIFREEZE: libc::Ioctl = 0xC004_5877;
const FITHAW: libc::Ioctl = 0xC004_5878;

pub struct Disk {
    home: TempDir,
    image: Image,
}

impl Disk {
    pub fn new(file_system: FileSystem) -> Disk {
        Disk::with_image(|home| {
            let path = home.join("image");
            let image = Image { path, file_system, sector_bytes: 512, is_direct: false };
            image.format();
            image
        })
    }

    /// Mounts the image that `provide` returns. It is given a directory that lasts as long as the disk.
    pub fn with_image(provide: impl FnOnce(&Path) -> Image) -> Disk {
        let home = TempDir::with_prefix("ringkeep-disk-").unwrap();
        let disk = Disk { image: provide(home.path()), home };
        fs::create_dir(disk.root()).unwrap();
        disk.mount();
        disk
    }

    pub fn root(&self) -> PathBuf {
        self.home.path().join("mount")
    }

    /// Everything not yet on the device is lost, and all I/O fails until [`Disk::power_on`].
    pub fn cut_power(&self) {
        control(&self.own_mount().expect("not our mount"), FS_IOC_SHUTDOWN, NO_LOG_FLUSH).unwrap();
    }

    /// Mounts the device again. Whoever had files open on it must have exited.
    pub fn power_on(&self) {
        self.unmount();
        self.mount();
    }

    pub fn mount(&self) {
        self.image.mount(&self.root());
    }

    pub fn unmount(&self) {
        assert!(image::unmount(&self.root()), "the disk is still in use");
    }

    /// Whether the file system has given up, so that only a remount helps. Syncs nothing.
    pub fn has_aborted(&self) -> bool {
        tempfile::tempfile_in(self.root())
            .is_err_and(|error| error.kind() != ErrorKind::StorageFull)
    }

    /// Makes every write wait until the result is dropped.
    pub fn hang(&self) -> Hang {
        let mount = self.own_mount().expect("not our mount");
        control(&mount, FIFREEZE, 0).unwrap();
        Hang(mount)
    }

    /// Takes all free space until the result is dropped.
    pub fn fill(&self) -> Ballast {
        self.own_mount().expect("not our mount");
        let ballast = Ballast(self.root().join("ballast"));
        ballast.top_up();
        ballast
    }

    /// The mount point, only if it is the loop device that our own image backs. Were the mount
    /// missing, the same path would be a directory of the host's file system, and the calls made
    /// on it would stop the host.
    fn own_mount(&self) -> Option<File> {
        let mount = File::open(self.root()).ok()?;
        let device = mount.metadata().ok()?.dev();
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let backing = format!("/sys/dev/block/{major}:{minor}/loop/backing_file");
        let backing = fs::read_to_string(backing).ok()?;
        (Path::new(backing.trim_end()) == self.image.path.canonicalize().ok()?).then_some(mount)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        image::unmount_or_keep(&self.root(), &mut self.home);
    }
}

pub struct Hang(File);

impl Drop for Hang {
    fn drop(&mut self) {
        control(&self.0, FITHAW, 0).unwrap();
    }
}

pub struct Ballast(PathBuf);

impl Ballast {
    /// Takes whatever has become free.
    pub fn top_up(&self) {
        let mut file = File::options().create(true).append(true).open(&self.0).unwrap();
        let mut size = file.metadata().unwrap().len();
        for step in [16 << 20, 1 << 20, 64 << 10, 4 << 10] {
            while fallocate(&file, FallocateFlags::empty(), size, step).is_ok() {
                size += step;
            }
        }
        let error = loop {
            if let Err(error) = file.write_all(&[1; 4096]) {
                break error;
            }
        };
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }
}

impl Drop for Ballast {
    /// Truncating frees the blocks at once; XFS frees those of a deleted file in the background.
    fn drop(&mut self) {
        let freed = File::create(&self.0).and_then(|file| file.sync_all());
        // A second panic would abort the process, and leave the disk mounted.
        if !std::thread::panicking() {
            freed.unwrap();
        }
    }
}

fn control(mount: &File, request: libc::Ioctl, mut argument: u32) -> std::io::Result<()> {
    // SAFETY: the descriptor is open, and these requests touch at most the four bytes given.
    match unsafe { libc::ioctl(mount.as_raw_fd(), request, &raw mut argument) } {
        0 => Ok(()),
        _ => Err(std::io::Error::last_os_error()),
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_cut_loses_exactly_what_was_not_synced() {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        let disk = Disk::new(file_system);
        let path = disk.root().join("file");
        let mut file = File::create(&path).unwrap();
        file.write_all(b"synced").unwrap();
        file.sync_all().unwrap();
        file.write_all(&[b'x'; 10_000]).unwrap();
        drop(file);
        disk.cut_power();
        disk.power_on();
        assert_eq!(fs::read(&path).unwrap(), b"synced", "{file_system:?}");
        drop(disk.fill());
        drop(disk.hang());
        fs::write(&path, b"usable again").unwrap();
    }
}
