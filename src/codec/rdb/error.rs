//! Why an RDB could not be read, and where.

use std::{fmt, io};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("read failed: {0}")]
    Io(io::Error),
    #[error("unexpected end of file")]
    Truncated,
    #[error("not an RDB file: it starts with neither REDIS nor VALKEY")]
    NotRdb,
    #[error("{0} is not supported")]
    Unsupported(String),
    #[error("damaged data: {0}")]
    Damaged(&'static str),
    #[error("wrong checksum: the file says {stored:016x}, its contents give {computed:016x}")]
    Checksum { stored: u64, computed: u64 },
    /// Well-formed data that the reader's caller cannot take.
    #[error("{0}")]
    Refused(String),
}

/// Boxed, to keep the results of the reader's inner loop small.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    offset: u64,
    problem: Problem,
    key: Option<String>,
}

impl Error {
    #[cold]
    pub fn new(offset: u64, problem: Problem) -> Error {
        Error(Box::new(Details { offset, problem, key: None }))
    }

    #[cold]
    pub(super) fn damaged(offset: u64, what: &'static str) -> Error {
        Error::new(offset, Problem::Damaged(what))
    }

    /// For a key that its database has had before, which only the reader's caller can tell.
    pub fn repeated_key(offset: u64, key: &[u8]) -> Error {
        Error::damaged(offset, "the key appears twice").in_key(key)
    }

    #[cold]
    pub(super) fn in_key(mut self, key: &[u8]) -> Error {
        self.0.key = Some(printable_key(key));
        self
    }

    /// Bytes from the start of the RDB to the item at fault.
    pub fn offset(&self) -> u64 {
        self.0.offset
    }

    pub fn problem(&self) -> &Problem {
        &self.0.problem
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "at offset {}", self.0.offset)?;
        if let Some(key) = &self.0.key {
            write!(formatter, ", in key \"{key}\"")?;
        }
        write!(formatter, ": {}", self.0.problem)
    }
}

impl std::error::Error for Error {}

/// A key escaped and shortened for a message.
pub fn printable_key(key: &[u8]) -> String {
    const SHOWN_BYTES_MAX: usize = 128;
    let (shown, rest) = key.split_at(key.len().min(SHOWN_BYTES_MAX));
    format!("{}{}", shown.escape_ascii(), if rest.is_empty() { "" } else { "..." })
}
