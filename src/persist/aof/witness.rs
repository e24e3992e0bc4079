//! A few bytes that the log is known to hold, by which an overwritten file is noticed.

use std::io;

use super::tail::Tail;
use crate::io::File;

const BYTES: usize = 64;

/// The default one says nothing.
#[derive(Clone, Default)]
pub struct Witness {
    offset: u64,
    bytes: smallvec::SmallVec<[u8; BYTES]>,
}

impl Witness {
    /// The bytes before `end`, as far as the tail has them.
    pub fn before(end: u64, tail: &Tail) -> Self {
        let offset = end.saturating_sub(BYTES as u64).max(tail.start());
        let mut bytes = smallvec::SmallVec::new();
        tail.parts(offset..end).for_each(|part| bytes.extend_from_slice(tail.bytes(&part)));
        Witness { offset, bytes }
    }

    pub fn read_before(end: u64, file: &dyn File) -> io::Result<Self> {
        let offset = end.saturating_sub(BYTES as u64);
        let mut bytes = smallvec::smallvec![0; (end - offset) as usize];
        file.read_exact_at(&mut bytes, offset).map(|()| Witness { offset, bytes })
    }

    /// An error from the disk says nothing either way.
    pub fn is_contradicted_by(&self, file: &dyn File) -> bool {
        let mut found = self.bytes.clone();
        match file.read_exact_at(&mut found, self.offset) {
            Ok(()) => found != self.bytes,
            Err(error) => error.kind() == io::ErrorKind::UnexpectedEof,
        }
    }
}
