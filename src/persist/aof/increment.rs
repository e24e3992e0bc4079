//! The file being appended to: how batches are framed, written and synced.

use std::convert::identity;
use std::io;
use std::mem;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::catalog::write_synced;
use super::filler;
use super::tail::{Tail, block_start};
use super::tuning::{DIRECT_WRITES, PREPARED_BATCH_BYTES_MAX, PREPARED_BYTES};
use super::witness::Witness;
use crate::codec::annotation::{ANNOTATION_BYTES, Annotation, FileKey, Fingerprint};
use crate::io::{BLOCK_BYTES, Buffer, DeviceView, Disk, File, Open, Queue, Request};
use crate::store::journal::Selector;

/// A log that is synced to its end, and ends in a batch.
pub struct OpenFile {
    buffered: Arc<dyn File>,
    direct: Option<Arc<dyn File>>,
    key: FileKey,
    size: u64,
    last_block: Vec<u8>,
    before_last_block: Witness,
}

impl OpenFile {
    pub fn create(disk: &dyn Disk, path: &Path) -> io::Result<Self> {
        let key = FileKey::random();
        create(disk, path, key)?;
        Self::open(disk, path, key)
    }

    pub fn open(disk: &dyn Disk, path: &Path, key: FileKey) -> io::Result<Self> {
        let buffered = disk.open(path, Open::Write)?;
        let direct = DIRECT_WRITES.then(|| disk.open(path, Open::Direct).ok()).flatten();
        let size = buffered.size()?;
        let mut last_block = vec![0; (size - block_start(size)) as usize];
        buffered.read_exact_at(&mut last_block, block_start(size))?;
        let before_last_block = Witness::read_before(block_start(size), &*buffered)?;
        Ok(Self { buffered, direct, key, size, last_block, before_last_block })
    }

    pub fn size(&self) -> u64 {
        self.size
    }
}

/// Makes a file that holds one empty batch, and syncs it.
pub fn create(disk: &dyn Disk, path: &Path, key: FileKey) -> io::Result<()> {
    write_synced(disk, path, &Annotation::seal(0).encode(key, 0))
}

/// Offsets obey `synced <= written <= tail.end()`.
pub struct Increment {
    buffered: Arc<dyn File>,
    direct: Option<Arc<dyn File>>,
    key: FileKey,
    pub written: u64,
    pub synced: u64,
    /// How far the file has blocks, written or not.
    pub reserved: u64,
    before_last_block: Witness,
    /// Those that [`Self::was_overwritten`] last took.
    witnesses: [Witness; 2],
    /// How far filler may have been written beyond the log.
    prepared: u64,
    filler: Buffer,
    /// The end of the last seal, or of what the file held when it was opened.
    sealed: u64,
    /// Where the annotation of the batch being gathered goes.
    open_batch: Option<u64>,
    selector: Selector,
    timestamp_seconds: u64,
}

impl Increment {
    pub fn new(file: OpenFile, tail: &mut Tail) -> Self {
        let OpenFile { buffered, direct, key, size, last_block, before_last_block } = file;
        tail.reset(size, &last_block);
        Self {
            buffered,
            direct,
            key,
            written: size,
            synced: size,
            reserved: size,
            witnesses: [before_last_block.clone(), Witness::before(size, tail)],
            before_last_block,
            prepared: 0,
            filler: Buffer::default(),
            sealed: size,
            open_batch: None,
            selector: Selector::default(),
            timestamp_seconds: 0,
        }
    }

    /// Adds Redis's `#TS` line, once a second. It stands between batches, where Redis's tools may cut.
    pub fn add_timestamp(&mut self, tail: &mut Tail, time_ms: u64) {
        if self.open_batch.is_none() && time_ms / 1000 > self.timestamp_seconds {
            self.timestamp_seconds = time_ms / 1000;
            tail.append(format!("#TS:{}\r\n", self.timestamp_seconds).as_bytes());
        }
    }

    #[inline]
    pub fn add_commands(&mut self, tail: &mut Tail, db: u32, commands: &[u8]) {
        for bytes in [self.selector.select(db), commands] {
            if self.open_batch.is_none() && !bytes.is_empty() {
                self.open_batch = Some(tail.end());
                tail.append(&[0; ANNOTATION_BYTES]);
            }
            tail.append(bytes);
        }
    }

    /// A flush is a batch of its own, without even its SELECT, so that deleting it harms nothing else.
    pub fn add_flush(&mut self, tail: &mut Tail, db: u32, command: &[u8], time_ms: u64) {
        self.add_commands(tail, db, &[]);
        self.end_batch(tail, time_ms);
        tail.append(
            &Annotation {
                is_flush: true,
                durable: self.synced,
                time_ms,
                ..Annotation::of(command)
            }
            .encode(self.key, tail.end()),
        );
        tail.append(command);
    }

