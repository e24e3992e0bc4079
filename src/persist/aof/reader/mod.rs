//! Reads one log file, and tells a torn tail from damage.
//!
//! Nothing is handed out unless it is whole: a batch that matches its annotation, or, where there
//! are no annotations, complete commands and transactions.

mod search;
mod span;
#[cfg(test)]
mod tests;
mod window;

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::filler;
use super::tuning::READ_BYTES;
use crate::codec::annotation::{ANNOTATION_BYTES, Fingerprint, Line, count_zeros};
use crate::io::{File, SECTOR_BYTES};
pub use span::Span;
use span::{Extent, measure};
use window::Window;

/// Redis reads no longer comment.
const COMMENT_BYTES_MAX: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// What a crash leaves of writes that were never synced, or a copy of writes that came after
    /// it had passed. The log before it is sound.
    Torn,
    /// Stored bytes have changed.
    Damaged,
    /// The disk returned an error, which says nothing of the contents.
    Unreadable,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} at offset {offset}")]
pub struct Fault {
    /// The start of the batch, transaction or command that cannot be used.
    pub offset: u64,
    pub kind: FaultKind,
    pub reason: String,
}

pub struct Reader {
    window: Window,
    offset: u64,
    /// False to take annotations for comments, when an edited log is being accepted.
    checked: bool,
    time_ms: Option<u64>,
    last_line: Option<Line>,
    /// False once commands without an annotation have followed `last_line`.
    is_annotated: bool,
    missing_flushes: u64,
}

/// Whether `file` starts with an RDB, which commands may follow.
pub fn starts_with_rdb(file: &dyn File) -> io::Result<bool> {
    let mut magic = [0; 5];
    match file.read_exact_at(&mut magic, 0) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        read => read.map(|()| matches!(&magic, b"REDIS" | b"VALKE" | [b'V', b'C', b'S', ..])),
    }
}

/// Why a rewrite's base is not whole, if it is not. Reading cannot tell: a base that was cut short
/// between two batches holds nothing but sound ones.
pub fn base_fault(path: &Path, file: &dyn File) -> io::Result<Option<&'static str>> {
    let name = path.as_os_str().as_encoded_bytes();
    if name.ends_with(b".base.rdb") {
        return Ok((!starts_with_rdb(file)?).then_some("it does not start as an RDB"));
    }
    if !name.ends_with(b".base.aof") {
        return Ok(None);
    }
    let size = file.size()?;
    let mut bytes = vec![0; ANNOTATION_BYTES.min(size as usize)];
    file.read_exact_at(&mut bytes, 0)?;
    let Some(first) = Line::decode(&bytes, 0) else { return Ok(None) };
    bytes.resize(first.end as usize, 0);
    file.read_exact_at(&mut bytes, size - first.end)?;
    let is_sealed = Line::decode(&bytes, 0).is_some_and(|last| last.batch_end() == last.end);
    Ok((!is_sealed).then_some("the base lacks the empty batch that ends it"))
}

impl Reader {
    /// `offset` is 0, or the end of the RDB that the file starts with.
    pub fn new(file: Arc<dyn File>, offset: u64) -> io::Result<Self> {
        let window = Window::new(file, offset)?;
        Ok(Self {
            window,
            offset,
            checked: true,
            time_ms: None,
            last_line: None,
            is_annotated: false,
            missing_flushes: 0,
        })
    }

    pub(super) fn unchecked(self) -> Self {
        Self { checked: false, ..self }
    }

    /// The end of what has been read. After the last span, only filler and zeros follow it.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Whether nothing but filler and zeros is left.
    pub fn is_at_end(&mut self) -> Result<bool, Fault> {
        let head = self.load(self.offset, filler::END_MARK.len())?;
        if !filler::starts(head) {
            return Ok(head.is_empty());
        }
        let marked = head.iter().zip(filler::END_MARK).take_while(|(a, b)| a == b).count();
        let mut start = self.offset + marked as u64;
        while start < self.window.end {
            let bytes = self.load(start, READ_BYTES)?;
            if !filler::is_all(bytes) {
                return Ok(false);
            }
            start += bytes.len() as u64;
        }
        Ok(true)
    }

    /// Whether the last span that was read had an annotation.
    pub fn is_annotated(&self) -> bool {
        self.is_annotated
    }

    /// Goes on from `offset`, which the caller takes for the start of a command.
    pub fn skip_to(&mut self, offset: u64) {
        self.offset = offset.min(self.window.end);
    }

