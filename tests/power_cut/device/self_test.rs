//! Shows that the drive's faults and its cache are felt through the file system.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use super::drive::{Fault, Requests};
use super::template::SECTOR_SIZES;
use super::volume::Volume;
use crate::image::{BLOCK_BYTES, FileSystem};

const FILE_BYTES: usize = 256 << 10;

/// Runs `test` on each kind of volume, with a synced file of ones on it.
fn on_each_volume(test: impl Fn(&mut Volume, usize)) {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        for sector_bytes in SECTOR_SIZES {
            println!("{file_system:?}, sectors of {sector_bytes} bytes");
            let mut volume = Volume::new(file_system, sector_bytes, 0);
            fs::write(volume.disk.root().join("file"), vec![1; FILE_BYTES]).unwrap();
            open(&volume).sync_all().unwrap();
            test(&mut volume, sector_bytes);
        }
    }
}

fn open(volume: &Volume) -> File {
    let path = volume.disk.root().join("file");
    File::options().write(true).custom_flags(libc::O_DIRECT).open(path).unwrap()
}

/// Goes to the drive at once, without a flush.
fn overwrite(volume: &Volume, byte: u8, len: usize) -> io::Result<()> {
    let buffer = vec![byte; len + BLOCK_BYTES];
    let start = buffer.as_ptr().align_offset(BLOCK_BYTES);
    open(volume).write_all_at(&buffer[start..start + len], 0)
}

fn contents_after_cut(volume: &mut Volume, kept_percent: u8) -> Vec<u8> {
    volume.drive().cut_power(kept_percent);
    volume.remount();
    fs::read(volume.disk.root().join("file")).unwrap()
}

#[test]
#[ignore = "needs root, FUSE and loop devices"]
fn a_cut_keeps_what_was_flushed_and_any_sectors_of_the_rest() {
    on_each_volume(|volume, sector_bytes| {
        overwrite(volume, 2, FILE_BYTES).unwrap();
        let flushes = volume.drive().tally.flushes;
        open(volume).sync_data().unwrap();
        assert!(volume.drive().tally.flushes > flushes, "a sync did not reach the drive");
        overwrite(volume, 3, FILE_BYTES).unwrap();
        assert!(contents_after_cut(volume, 0) == vec![2; FILE_BYTES]);

        overwrite(volume, 4, FILE_BYTES).unwrap();
        let contents = contents_after_cut(volume, 50);
        let runs = contents.chunk_by(|one, next| one == next).map(<[u8]>::len);
        assert_eq!(runs.min(), Some(sector_bytes));
    });
}

#[test]
#[ignore = "needs root, FUSE and loop devices"]
fn the_file_system_outlives_failed_writes_of_data() {
    on_each_volume(|volume, _| {
        volume.drive().fault = Some(Fault::all(Requests::DataWrites));
        assert!(overwrite(volume, 2, FILE_BYTES).is_err());
        fs::create_dir(volume.disk.root().join("directory")).unwrap();
        File::open(volume.disk.root()).unwrap().sync_all().unwrap();
        volume.remount();
        assert!(volume.disk.root().join("directory").exists());
        assert_eq!(volume.drive().tally.grave_errors, 0);
    });
}

#[test]
#[ignore = "needs root, FUSE and loop devices"]
fn a_write_fails_if_any_part_of_it_does() {
    on_each_volume(|volume, _| {
        let len = 2 << 20;
        overwrite(volume, 2, len).unwrap();
        volume.drive().fault = Some(Fault { requests: Requests::DataWrites, percent: 30 });
        for _ in 0..16 {
            let errors = volume.drive().tally.errors;
            let has_failed = overwrite(volume, 3, len).is_err();
            assert_eq!(has_failed, volume.drive().tally.errors > errors);
        }
    });
}

#[test]
#[ignore = "needs root, FUSE and loop devices"]
fn a_failed_flush_stores_nothing_and_can_abort_the_file_system() {
    on_each_volume(|volume, _| {
        volume.drive().fault = Some(Fault::all(Requests::Flushes));
        overwrite(volume, 2, FILE_BYTES + BLOCK_BYTES).unwrap();
        assert!(open(volume).sync_all().is_err());
        assert!(volume.is_down());
        assert!(contents_after_cut(volume, 0) == vec![1; FILE_BYTES]);
        assert!(!volume.disk.has_aborted());
    });
}
