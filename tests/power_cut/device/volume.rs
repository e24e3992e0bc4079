//! A real file system on a modelled drive.

use std::fs::File;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::{Mutex, MutexGuard};

use super::drive::Drive;
use super::fuse::DriveMount;
use crate::disk::Disk;
use crate::image::{FileSystem, Image};

/// The fields are dropped in this order, from the top of the stack down.
pub struct Volume {
    pub disk: Disk,
    _mount: DriveMount,
    drive: Arc<Mutex<Drive>>,
    grave_errors_at_mount: u64,
}

impl Volume {
    pub fn new(file_system: FileSystem, sector_bytes: usize, seed: u64) -> Volume {
        let drive = Arc::new(Mutex::new(Drive::new(file_system, sector_bytes, seed)));
        let mount = DriveMount::new(drive.clone());
        let disk = Disk::with_image(|_| Image {
            path: mount.file(),
            file_system,
            sector_bytes,
            is_direct: true,
        });
        Volume { disk, _mount: mount, drive, grave_errors_at_mount: 0 }
    }

    /// All I/O waits while this is held.
    pub fn drive(&self) -> MutexGuard<'_, Drive> {
        self.drive.lock()
    }

    /// Empties the page cache, and ends a fault or a power cut. Whoever had files open must have exited.
    pub fn remount(&mut self) {
        self.disk.unmount();
        self.drive().power_on();
        let tally = self.drive().tally;
        self.grave_errors_at_mount = tally.grave_errors;
        self.disk.mount();
    }

    /// Has no effect if the drive refuses it.
    pub fn commit_journal(&self) {
        let touch =
            |root: File| root.set_modified(SystemTime::now()).and_then(|()| root.sync_all());
        let _ = File::open(self.disk.root()).and_then(touch);
    }

    /// Whether the file system has aborted, and the drive gave it cause to.
    pub fn is_down(&self) -> bool {
        let tally = self.drive().tally;
        tally.grave_errors > self.grave_errors_at_mount && self.disk.has_aborted()
    }
}