    /// How many FLUSHALL or FLUSHDB commands were found deleted from under their annotations.
    pub fn missing_flushes(&self) -> u64 {
        self.missing_flushes
    }

    pub(super) fn last_line(&self) -> Option<Line> {
        self.last_line
    }

    /// `None` at the end of the log. After a fault, every call returns that fault.
    pub fn next_span(&mut self) -> Result<Option<Span<'_>>, Fault> {
        loop {
            let (offset, checked) = (self.offset, self.checked);
            let head = self.load(offset, ANNOTATION_BYTES)?;
            let (bytes_offset, length) = match head.first() {
                None => return Ok(None),
                Some(0) => return Err(self.judge_line("unexpected zero bytes")),
                // One changed byte must not pass for the end mark, and cost all that follows it.
                Some(b'#') if let Some(line) = restore_second_byte(head, offset) => {
                    (line.end, self.check_batch(line)?)
                }
                Some(_) if filler::starts(head) && !head.starts_with(b"#~S:") => {
                    return if self.is_at_end()? { Ok(None) } else { Err(self.unwritten()) };
                }
                Some(b'#') if checked && Line::is_resembled_by(head) => {
                    let line = Line::decode(head, offset);
                    let line =
                        line.ok_or_else(|| self.judge_line("a batch's annotation is invalid"))?;
                    (line.end, self.check_batch(line)?)
                }
                Some(b'#') => {
                    self.skip_comment()?;
                    continue;
                }
                Some(_) => (offset, self.measure_commands()?),
            };
            self.offset = bytes_offset + length as u64;
            let bytes = &self.window.loaded(bytes_offset)[..length];
            return Ok(Some(Span { offset, time_ms: self.time_ms, bytes, bytes_offset }));
        }
    }

    /// Returns the length of the batch's commands.
    fn check_batch(&mut self, line: Line) -> Result<usize, Fault> {
        let (annotation, start) = (line.annotation, line.end);
        let expected = annotation.commands;
        let is_whole = expected.length <= self.window.end - start;
        let length = if is_whole { expected.length as usize } else { 0 };
        let bytes = self.load(start, length.max(2))?;
        let is_deleted = annotation.is_flush
            && matches!(bytes, [] | [0, ..] | [b'#'] | [b'#', b'R' | b'T' | b'~' | 0, ..]);
        if !is_deleted {
            if !is_whole {
                return Err(self.judge(true, "the file ends inside a batch"));
            }
            if Fingerprint::of([&bytes[..length]]) != expected {
                let commands = &bytes[..length];
                if line.key.is_some_and(|key| filler::interrupts_batch(commands, start, key)) {
                    return Err(self.unwritten());
                }
                let torn = has_unwritten_part(commands, start, expected.zeros)
                    || line.key.is_some_and(|key| filler::ends_batch(commands, start, key));
                return Err(self.judge(torn, "a batch does not match its checksum"));
            }
        }
        self.missing_flushes += u64::from(is_deleted);
        self.note(line);
        Ok(if is_deleted { 0 } else { length })
    }

    fn note(&mut self, line: Line) {
        self.time_ms = Some(line.annotation.time_ms).filter(|&time_ms| time_ms > 0);
        (self.last_line, self.is_annotated) = (Some(line), true);
    }

    fn skip_comment(&mut self) -> Result<(), Fault> {
        let (offset, is_annotated) = (self.offset, self.is_annotated);
        let bytes = self.load(offset, COMMENT_BYTES_MAX)?;
        let bytes = &bytes[..bytes.len().min(COMMENT_BYTES_MAX)];
        let end = memchr::memchr2(b'\n', 0, bytes);
        let is_ours = is_annotated && matches!(bytes, [_, b'R' | b'T' | b'\n', ..]);
        if is_ours && filler::interrupts_comment(bytes, end.unwrap_or(bytes.len()), offset) {
            return Err(self.unwritten());
        }
        let line = match end {
            Some(end) if bytes[end] == b'\n' => &bytes[..=end],
            Some(_) => return Err(self.judge_line("a comment has zero bytes")),
            None if bytes.len() < COMMENT_BYTES_MAX => {
                return Err(self.judge(true, "the file ends inside a comment"));
            }
            None => return Err(self.judge(false, "a comment is too long")),
        };
        let seconds = line
            .strip_prefix(b"#TS:")
            .and_then(|text| str::from_utf8(text).ok()?.trim().parse::<u64>().ok());
        let (length, annotation) = (line.len(), Line::decode(line, offset));
        self.offset += length as u64;
        self.time_ms = seconds.map(|seconds| seconds.saturating_mul(1000)).or(self.time_ms);
        if let Some(annotation) = annotation {
            self.note(annotation);
        }
        Ok(())
    }

    fn measure_commands(&mut self) -> Result<usize, Fault> {
        let (checked, available) = (self.checked, self.window.end - self.offset);
        let mut wanted = 1;
        loop {
            let bytes = self.load(self.offset, wanted)?;
            match measure(bytes, checked) {
                Extent::Whole(length) => {
                    // An annotation's time is that of its own batch, not of what Redis appended later.
                    let own_time_ms = self.last_line.map(|last| last.annotation.time_ms);
                    if checked
                        && std::mem::take(&mut self.is_annotated)
                        && own_time_ms == self.time_ms
                    {
                        self.time_ms = None;
                    }
                    return Ok(length);
                }
                Extent::Incomplete { .. } if (bytes.len() as u64) < available => {
                    wanted = 2 * bytes.len()
                }
                Extent::Incomplete { in_transaction: true } => {
                    return Err(self.judge(true, "the file ends inside a MULTI/EXEC transaction"));
                }
                Extent::Incomplete { .. } => {
                    return Err(self.judge(true, "the file ends inside a command"));
                }
                Extent::Invalid(reason) => return Err(self.judge(false, &reason)),
            }
        }
    }

    /// Judges a bad line where an annotation may have been.
    ///
    /// A hole before more data is accepted only in a part of the file that we wrote. Such a part
    /// starts with an empty batch, synced on its own, so only that one can be torn with none before it.
    fn judge_line(&mut self, reason: &str) -> Fault {
        let offset = self.offset;
        let is_annotated = self.is_annotated;
        let is_ours = is_annotated || self.window.end - offset <= ANNOTATION_BYTES as u64;
        let torn = match self.load(offset, ANNOTATION_BYTES) {
            Ok(bytes) => {
                let length = Line::expected_bytes(bytes);
                if is_annotated
                    && filler::interrupts_line(&bytes[..length.min(bytes.len())], offset)
                {
                    return self.unwritten();
                }
                bytes.get(..length).is_none_or(|line| has_unwritten_part(line, offset, 0))
            }
            Err(fault) => return fault,
        };
        self.judge(torn && is_ours, reason)
    }

    /// Filler says that this was read, or the power cut, before the write. What follows it may well
    /// have been synced since, so nothing can vouch for it.
    fn unwritten(&self) -> Fault {
        let reason = "a batch is not yet written (a crash, or a copy of a live file)".to_owned();
        Fault { offset: self.offset, kind: FaultKind::Torn, reason }
    }

    /// What looks torn is damage all the same if a later batch says that it had been synced.
    fn judge(&mut self, looks_torn: bool, reason: &str) -> Fault {
        let kind = match looks_torn.then(|| self.is_vouched_for()) {
            Some(Ok(false)) => FaultKind::Torn,
            Some(Err(fault)) => return fault,
            Some(Ok(true)) | None => FaultKind::Damaged,
        };
        Fault { offset: self.offset, kind, reason: reason.to_owned() }
    }

    fn load(&mut self, offset: u64, wanted: usize) -> Result<&[u8], Fault> {
        let unreadable = |error: io::Error| Fault {
            offset,
            kind: FaultKind::Unreadable,
            reason: error.to_string(),
        };
        self.window.load(offset, wanted).map_err(unreadable)
    }
}

/// The annotation that starts like filler, and is sound but for that.
fn restore_second_byte(head: &[u8], offset: u64) -> Option<Line> {
    let rest = head.strip_prefix(&filler::END_MARK[..2])?;
    Line::decode(&[b"#R", &rest[..rest.len().min(ANNOTATION_BYTES)]].concat(), offset)
}

/// Whether `bytes`, which lie at `offset`, have zeros beyond their own that a lost write explains.
/// Those run to the end of a sector, so a single one must be there, or be the last of `bytes`.
fn has_unwritten_part(bytes: &[u8], offset: u64, own_zeros: u32) -> bool {
    let first_sector_end = SECTOR_BYTES - 1 - offset as usize % SECTOR_BYTES;
    let mut ends = bytes.iter().skip(first_sector_end).step_by(SECTOR_BYTES).chain(bytes.last());
    match count_zeros(bytes).wrapping_sub(own_zeros).cast_signed() {
        ..=0 => false,
        1 => ends.any(|&byte| byte == 0),
        2.. => true,
    }
}
