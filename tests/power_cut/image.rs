//! Formats a file, and mounts it through a loop device.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use crate::support::output_of;

/// XFS refuses anything under 300 MB. The image is sparse.
pub const IMAGE_BYTES: usize = 320 << 20;
pub const BLOCK_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileSystem {
    Ext4,
    Xfs,
}

pub struct Image {
    pub path: PathBuf,
    pub file_system: FileSystem,
    pub sector_bytes: usize,
    /// Whether the loop device uses direct I/O on the file.
    pub is_direct: bool,
}

impl Image {
    pub fn format(&self) {
        File::create(&self.path).unwrap().set_len(IMAGE_BYTES as u64).unwrap();
        let (mkfs, options) = match self.file_system {
            FileSystem::Ext4 => {
                ("mkfs.ext4", format!("-m 0 -b {BLOCK_BYTES} -E lazy_itable_init=0"))
            }
            FileSystem::Xfs => ("mkfs.xfs", format!("-s size={}", self.sector_bytes)),
        };
        output_of(Command::new(mkfs).arg("-q").args(options.split(' ')).arg(&self.path));
    }

    /// Unmounting also detaches the loop device.
    pub fn mount(&self, at: &Path) {
        let device = LoopDevice::attach(self);
        let options = match self.file_system {
            FileSystem::Ext4 => ["-t", "ext4", "-o", "errors=remount-ro"],
            // Copies of one image are mounted side by side.
            FileSystem::Xfs => ["-t", "xfs", "-o", "nouuid"],
        };
        output_of(Command::new("mount").args(options).arg(&device.0).arg(at));
    }
}

struct LoopDevice(String);

impl LoopDevice {
    fn attach(image: &Image) -> LoopDevice {
        let mut losetup = Command::new("losetup");
        losetup.args(["--find", "--show", "--sector-size", &image.sector_bytes.to_string()]);
        losetup.args(image.is_direct.then_some("--direct-io=on")).arg(&image.path);
        LoopDevice(output_of(&mut losetup).trim_end().into())
    }
}

impl Drop for LoopDevice {
    /// The kernel puts this off for as long as the device is mounted.
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

/// Returns whether nothing is mounted there any more. A killed process's ring lets go of its files
/// a moment after the process is gone, so this tries for a while.
pub fn unmount(at: &Path) -> bool {
    let device = |path: &Path| path.metadata().ok().map(|metadata| metadata.dev());
    let try_unmount =
        || Command::new("umount").arg(at).output().is_ok_and(|run| run.status.success());
    (0..500).any(|_| {
        let done = device(at) == at.parent().and_then(device) || try_unmount();
        if !done {
            std::thread::sleep(Duration::from_millis(20));
        }
        done
    })
}

/// For destructors: `home` must not be emptied while something is mounted in it.
pub fn unmount_or_keep(at: &Path, home: &mut TempDir) {
    if !unmount(at) {
        home.disable_cleanup(true);
        eprintln!("could not unmount {}", at.display());
    }
}
