//! The replication stream's name, offsets and recent bytes. The backlog and every replica's
//! pending output are this one copy.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use crate::base::memory::Overhead;
use crate::base::new_id;

const BLOCK_BYTES: usize = 256 * 1024;
/// Released batches whose offsets are remembered, for WAIT.
const RELEASED_MARKS_MAX: usize = 4096;

/// Where a batch of the journal ends in the stream.
struct Mark {
    batch: u64,
    /// The end of its writes, which is what WAIT waits for.
    writes_end: u64,
    /// The end of what its release makes final, later pings and messages included.
    end: u64,
}

/// An offset counts the bytes before a place. Redis's PSYNC counts from one instead.
pub struct History {
    pub id: String,
    /// The id that this stream continues, and the offset where it took over.
    pub previous: Option<(String, u64)>,
    /// Whether the data is known to be exactly what this stream, up to its end, leads to.
    pub is_valid: bool,
    /// Filled blocks with their offsets, then the block that is being filled.
    blocks: VecDeque<(u64, Bytes)>,
    open: BytesMut,
    end: u64,
    /// How much may be sent on.
    released: u64,
    marks: VecDeque<Mark>,
    overhead: Overhead,
}

impl Default for History {
    fn default() -> Self {
        let (blocks, open, marks, overhead) = Default::default();
        History {
            id: new_id(),
            previous: None,
            is_valid: false,
            blocks,
            open,
            end: 0,
            released: 0,
            marks,
            overhead,
        }
    }
}

impl History {
    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn released(&self) -> u64 {
        self.released
    }

    fn open_start(&self) -> u64 {
        self.end - self.open.len() as u64
    }

    /// The offset of the oldest byte that is kept.
    pub fn start(&self) -> u64 {
        self.blocks.front().map_or(self.open_start(), |&(start, _)| start)
    }

    /// Begins again, as the stream `id` at `offset`.
    pub fn restart(&mut self, id: String, offset: u64) {
        *self = History { id, is_valid: true, end: offset, released: offset, ..History::default() };
    }

    /// Makes sure that nobody continues from what has been sent so far.
    pub fn disown(&mut self) {
        *self = History { end: self.end, released: self.end, ..History::default() };
    }

    /// Goes on under another id. Replicas of the old one may continue from anywhere up to here.
    pub fn rename(&mut self, id: String) {
        let old = std::mem::replace(&mut self.id, id);
        self.previous = std::mem::replace(&mut self.is_valid, true).then_some((old, self.end));
    }

    pub fn can_continue(&self, id: &[u8], offset: u64) -> bool {
        let is_ours = id == self.id.as_bytes()
            || self
                .previous
                .as_ref()
                .is_some_and(|(old, until)| id == old.as_bytes() && offset <= *until);
        self.is_valid && is_ours && (self.start()..=self.end).contains(&offset)
    }

    #[inline]
    pub fn append(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if self.open.len() == self.open.capacity() {
                self.close_block();
                self.declare_memory();
                self.open = BytesMut::with_capacity(BLOCK_BYTES);
            }
            let room = self.open.capacity() - self.open.len();
            let (now, later) = bytes.split_at(bytes.len().min(room));
            self.open.extend_from_slice(now);
            self.end += now.len() as u64;
            bytes = later;
        }
    }

    /// Blocks are filled whole, so only the first and the last hold more than the stream.
    fn declare_memory(&mut self) {
        self.overhead.set((self.end - self.start()) as usize + BLOCK_BYTES);
    }

    fn close_block(&mut self) {
        if !self.open.is_empty() {
            self.blocks.push_back((self.open_start(), self.open.split().freeze()));
        }
    }

    /// Everything appended so far may be sent on once the journal releases `batch`.
    pub fn seal(&mut self, batch: u64) {
        self.seal_at(batch, self.end);
    }

    pub fn seal_at(&mut self, batch: u64, offset: u64) {
        match self.marks.back_mut() {
            Some(last) if last.batch >= batch => last.end = offset,
            _ => self.marks.push_back(Mark { batch, writes_end: offset, end: offset }),
        }
    }

    /// The offset that the batches up to `batch` make final, if any of them is remembered.
    pub fn offset_after(&self, batch: u64) -> Option<u64> {
        let count = self.marks.partition_point(|mark| mark.batch <= batch);
        Some(self.marks[count.checked_sub(1)?].end)
    }

    /// An offset that covers `batch`; `None` until the batch is in the stream.
    pub fn offset_of(&self, batch: u64) -> Option<u64> {
        let first = self.marks.partition_point(|mark| mark.batch < batch);
        if batch == 0 { Some(0) } else { self.marks.get(first).map(|mark| mark.writes_end) }
    }

    /// True if more may be sent than before.
    pub fn release(&mut self, batch: u64) -> bool {
        let before = self.released;
        self.released = before.max(self.offset_after(batch).unwrap_or(0));
        while self.marks.get(RELEASED_MARKS_MAX).is_some_and(|mark| mark.batch <= batch) {
            self.marks.pop_front();
        }
        self.released > before
    }

    /// Some of the released bytes from `offset` on, which must still be kept.
    pub fn read(&mut self, offset: u64) -> Bytes {
        if offset >= self.released {
            return Bytes::new();
        } else if offset >= self.open_start() {
            self.close_block();
        }
        let (start, block) =
            &self.blocks[self.blocks.partition_point(|&(start, _)| start <= offset) - 1];
        block.slice((offset - start) as usize..block.len().min((self.released - start) as usize))
    }

    /// Frees the blocks that end before `offset`.
    pub fn trim(&mut self, offset: u64) {
        while self
            .blocks
            .pop_front_if(|(start, block)| *start + block.len() as u64 <= offset)
            .is_some()
        {}
        if self.end > self.start() {
            self.declare_memory();
        }
    }

    /// Forgets bytes that were received but not applied.
    pub fn truncate(&mut self, offset: u64) {
        self.close_block();
        while self.blocks.pop_back_if(|(start, _)| *start >= offset).is_some() {}
        if let Some((start, block)) = self.blocks.back_mut() {
            block.truncate((offset - *start) as usize);
        }
        (self.end, self.released) = (offset, self.released.min(offset));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_released_bytes_are_read() {
        let mut history = History::default();
        history.restart("a".into(), 100);
        for (batch, bytes) in [(4, "one"), (6, "two")] {
            history.append(bytes.as_bytes());
            history.seal(batch);
        }
        assert!(!history.release(3) && history.read(100).is_empty());
        assert!(history.release(5));
        assert_eq!(history.read(101), "ne");
        assert_eq!([0, 5, 7].map(|batch| history.offset_of(batch)), [Some(0), Some(106), None]);
    }

    #[test]
    fn a_later_ping_does_not_move_what_wait_waits_for() {
        let mut history = History::default();
        for bytes in ["write", "ping"] {
            history.append(bytes.as_bytes());
            history.seal(1);
        }
        assert_eq!((history.offset_of(1), history.offset_after(1)), (Some(5), Some(9)));
    }

    #[test]
    fn the_old_id_continues_only_up_to_the_promotion() {
        let mut history = History::default();
        history.restart("old".into(), 10);
        history.append(b"applied, not");
        history.truncate(17);
        history.rename("new".into());
        history.append(b"more");
        assert!(history.can_continue(b"old", 17) && history.can_continue(b"new", 21));
        assert!(!history.can_continue(b"old", 18) && !history.can_continue(b"new", 9));
        history.disown();
        assert!(!history.can_continue(b"new", 21));
    }
}
