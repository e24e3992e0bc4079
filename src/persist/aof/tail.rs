//! The end of the log in memory: every byte that is not yet synced, from the start of its block.
//!
//! After a failed sync the kernel's copy cannot be trusted, so this one is written again.

use std::collections::VecDeque;
use std::ops::Range;

use super::filler;
use super::tuning::{SEGMENT_BYTES, SPARE_SEGMENTS_MAX};
use crate::base::memory::Overhead;
use crate::codec::annotation::FileKey;
use crate::io::{BLOCK_BYTES, Buffer};

pub fn block_start(offset: u64) -> u64 {
    offset - offset % BLOCK_BYTES as u64
}

pub struct Tail {
    /// Consecutive parts of the file, of `SEGMENT_BYTES` each, from `start` on.
    segments: VecDeque<Buffer>,
    start: u64,
    end: u64,
    /// Registered buffers are at the back, and so are used first.
    spare: VecDeque<Buffer>,
    overhead: Overhead,
}

/// A part of the file that lies in one segment.
pub struct Part {
    pub segment: usize,
    pub range: Range<usize>,
    pub offset: u64,
}

impl Tail {
    pub fn new(buffers: Vec<Buffer>) -> Self {
        Self {
            segments: VecDeque::new(),
            start: 0,
            end: 0,
            spare: buffers.into(),
            overhead: Overhead::default(),
        }
    }

    /// Starts over in a file of `size` bytes that ends in the partial block `last_block`.
    pub fn reset(&mut self, size: u64, last_block: &[u8]) {
        while let Some(buffer) = self.segments.pop_front() {
            self.recycle(buffer);
        }
        self.start = block_start(size);
        self.end = self.start;
        self.append(last_block);
        assert_eq!(self.end, size);
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    #[inline]
    pub fn append(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let length = (self.end - self.start) as usize;
            if length == self.segments.len() * SEGMENT_BYTES {
                self.add_segment();
            }
            let room = &mut self.segments[length / SEGMENT_BYTES][length % SEGMENT_BYTES..];
            let (now, later) = bytes.split_at(bytes.len().min(room.len()));
            room[..now.len()].copy_from_slice(now);
            self.end += now.len() as u64;
            bytes = later;
        }
    }

    pub fn overwrite(&mut self, offset: u64, bytes: &[u8]) {
        for part in self.parts(offset..offset + bytes.len() as u64) {
            let source = &bytes[(part.offset - offset) as usize..][..part.range.len()];
            self.segments[part.segment][part.range].copy_from_slice(source);
        }
    }

    /// Puts the end mark and filler after the log, up to the end of a block, and returns that.
    pub fn pad(&mut self, key: FileKey) -> u64 {
        let end = self.end;
        let padded_end = (end + filler::END_MARK.len() as u64).next_multiple_of(BLOCK_BYTES as u64);
        if padded_end - self.start > (self.segments.len() * SEGMENT_BYTES) as u64 {
            self.add_segment();
        }
        for part in self.parts(end..padded_end) {
            filler::fill(&mut self.segments[part.segment][part.range], part.offset, key, end);
        }
        padded_end
    }

    fn add_segment(&mut self) {
        let segment = self.take_spare(|spare| spare.pop_back());
        self.segments.push_back(segment);
    }

    fn take_spare(&mut self, pick: impl FnOnce(&mut VecDeque<Buffer>) -> Option<Buffer>) -> Buffer {
        pick(&mut self.spare).unwrap_or_else(|| {
            self.overhead.set((self.segments.len() + self.spare.len() + 1) * SEGMENT_BYTES);
            Buffer::new(SEGMENT_BYTES)
        })
    }

    /// Copies what only awaits its sync out of the registered buffers, for the next writes to use.
    pub fn vacate_registered(&mut self, written: u64) {
        for index in 0..(written - self.start) as usize / SEGMENT_BYTES {
            if self.segments[index].is_registered() {
                let mut plain =
                    self.take_spare(|spare| spare.pop_front_if(|it| !it.is_registered()));
                plain.copy_from_slice(&self.segments[index]);
                self.spare.push_back(std::mem::replace(&mut self.segments[index], plain));
            }
        }
    }

    pub fn parts(&self, range: Range<u64>) -> impl Iterator<Item = Part> + use<> {
        let (start, mut offset) = (self.start, range.start);
        std::iter::from_fn(move || {
            let position = (offset - start) as usize;
            let within = position % SEGMENT_BYTES;
            let length = (SEGMENT_BYTES - within).min((range.end - offset) as usize);
            let part =
                Part { segment: position / SEGMENT_BYTES, range: within..within + length, offset };
            offset += length as u64;
            (length > 0).then_some(part)
        })
    }

    pub fn bytes(&self, part: &Part) -> &[u8] {
        &self.segments[part.segment][part.range.clone()]
    }

    /// For lending a segment to a queue.
    pub fn segment_mut(&mut self, part: &Part) -> &mut Buffer {
        &mut self.segments[part.segment]
    }

    /// Forgets the blocks before `synced`.
    pub fn release(&mut self, synced: u64) {
        while synced - self.start >= SEGMENT_BYTES as u64 {
            let buffer = self.segments.pop_front().expect("synced bytes were in a segment");
            self.recycle(buffer);
            self.start += SEGMENT_BYTES as u64;
        }
        // Batches that are synced one by one all start at the front of one buffer, which stays in
        // the CPU's cache and takes each of them in a single write.
        if synced == self.end && block_start(synced) > self.start {
            let last_block =
                (block_start(synced) - self.start) as usize..(synced - self.start) as usize;
            self.start = block_start(synced);
            match self
                .spare
                .pop_back_if(|spare| spare.is_registered() && !self.segments[0].is_registered())
            {
                Some(mut registered) => {
                    registered[..last_block.len()].copy_from_slice(&self.segments[0][last_block]);
                    let plain = std::mem::replace(&mut self.segments[0], registered);
                    self.recycle(plain);
                }
                None => self.segments[0].copy_within(last_block, 0),
            }
        }
    }

    /// Keeps `maxmemory` from evicting keys to make room for these buffers.
    pub fn declare_memory(&mut self) {
        self.overhead.set((self.segments.len() + self.spare.len()) * SEGMENT_BYTES);
    }

    pub fn free_spares(&mut self) {
        self.spare.retain(Buffer::is_registered);
    }

    fn recycle(&mut self, buffer: Buffer) {
        if buffer.is_registered() {
            self.spare.push_back(buffer);
        } else if self.spare.len() < SPARE_SEGMENTS_MAX {
            self.spare.push_front(buffer);
        }
    }
}
