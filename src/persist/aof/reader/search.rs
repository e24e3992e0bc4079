//! Looks past a fault for annotations, among bytes that may be any user's.

use super::{Fault, Reader};
use crate::codec::annotation::{ANNOTATION_BYTES, FileKey, Line, PREFIX};
use crate::persist::aof::tuning::READ_BYTES;

/// An editor may have deleted this much before an annotation, which changes the key that it gives.
/// A guess has one chance in 2^32 of coming that close, so only one annotation is allowed it.
const DELETED_BYTES_MAX: u64 = 1 << 32;

/// What is known at a fault, by which the file's own annotations are told from a user's bytes.
struct Clues {
    key: Option<FileKey>,
    has_annotations: bool,
    /// The end of the last batch that is known to be the file's own.
    batch_end: u64,
    /// The last annotation that was looked at, whoever's it is.
    last: Option<Line>,
    /// The one whose batch ends last, and so is inside no other.
    outermost: Option<Line>,
}

impl Clues {
    fn is_own(&mut self, line: &Line) -> bool {
        self.last = Some(*line);
        if self.outermost.is_none_or(|outer| line.batch_end() > outer.batch_end()) {
            self.outermost = Some(*line);
        }
        let is_own = match self.key {
            Some(key) => line.key == Some(key),
            // Without a key there is only the framing: what lies inside a batch is a user's.
            None if line.offset < self.batch_end => false,
            None => line.is_seal() || (self.has_annotations && line.key.is_none()),
        };
        if is_own {
            self.batch_end = line.batch_end();
        }
        is_own
    }

    /// The last annotation of the file, if it is the file's own and an edit has moved it.
    fn moved_last(&self, file_end: u64) -> Option<Line> {
        self.last.filter(|last| match (self.key, last.key) {
            (Some(key), Some(later)) => key.deleted_before(later) < DELETED_BYTES_MAX,
            (None, None) => self.has_annotations && last.end == file_end,
            _ => false,
        })
    }
}

impl Reader {
    /// Whether a later batch says that the file was synced past the fault.
    pub(super) fn is_vouched_for(&mut self) -> Result<bool, Fault> {
        let (mut clues, fault_offset) = (self.clues()?, self.offset);
        let vouches = |line: &Line| line.annotation.durable > fault_offset;
        let found = self.find_line(|line| clues.is_own(line) && vouches(line))?;
        Ok(found.or(clues.moved_last(self.window.end)).as_ref().is_some_and(vouches))
    }

    /// After a fault, moves to the next batch that is the file's own. False if there is none.
    ///
    /// A stored log can pass for that only in a file of version 1, or one that has lost its start.
    pub fn skip_fault(&mut self) -> Result<bool, Fault> {
        let mut clues = self.clues()?;
        let mut next = self.find_line(|line| clues.is_own(line))?;
        // If the key was lost with the file's start, or changed by an edit, the file's end has it.
        let has_lost_start = self.offset == 0 && !clues.has_annotations;
        let witness = match next {
            Some(seal) if has_lost_start => Some(seal),
            Some(_) => None,
            None if has_lost_start => self.unless_stored(clues.outermost)?,
            None => clues.moved_last(self.window.end),
        };
        if let Some(last) = witness {
            next = self.find_line(|line| line.key == last.key)?;
        }
        self.offset = next.map_or(self.offset, |line| line.offset);
        Ok(next.is_some())
    }

    /// A log that is stored in one of Redis's is followed by the end of its argument.
    fn unless_stored(&mut self, last: Option<Line>) -> Result<Option<Line>, Fault> {
        let Some(line) = last.filter(|line| line.batch_end() < self.window.end) else {
            return Ok(last);
        };
        let is_stored = self.load(line.batch_end(), 2)?.starts_with(b"\r\n");
        Ok((!is_stored).then_some(line))
    }

    fn clues(&mut self) -> Result<Clues, Fault> {
        let offset = self.offset;
        let faulty = Line::decode(self.load(offset, ANNOTATION_BYTES)?, offset);
        let nearest = faulty.or(self.last_line);
        Ok(Clues {
            key: nearest.and_then(|line| line.key),
            has_annotations: nearest.is_some(),
            batch_end: faulty.map_or(0, |line| line.batch_end()),
            last: None,
            outermost: None,
        })
    }

    fn find_line(&mut self, mut wanted: impl FnMut(&Line) -> bool) -> Result<Option<Line>, Fault> {
        for start in (self.offset + 1..self.window.end).step_by(READ_BYTES) {
            let bytes = self.load(start, READ_BYTES + ANNOTATION_BYTES)?;
            let places = memchr::memmem::find_iter(bytes, PREFIX).take_while(|&at| at < READ_BYTES);
            let mut lines = places.filter_map(|at| Line::decode(&bytes[at..], start + at as u64));
            if let Some(line) = lines.find(&mut wanted) {
                return Ok(Some(line));
            }
        }
        Ok(None)
    }
}