    pub fn end_batch(&mut self, tail: &mut Tail, time_ms: u64) {
        if let Some(start) = self.open_batch.take() {
            let parts = tail.parts(start + ANNOTATION_BYTES as u64..tail.end());
            let commands = Fingerprint::of(parts.map(|part| tail.bytes(&part)));
            tail.overwrite(
                start,
                &Annotation { is_flush: false, commands, durable: self.synced, time_ms }
                    .encode(self.key, start),
            );
        }
    }

    /// Adds an empty batch that vouches for all the others, which must be synced.
    pub fn add_seal(&mut self, tail: &mut Tail) {
        assert_eq!(self.synced, tail.end());
        if self.sealed < tail.end() {
            tail.append(&Annotation::seal(self.synced).encode(self.key, self.synced));
            self.sealed = tail.end();
        }
    }

    /// Copies what is new into the page cache, with plain calls.
    pub fn write(&mut self, tail: &mut Tail) -> io::Result<()> {
        if self.written < tail.end() {
            let end = self.marked_end(tail);
            write_range(&*self.buffered, tail, self.written..end)?;
            self.note_written(tail, tail.end());
        }
        Ok(())
    }

    /// As [`Self::write`], through the queue. Returns whether a sync of all of it is running, which
    /// may be so if one `is_due`. Its success must be reported with [`Self::note_synced`].
    pub fn append(&mut self, tail: &mut Tail, queue: &mut Queue, is_due: bool) -> io::Result<bool> {
        if self.written == tail.end() {
            return Ok(false);
        }
        let range = self.written..self.marked_end(tail);
        let link = |last: Request| if is_due { last.then_trailing_sync() } else { last };
        let sync_runs_on = queue_range(queue, &self.buffered, tail, range, link)?;
        self.note_written(tail, tail.end());
        Ok(sync_runs_on)
    }

    /// Where a write has to end: filler that follows the log must start with the end mark.
    fn marked_end(&mut self, tail: &mut Tail) -> u64 {
        if self.prepared <= tail.end() {
            return tail.end();
        }
        let padded_end = tail.pad(self.key);
        self.prepared = self.prepared.max(padded_end);
        padded_end
    }

