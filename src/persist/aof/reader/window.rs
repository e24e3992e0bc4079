//! The part of a log that is in memory.

use std::io;
use std::sync::Arc;

use crate::io::File;
use crate::persist::aof::tuning::READ_BYTES;

pub struct Window {
    file: Arc<dyn File>,
    /// The file's size without its trailing zeros. No command or annotation ends in one.
    pub end: u64,
    bytes: Vec<u8>,
    /// `bytes[..filled]` are the file's from this offset on.
    start: u64,
    filled: usize,
}

impl Window {
    pub fn new(file: Arc<dyn File>, start: u64) -> io::Result<Self> {
        let mut end = file.size()?.max(start);
        let mut bytes = vec![0; READ_BYTES.min((end - start) as usize)];
        while end > start {
            let block = &mut bytes[..READ_BYTES.min((end - start) as usize)];
            end -= block.len() as u64;
            file.read_exact_at(block, end)?;
            if let Some(last) = block.iter().rposition(|&byte| byte != 0) {
                end += last as u64 + 1;
                break;
            }
        }
        Ok(Self { file, end, bytes, start, filled: 0 })
    }

    /// At least `wanted` bytes from `offset` on, or all that the file has.
    pub fn load(&mut self, offset: u64, wanted: usize) -> io::Result<&[u8]> {
        let available = self.end.saturating_sub(offset) as usize;
        let loaded_end = self.start + self.filled as u64;
        let kept = if (self.start..loaded_end).contains(&offset) {
            (loaded_end - offset) as usize
        } else {
            0
        };
        if kept == 0 || kept < wanted.min(available) {
            self.bytes.copy_within(self.filled - kept..self.filled, 0);
            (self.start, self.filled) = (offset, kept);
            let length = wanted.max(READ_BYTES).min(available);
            if length > self.bytes.len() {
                self.bytes.try_reserve_exact(length - self.bytes.len())?;
                self.bytes.resize(length, 0);
            }
            self.file.read_exact_at(&mut self.bytes[kept..length], offset + kept as u64)?;
            self.filled = length;
        }
        Ok(self.loaded(offset))
    }

    /// What is in memory from `offset` on, which the last `load` must have covered.
    pub fn loaded(&self, offset: u64) -> &[u8] {
        &self.bytes[(offset - self.start) as usize..self.filled]
    }
}
