//! Reads a log's file to its end, whatever is wrong with it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::plain::PlainSearch;
use crate::io::File;
use crate::persist::aof::{Fault, FaultKind, Reader, Span};

/// How much of a gap is looked at for the commands that it had.
const GAP_BYTES_MAX: u64 = 16 << 20;

pub enum Piece<'a> {
    Span(Span<'a>),
    Gap(LogGap),
}

pub struct LogGap {
    pub range: Range<u64>,
    pub reason: String,
    /// It is the end of the file, and looks as a crash leaves it.
    pub is_torn_tail: bool,
    /// No checksum vouches for the place where it ends.
    pub ends_by_search: bool,
    head: Vec<u8>,
}

impl LogGap {
    /// The commands at its start that still parse. They are for naming, never for running.
    pub fn for_each_command(&self, mut visit: impl FnMut(&[&[u8]])) {
        let span = Span { offset: 0, time_ms: None, bytes: &self.head, bytes_offset: 0 };
        let (mut commands, mut args) = (span.commands(), Vec::new());
        while let Ok(Some(_)) = commands.next(&mut args) {
            visit(&args);
            args.clear();
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Framing {
    Unknown,
    Batches,
    Plain,
}

pub struct LogWalk {
    file: Arc<dyn File>,
    reader: Reader,
    framing: Framing,
}

impl LogWalk {
    /// `start` is 0, or the end of the RDB that the file starts with.
    pub fn new(file: Arc<dyn File>, start: u64) -> io::Result<Self> {
        let reader = Reader::new(Arc::clone(&file), start)?;
        Ok(LogWalk { file, reader, framing: Framing::Unknown })
    }

    /// Returns the offset after which the file has only padding.
    pub fn run(mut self, mut visit: impl FnMut(Piece)) -> io::Result<u64> {
        loop {
            let fault = match self.reader.next_span() {
                Ok(None) => return Ok(self.reader.offset()),
                Ok(Some(span)) => {
                    let is_batch = span.bytes_offset > span.offset;
                    self.framing = if is_batch { Framing::Batches } else { Framing::Plain };
                    visit(Piece::Span(span));
                    continue;
                }
                Err(fault) if fault.kind == FaultKind::Unreadable => {
                    return Err(io::Error::other(fault));
                }
                Err(fault) => fault,
            };
            let next = self.pass(&fault)?.filter(|&next| next > fault.offset);
            let end = next.map_or_else(|| self.file.size(), Ok)?;
            let mut head = vec![0; end.saturating_sub(fault.offset).min(GAP_BYTES_MAX) as usize];
            self.file.read_exact_at(&mut head, fault.offset)?;
            visit(Piece::Gap(LogGap {
                range: fault.offset..end,
                reason: fault.reason,
                is_torn_tail: next.is_none() && fault.kind == FaultKind::Torn,
                ends_by_search: next.is_some() && self.framing == Framing::Plain,
                head,
            }));
            if next.is_none() {
                return Ok(end);
            }
        }
    }

    /// Moves the reader past the fault, if anything follows it.
    fn pass(&mut self, fault: &Fault) -> io::Result<Option<u64>> {
        let mut search = PlainSearch::new(&*self.file)?;
        if self.framing == Framing::Unknown {
            self.framing = match search.peek(fault.offset, 3)? {
                [b'*', b'0'..=b'9', ..] => Framing::Plain,
                b"#RK" => Framing::Batches,
                _ => Framing::Unknown,
            };
        }
        if self.framing != Framing::Plain && self.reader.skip_fault().map_err(io::Error::other)? {
            self.framing = Framing::Batches;
            return Ok(Some(self.reader.offset()));
        }
        if self.framing == Framing::Batches {
            return Ok(None);
        }
        self.framing = Framing::Plain;
        let next = search.resume(fault.offset, fault.kind == FaultKind::Torn)?;
        Ok(next.inspect(|&offset| self.reader.skip_to(offset)))
    }
}
