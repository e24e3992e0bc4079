//! Shows a drive as the one file of a FUSE mount, for a loop device to sit on.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io, thread};

use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry,
    ReplyOpen, ReplyWrite, Request, Session, WriteFlags,
};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::drive::{Drive, Failed};
use crate::image::{self, BLOCK_BYTES, IMAGE_BYTES};

const FILE_NAME: &str = "drive";
const FILE: INodeNo = INodeNo(2);
const ATTRIBUTES_LAST: Duration = Duration::from_secs(3600);

/// Unmounted when this is dropped, which ends its thread.
pub struct DriveMount {
    home: TempDir,
}

impl DriveMount {
    pub fn new(drive: Arc<Mutex<Drive>>) -> DriveMount {
        let mount = DriveMount { home: TempDir::with_prefix("ringkeep-drive-").unwrap() };
        let root = mount.root();
        fs::create_dir(&root).unwrap();
        let (mounted, is_mounted) = mpsc::channel();
        thread::spawn(move || {
            leave_descriptor_table();
            let session = Session::new(DriveFile(drive), root, &Config::default()).unwrap();
            mounted.send(()).unwrap();
            session.run()
        });
        is_mounted.recv().expect("cannot mount FUSE");
        mount
    }

    pub fn file(&self) -> PathBuf {
        self.root().join(FILE_NAME)
    }

    fn root(&self) -> PathBuf {
        self.home.path().join("mount")
    }
}

impl Drop for DriveMount {
    fn drop(&mut self) {
        image::unmount_or_keep(&self.root(), &mut self.home);
    }
}

/// If the process dies while another thread waits for the drive, that thread cannot exit. Were
/// `/dev/fuse` among its descriptors, the connection would stay open and the wait would never end.
fn leave_descriptor_table() {
    // SAFETY: only this thread's copies are closed, and it is new: it neither owns nor is lent a descriptor.
    let result =
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
    assert_eq!(result, 0, "close_range: {}", io::Error::last_os_error());
}

struct DriveFile(Arc<Mutex<Drive>>);

fn attributes(ino: INodeNo) -> FileAttr {
    let (kind, size) =
        if ino == FILE { (FileType::RegularFile, IMAGE_BYTES) } else { (FileType::Directory, 0) };
    FileAttr {
        ino,
        size: size as u64,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind,
        perm: 0o700,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: BLOCK_BYTES as u32,
        flags: 0,
    }
}

fn answer(reply: ReplyEmpty, outcome: Result<(), Failed>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(Failed) => reply.error(Errno::EIO),
    }
}

impl Filesystem for DriveFile {
    /// A large request arrives in parts. Unless they are asynchronous, the failure of a later part
    /// makes a short write, which the loop device reports as a success.
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        config
            .add_capabilities(InitFlags::FUSE_ASYNC_DIO)
            .map_err(|_| io::ErrorKind::Unsupported.into())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == FILE_NAME {
            reply.entry(&ATTRIBUTES_LAST, &attributes(FILE), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&ATTRIBUTES_LAST, &attributes(ino));
    }

    /// No page cache may stand between the loop device and the drive.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply.data(self.0.lock().read(offset as usize, len as usize));
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.0.lock().write(offset as usize, bytes) {
            Ok(()) => reply.written(bytes.len() as u32),
            Err(Failed) => reply.error(Errno::EIO),
        }
    }

    /// The loop device sends this for a flush, and after a write that must bypass the cache.
    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer(reply, self.0.lock().flush());
    }

    /// The loop device sends this to discard or to write zeros, which is as volatile as any write.
    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        _: i32,
        reply: ReplyEmpty,
    ) {
        answer(reply, self.0.lock().write(offset as usize, &vec![0; len as usize]));
    }
}
