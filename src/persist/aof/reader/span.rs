//! Runs of whole commands, and where they end in text that has no annotations.

use super::{Fault, FaultKind};
use crate::codec::annotation::Line;
use crate::codec::resp::{Limits, Parsed, RequestParser};

/// Whole commands and whole transactions, checked as far as the file allows. It may be empty.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    /// Where it starts, with its annotation. Cutting the file here leaves a valid log.
    pub offset: u64,
    /// When it was written, if the log says so.
    pub time_ms: Option<u64>,
    pub bytes: &'a [u8],
    /// The offset of `bytes` in the file.
    pub bytes_offset: u64,
}

impl<'a> Span<'a> {
    pub fn commands(&self) -> Commands<'a> {
        Commands { rest: self.bytes, offset: self.bytes_offset }
    }
}

pub struct Commands<'a> {
    rest: &'a [u8],
    offset: u64,
}

impl<'a> Commands<'a> {
    /// Appends the next command's arguments, at least one, to `args` and returns its offset.
    #[inline]
    pub fn next(&mut self, args: &mut Vec<&'a [u8]>) -> Result<Option<u64>, Fault> {
        while !self.rest.is_empty() {
            let offset = self.offset;
            let damaged = |reason| Fault { offset, kind: FaultKind::Damaged, reason };
            let item = read_item(self.rest, args).map_err(damaged)?;
            let (Item::Command(length) | Item::Comment(length)) = item else {
                return Err(damaged("a batch ends inside a command".into()));
            };
            self.rest = &self.rest[length..];
            self.offset += length as u64;
            if let Item::Command(_) = item {
                return Ok(Some(offset));
            }
        }
        Ok(None)
    }
}

#[derive(Clone, Copy)]
enum Item {
    Command(usize),
    Comment(usize),
    Incomplete,
}

#[inline]
fn read_item<'a>(bytes: &'a [u8], args: &mut Vec<&'a [u8]>) -> Result<Item, String> {
    match bytes.first() {
        None => Ok(Item::Incomplete),
        Some(b'#') => {
            Ok(memchr::memchr(b'\n', bytes).map_or(Item::Incomplete, |end| Item::Comment(end + 1)))
        }
        Some(b'*') => {
            let count = args.len();
            match RequestParser::default().parse(bytes, Limits::new(usize::MAX, true), args) {
                Ok(Parsed::Array { len }) if args.len() > count => Ok(Item::Command(len)),
                Ok(Parsed::Incomplete) => Ok(Item::Incomplete),
                Ok(_) => Err("a command has no name".into()),
                Err(error) => Err(error.to_string().escape_debug().to_string()),
            }
        }
        Some(byte) => Err(format!("expected a command, found '{}'", byte.escape_ascii())),
    }
}

pub enum Extent {
    /// This many bytes are whole commands and transactions.
    Whole(usize),
    Incomplete {
        in_transaction: bool,
    },
    Invalid(String),
}

/// Measures the commands at the start of `bytes`, up to the first comment outside a transaction.
/// `checked` is false if annotations count as comments.
pub fn measure(bytes: &[u8], checked: bool) -> Extent {
    let (mut whole, mut at, mut in_transaction, mut args) = (0, 0, false, Vec::new());
    let stop = loop {
        args.clear();
        match read_item(&bytes[at..], &mut args) {
            Ok(Item::Command(length)) => {
                at += length;
                if args[0].eq_ignore_ascii_case(if in_transaction { b"EXEC" } else { b"MULTI" }) {
                    in_transaction = !in_transaction;
                }
            }
            Ok(Item::Comment(_)) if !in_transaction => break Extent::Whole(whole),
            Ok(Item::Comment(_)) if checked && Line::is_resembled_by(&bytes[at..]) => {
                break Extent::Invalid("a MULTI has no EXEC".into());
            }
            Ok(Item::Comment(length)) => at += length,
            Ok(Item::Incomplete) => break Extent::Incomplete { in_transaction },
            Err(reason) => break Extent::Invalid(reason),
        }
        if !in_transaction {
            whole = at;
        }
    };
    if whole > 0 { Extent::Whole(whole) } else { stop }
}
