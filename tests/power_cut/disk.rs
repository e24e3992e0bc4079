//! A small file system on a loop device, which can lose power, fill up or hang.

use std::fs::{self, File};
use std::io::{ErrorKind, Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{FallocateFlags, fallocate};
use tempfile::TempDir;

const FS_IOC_SHUTDOWN: libc::Ioctl = 0x8004_587D;
/// Stop at once, writing neither cached data nor the file system's journal.
const NO_LOG_FLUSH: u32 = 2;
const FIFREEZE: libc::Ioctl = 0xC004_5877;
const FITHAW: libc::Ioctl = 0xC004_5878;
/// XFS refuses anything under 300 MB. The image is sparse.
const IMAGE_BYTES: u64 = 320 << 20;

#[derive(Clone, Copy, Debug)]
pub enum FileSystem {
    Ext4,
    Xfs,
}

pub struct Disk {
    home: TempDir,
}

impl Disk {
    pub fn new(file_system: FileSystem) -> Disk {
        let disk = Disk { home: TempDir::with_prefix("ringkeep-disk-").unwrap() };
        File::create(disk.image()).unwrap().set_len(IMAGE_BYTES).unwrap();
        fs::create_dir(disk.root()).unwrap();
        let (mkfs, options): (_, &[&str]) = match file_system {
            FileSystem::Ext4 => ("mkfs.ext4", &["-q", "-m", "0", "-b", "4096"]),
            FileSystem::Xfs => ("mkfs.xfs", &["-q"]),
        };
        run(Command::new(mkfs).args(options).arg(disk.image()));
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
        assert!(self.unmount(), "the disk is still in use");
        self.mount();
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
        let path = self.root().join("ballast");
        let mut file = File::create(&path).unwrap();
        let mut size = 0;
        for step in [16 << 20, 1 << 20, 64 << 10, 4 << 10] {
            while fallocate(&file, FallocateFlags::empty(), size, step).is_ok() {
                size += step;
            }
        }
        file.seek(SeekFrom::End(0)).unwrap();
        let error = loop {
            if let Err(error) = file.write_all(&[1; 4096]) {
                break error;
            }
        };
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        Ballast(path)
    }

    fn image(&self) -> PathBuf {
        self.home.path().join("image")
    }

    /// With `-o loop`, unmounting also detaches the device.
    fn mount(&self) {
        run(Command::new("mount").args(["-o", "loop"]).arg(self.image()).arg(self.root()));
    }

    /// A killed process's ring lets go of its files a moment after the process is gone.
    fn unmount(&self) -> bool {
        (0..500).any(|_| {
            let done = Command::new("umount").arg(self.root()).output().unwrap().status.success();
            if !done {
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
            done
        })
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
        (Path::new(backing.trim_end()) == self.image().canonicalize().ok()?).then_some(mount)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if !self.unmount() {
            self.home.disable_cleanup(true);
            eprintln!("could not unmount {}", self.root().display());
        }
    }
}

pub struct Hang(File);

impl Drop for Hang {
    fn drop(&mut self) {
        control(&self.0, FITHAW, 0).unwrap();
    }
}

pub struct Ballast(PathBuf);

impl Drop for Ballast {
    /// Truncating frees the blocks at once; XFS frees those of a deleted file in the background.
    fn drop(&mut self) {
        File::create(&self.0).unwrap().sync_all().unwrap();
    }
}

fn control(mount: &File, request: libc::Ioctl, mut argument: u32) -> std::io::Result<()> {
    // SAFETY: the descriptor is open, and these requests touch at most the four bytes given.
    match unsafe { libc::ioctl(mount.as_raw_fd(), request, &raw mut argument) } {
        0 => Ok(()),
        _ => Err(std::io::Error::last_os_error()),
    }
}

fn run(command: &mut Command) {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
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