    /// Writes the whole blocks of what is new past the page cache. That saves a copy, new pages and
    /// their writeback, but waits for the disk. Nothing is padded, so Redis can load the file.
    pub fn write_blocks_directly(&mut self, tail: &mut Tail, queue: &mut Queue) -> io::Result<()> {
        let blocks = self.written.next_multiple_of(BLOCK_BYTES as u64)..block_start(tail.end());
        let is_worthwhile = !blocks.is_empty() && self.prepared <= blocks.end;
        if let Some(direct) = self.direct.as_ref().filter(|_| is_worthwhile) {
            queue_range(queue, &self.buffered, tail, self.written..blocks.start, identity)?;
            match queue_range(queue, direct, tail, blocks.clone(), identity) {
                Ok(_) => self.note_written(tail, blocks.end),
                Err(error) if is_refusal_of_direct_writes(&error) => self.direct = None,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Covers what is written now. Its success must be reported with [`Self::note_synced`].
    pub fn sync_request(&self) -> Request {
        Request::sync(&self.buffered)
    }

    pub fn note_synced(&mut self, tail: &mut Tail, offset: u64) {
        self.synced = offset;
        tail.release(offset);
    }

    /// Writes what is new with a linked sync, on an idle queue.
    ///
    /// A direct write repeats the synced start of its first block. Those bytes do not change, so
    /// they survive whichever of the block's sectors a power cut lets through.
    pub fn write_durably(
        &mut self,
        tail: &mut Tail,
        queue: &mut Queue,
        is_plain: bool,
    ) -> io::Result<()> {
        let padded_end = tail.pad(self.key);
        self.prepare_space(padded_end, tail.end() - self.written);
        let (file, range) = match &self.direct {
            Some(direct) => (direct, block_start(self.written)..padded_end),
            None => (&self.buffered, self.written..padded_end),
        };
        match queue_range(queue, file, tail, range, |last| last.then_sync().plainly(is_plain)) {
            Err(error) if is_refusal_of_direct_writes(&error) && self.direct.take().is_some() => {
                self.rewrite_unsynced(tail)
            }
            Err(error) => Err(error),
            Ok(_) => {
                self.note_written(tail, tail.end());
                self.note_synced(tail, self.written);
                Ok(())
            }
        }
    }

    fn prepare_space(&mut self, padded_end: u64, batch_bytes: u64) {
        if padded_end <= self.prepared {
            return;
        }
        self.prepared = padded_end;
        // ext4 answers a write that fails past the file's end by freeing all that was reserved.
        let is_reserving = self.reserved > self.written;
        let room = if is_reserving {
            block_start(self.reserved).saturating_sub(padded_end)
        } else {
            u64::MAX
        };
        let length = room.min(PREPARED_BYTES as u64) as usize;
        if batch_bytes <= PREPARED_BATCH_BYTES_MAX && length > 0 {
            if self.filler.is_empty() {
                self.filler = Buffer::new(PREPARED_BYTES);
            }
            filler::fill(&mut self.filler[..length], padded_end, self.key, 0);
            self.prepared += length as u64;
            // Without the space the log is only slower; its own write reports a disk that is failing.
            let file = self.direct.as_ref().unwrap_or(&self.buffered);
            if file.write_at(&self.filler[..length], padded_end).is_err() {
                self.reserved = self.written;
            }
        }
    }

    pub fn reserve_until(&mut self, end: u64) -> io::Result<()> {
        let start = self.reserved.max(self.written);
        if end > start {
            self.buffered.reserve(start..end)?;
        }
        self.reserved = start.max(end);
        Ok(())
    }

    fn note_written(&mut self, tail: &Tail, end: u64) {
        if block_start(end) > block_start(self.written) {
            self.before_last_block = Witness::before(block_start(end), tail);
        }
        self.written = end;
    }

    /// Whether someone has emptied, shortened or overwritten the file. Later writes make it
    /// long again and repeat its last block, but no earlier one.
    pub fn was_overwritten(&mut self, tail: &Tail) -> bool {
        let now = [self.before_last_block.clone(), Witness::before(self.written, tail)];
        let earlier = mem::replace(&mut self.witnesses, now);
        earlier.iter().chain(&self.witnesses).any(|it| it.is_contradicted_by(&*self.buffered))
    }

    /// After any failure: writes every unsynced block again, and reads it back from the device.
    ///
    /// The page cache is dropped only once the device takes writes, so that while it does not, a
    /// process that is killed leaves them to the next.
    pub fn rewrite_unsynced(&mut self, tail: &mut Tail) -> io::Result<()> {
        self.reserved = self.written;
        // Each descriptor reports an error of its own accord, however old.
        [&self.buffered].into_iter().chain(&self.direct).for_each(|file| drop(file.sync()));
        // What was acknowledged comes first, since it needs no more space.
        if self.synced < self.written {
            self.store_until(tail, self.written)?;
            self.note_synced(tail, self.written);
        }
        let end = self.marked_end(tail);
        self.store_until(tail, end)?;
        self.note_written(tail, tail.end());
        self.note_synced(tail, self.written);
        Ok(())
    }

    fn store_until(&self, tail: &Tail, end: u64) -> io::Result<()> {
        let range = block_start(self.synced)..end;
        write_range(&*self.buffered, tail, range.clone())?;
        self.buffered.sync()?;
        let extents: Vec<_> =
            tail.parts(range).map(|part| (part.offset, tail.bytes(&part))).collect();
        DeviceView::new(Arc::clone(&self.buffered), self.direct.clone()).store(&extents)
    }

    /// Leaves the file as Redis expects it: written, without filler at its end, and synced.
    /// One that `is_closing` also gives back the space that it has reserved.
    pub fn complete(&mut self, tail: &mut Tail, is_closing: bool) -> io::Result<()> {
        self.write(tail)?;
        if self.prepared > self.written || is_closing {
            self.reserved = self.written;
            self.buffered.truncate(self.written)?;
        } else if self.synced == self.written {
            return Ok(());
        }
        self.buffered.sync()?;
        self.prepared = 0;
        self.note_synced(tail, self.written);
        Ok(())
    }
}

fn write_range(file: &dyn File, tail: &Tail, range: Range<u64>) -> io::Result<()> {
    tail.parts(range).try_for_each(|part| file.write_all_at(tail.bytes(&part), part.offset))
}

/// Writes `range` a segment at a time, and returns whether the last request left a sync running.
fn queue_range(
    queue: &mut Queue,
    file: &Arc<dyn File>,
    tail: &mut Tail,
    range: Range<u64>,
    finish: impl Fn(Request) -> Request,
) -> io::Result<bool> {
    tail.parts(range.clone()).try_fold(false, |_, part| {
        let buffer = mem::take(tail.segment_mut(&part));
        let request = Request::write(file, buffer, part.range.clone(), part.offset);
        let is_last = part.offset + part.range.len() as u64 == range.end;
        let completion = queue.run(if is_last { finish(request) } else { request });
        *tail.segment_mut(&part) = completion.buffer;
        completion.result.map(|()| completion.sync_runs_on)
    })
}

/// The file system opened the file for direct writes, but does not take ours.
fn is_refusal_of_direct_writes(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EINVAL)
}
