//! Reads one log file, and tells a torn tail from damage.
//!
//! Nothing is handed out unless it is whole: a batch that matches its annotation, or, where there
//! are no annotations, complete commands and transactions.

mod span;
#[cfg(test)]
mod tests;
mod window;

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::annotation::{ANNOTATION_BYTES, Annotation, Fingerprint, PREFIX, count_zeros};
use super::tuning::READ_BYTES;
use crate::io::{File, SECTOR_BYTES};
pub use span::Span;
use span::{Extent, measure};
use window::Window;

/// Redis reads no longer comment.
const COMMENT_BYTES_MAX: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// What a crash leaves of writes that were never synced. The log before it is sound.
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
    /// The last annotation, unless commands without one have followed it.
    last_annotation: Option<Annotation>,
    missing_flushes: u64,
}

/// Whether `file` starts with an RDB, which commands may follow.
pub fn starts_with_rdb(file: &dyn File) -> io::Result<bool> {
    let mut magic = [0; 5];
    match file.read_exact_at(&mut magic, 0) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        read => read.map(|()| matches!(&magic, b"REDIS" | b"VALKE")),
    }
}

/// Why a rewrite's base is not whole, if it is not. Reading cannot tell: a base that was cut short
/// between two batches holds nothing but sound ones.
pub fn base_fault(path: &Path, file: &dyn File) -> io::Result<Option<&'static str>> {
    let name = path.as_os_str().as_encoded_bytes();
    if name.ends_with(b".base.rdb") {
        return Ok((!starts_with_rdb(file)?).then_some("it does not start as an RDB"));
    }
    let last_line = file.size()?.checked_sub(ANNOTATION_BYTES as u64);
    let Some(last_line) = last_line.filter(|_| name.ends_with(b".base.aof")) else {
        return Ok(None);
    };
    let annotation_at = |offset| {
        let mut line = [0; ANNOTATION_BYTES];
        file.read_exact_at(&mut line, offset).map(|()| Annotation::decode(&line))
    };
    let is_sealed = annotation_at(last_line)?.is_some_and(|last| last.commands.length == 0);
    let is_ours = annotation_at(0)?.is_some();
    Ok((is_ours && !is_sealed).then_some("the base lacks the empty batch that ends it"))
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
            last_annotation: None,
            missing_flushes: 0,
        })
    }

    pub(super) fn unchecked(self) -> Self {
        Self { checked: false, ..self }
    }

    /// The end of what has been read. After the last span, only zeros follow it.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub(super) fn is_at_end(&self) -> bool {
        self.offset == self.window.end
    }

    /// How many FLUSHALL or FLUSHDB commands were found deleted from under their annotations.
    pub fn missing_flushes(&self) -> u64 {
        self.missing_flushes
    }

    pub(super) fn last_annotation(&self) -> Option<Annotation> {
        self.last_annotation
    }

    /// `None` at the end of the log. After a fault, every call returns that fault.
    pub fn next_span(&mut self) -> Result<Option<Span<'_>>, Fault> {
        loop {
            let (offset, checked) = (self.offset, self.checked);
            let head = self.load(offset, ANNOTATION_BYTES)?;
            let (bytes_offset, length) = match head.first() {
                None => return Ok(None),
                Some(0) => return Err(self.judge_line("unexpected zero bytes")),
                Some(b'#') if checked && Annotation::is_resembled_by(head) => {
                    let annotation = Annotation::decode(head);
                    let annotation = annotation
                        .ok_or_else(|| self.judge_line("a batch's annotation is invalid"))?;
                    (offset + ANNOTATION_BYTES as u64, self.check_batch(annotation)?)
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
    fn check_batch(&mut self, annotation: Annotation) -> Result<usize, Fault> {
        let start = self.offset + ANNOTATION_BYTES as u64;
        let expected = annotation.commands;
        let is_whole = expected.length <= self.window.end - start;
        let length = if is_whole { expected.length as usize } else { 0 };
        let bytes = self.load(start, length.max(2))?;
        let is_deleted = annotation.is_flush
            && matches!(bytes, [] | [0, ..] | [b'#'] | [b'#', b'R' | b'T' | 0, ..]);
        if !is_deleted {
            if !is_whole {
                return Err(self.judge(true, "the file ends inside a batch"));
            }
            if Fingerprint::of([&bytes[..length]]) != expected {
                let torn = has_unwritten_part(&bytes[..length], start, expected.zeros);
                return Err(self.judge(torn, "a batch does not match its checksum"));
            }
        }
        self.missing_flushes += u64::from(is_deleted);
        self.note(annotation);
        Ok(if is_deleted { 0 } else { length })
    }

    fn note(&mut self, annotation: Annotation) {
        self.time_ms = Some(annotation.time_ms).filter(|&time_ms| time_ms > 0);
        self.last_annotation = Some(annotation);
    }

    fn skip_comment(&mut self) -> Result<(), Fault> {
        let bytes = self.load(self.offset, COMMENT_BYTES_MAX)?;
        let bytes = &bytes[..bytes.len().min(COMMENT_BYTES_MAX)];
        let line = match memchr::memchr2(b'\n', 0, bytes) {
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
        let (length, annotation) = (line.len(), Annotation::decode(line));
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
                    if checked
                        && self
                            .last_annotation
                            .take()
                            .is_some_and(|last| Some(last.time_ms) == self.time_ms)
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
        let is_ours =
            self.last_annotation.is_some() || self.window.end - offset <= ANNOTATION_BYTES as u64;
        let torn = match self.load(offset, ANNOTATION_BYTES) {
            Ok(bytes) => {
                bytes.get(..ANNOTATION_BYTES).is_none_or(|line| has_unwritten_part(line, offset, 0))
            }
            Err(fault) => return fault,
        };
        self.judge(torn && is_ours, reason)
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

    fn is_vouched_for(&mut self) -> Result<bool, Fault> {
        let fault_offset = self.offset;
        for start in (fault_offset + 1..self.window.end).step_by(READ_BYTES) {
            let bytes = self.load(start, READ_BYTES + ANNOTATION_BYTES)?;
            let candidates =
                memchr::memmem::find_iter(bytes, PREFIX).take_while(|&at| at < READ_BYTES);
            let mut annotations = candidates.filter_map(|at| Annotation::decode(&bytes[at..]));
            if annotations.any(|annotation| annotation.durable > fault_offset) {
                return Ok(true);
            }
        }
        Ok(false)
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
