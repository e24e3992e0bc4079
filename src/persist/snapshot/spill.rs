//! A nameless file where small entries wait while one large value occupies the output.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use crate::codec::rdb::Checksum;
use crate::io::{Disk, File, Open};

const READ_BYTES: u64 = 256 << 10;

pub struct Spill {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    /// Created at the first write; most snapshots never need it.
    file: Option<Arc<dyn File>>,
    size: u64,
    /// The file is never synced, so a failed write-back would otherwise go unseen.
    checksum: Checksum,
}

impl Spill {
    pub fn new(disk: Arc<dyn Disk>, path: PathBuf) -> Self {
        Spill { disk, path, file: None, size: 0, checksum: Checksum::default() }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => {
                let file = self.disk.open(&self.path, Open::Create)?;
                self.disk.remove(&self.path)?;
                self.file.insert(file)
            }
        };
        file.write_all_at(bytes, self.size)?;
        self.checksum.update(bytes);
        self.size += bytes.len() as u64;
        Ok(())
    }

    pub fn copy_to(&self, out: &mut dyn Write) -> io::Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        let (mut bytes, mut checksum) = (Vec::new(), Checksum::default());
        for offset in (0..self.size).step_by(READ_BYTES as usize) {
            bytes.resize((self.size - offset).min(READ_BYTES) as usize, 0);
            file.read_exact_at(&mut bytes, offset)?;
            checksum.update(&bytes);
            out.write_all(&bytes)?;
            std::thread::yield_now();
        }
        if checksum.value() != self.checksum.value() {
            return Err(io::Error::other("the spill file did not read back as it was written"));
        }
        Ok(())
    }
}
