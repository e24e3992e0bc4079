//! Freshly formatted images, each made once and then copied on write.

use std::fs::File;
use std::ops::{Deref, DerefMut, Range};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::ptr;
use std::sync::OnceLock;

use memchr::memmem;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::image::{BLOCK_BYTES, FileSystem, IMAGE_BYTES, Image};
use crate::support::output_of;

pub const SECTOR_SIZES: [usize; 2] = [512, 4096];

const EXT4_EXTENT_MAGIC: [u8; 2] = [0x0A, 0xF3];
/// The entry that holds a directory block's checksum, 12 bytes from its end.
const EXT4_DIRECTORY_TAIL: [u8; 8] = [0, 0, 0, 0, 12, 0, 0, 0xDE];
const XFS_UUID_OFFSET: u64 = 32;

pub struct Template {
    file: File,
    layout: Layout,
}

/// What tells a file system's own blocks from those of its files.
enum Layout {
    /// Only directories and extent trees are put in the space that starts out free.
    Ext4 { free_blocks: Vec<Range<usize>> },
    /// Each piece of metadata, and each log record, has the UUID in its header.
    Xfs { uuid: [u8; 16] },
}

impl Template {
    pub fn of(file_system: FileSystem, sector_bytes: usize) -> &'static Template {
        static TEMPLATES: [[OnceLock<Template>; 2]; 2] =
            [const { [const { OnceLock::new() }; 2] }; 2];
        let size = SECTOR_SIZES.iter().position(|&bytes| bytes == sector_bytes).unwrap();
        TEMPLATES[file_system as usize][size]
            .get_or_init(|| Template::new(file_system, sector_bytes))
    }

    fn new(file_system: FileSystem, sector_bytes: usize) -> Template {
        let home = tempfile::tempdir().unwrap();
        let image =
            Image { path: home.path().join("image"), file_system, sector_bytes, is_direct: false };
        image.format();
        let file = File::open(&image.path).unwrap();
        let layout = match file_system {
            FileSystem::Ext4 => Layout::Ext4 { free_blocks: ext4_free_blocks(&image.path) },
            FileSystem::Xfs => {
                let mut uuid = [0; 16];
                file.read_exact_at(&mut uuid, XFS_UUID_OFFSET).unwrap();
                Layout::Xfs { uuid }
            }
        };
        Template { file, layout }
    }

    pub fn copy(&self) -> PrivateCopy {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel picks an unused address, and the file, being unlinked and read-only, never changes.
        let start = unsafe { mmap(ptr::null_mut(), IMAGE_BYTES, access, flags, &self.file, 0) };
        PrivateCopy(start.unwrap().cast())
    }

    /// Whether a write holds only the contents of files, so that the file system outlives its failure.
    pub fn is_file_data(&self, offset: usize, bytes: &[u8]) -> bool {
        match &self.layout {
            Layout::Xfs { uuid } => memmem::find(bytes, uuid).is_none(),
            Layout::Ext4 { free_blocks } => {
                bytes.chunks(BLOCK_BYTES).zip(offset / BLOCK_BYTES..).all(|(block, number)| {
                    free_blocks.iter().any(|free| free.contains(&number))
                        && !block.starts_with(&EXT4_EXTENT_MAGIC)
                        && !block[block.len() - 12..].starts_with(&EXT4_DIRECTORY_TAIL)
                })
            }
        }
    }
}

fn ext4_free_blocks(image: &Path) -> Vec<Range<usize>> {
    let report = output_of(Command::new("dumpe2fs").env("LC_ALL", "C").arg(image));
    let groups = report.lines().filter_map(|line| line.strip_prefix("  Free blocks: "));
    let ranges = groups.flat_map(|list| list.split(", ")).filter(|range| !range.is_empty());
    let parse = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        first.parse().unwrap()..last.parse::<usize>().unwrap() + 1
    };
    ranges.map(parse).collect()
}

/// The bytes of an image, of which only the changed pages take memory.
pub struct PrivateCopy(*mut u8);

// SAFETY: the mapping has one owner, like a box, and is not tied to a thread.
unsafe impl Send for PrivateCopy {}

impl Deref for PrivateCopy {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: this many bytes are mapped until `self` is dropped.
        unsafe { std::slice::from_raw_parts(self.0, IMAGE_BYTES) }
    }
}

impl DerefMut for PrivateCopy {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`; the mapping is private, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.0, IMAGE_BYTES) }
    }
}

impl Drop for PrivateCopy {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and no borrow of it is left.
        let _ = unsafe { munmap(self.0.cast(), IMAGE_BYTES) };
    }
}
