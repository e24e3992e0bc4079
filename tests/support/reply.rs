//! RESP2 and RESP3 replies.

use std::fmt;
use std::io::{self, BufRead, Read};

/// Compares with `&str` (any kind of string, but not an error) and with `i64`.
#[derive(Clone, PartialEq)]
pub enum Reply {
    Status(String),
    Error(String),
    Int(i64),
    Bulk(Vec<u8>),
    /// RESP2's null bulk string, and RESP3's null.
    Nil,
    /// RESP2's null array.
    NilArray,
    Array(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
    /// As it was sent, so that formats can be compared.
    Double(String),
    Bool(bool),
    BigNumber(String),
    /// Without its `txt:` prefix.
    Verbatim(Vec<u8>),
}

impl Reply {
    pub fn bulk(bytes: impl AsRef<[u8]>) -> Reply {
        Reply::Bulk(bytes.as_ref().to_vec())
    }

    pub fn read(input: &mut impl BufRead) -> io::Result<Reply> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let [kind, text @ .., b'\r', b'\n'] = &line[..] else {
            assert!(!line.ends_with(b"\n"), "malformed reply: {}", line.escape_ascii());
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let text = String::from_utf8_lossy(text).into_owned();
        let number = || {
            text.parse::<i64>()
                .unwrap_or_else(|_| panic!("malformed reply: {}", line.escape_ascii()))
        };
        Ok(match kind {
            b'+' => Reply::Status(text),
            b'-' => Reply::Error(text),
            b':' => Reply::Int(number()),
            b',' => Reply::Double(text),
            b'(' => Reply::BigNumber(text),
            b'#' => Reply::Bool(text == "t"),
            b'_' => Reply::Nil,
            b'$' if number() == -1 => Reply::Nil,
            b'*' if number() == -1 => Reply::NilArray,
            b'$' => Reply::Bulk(read_blob(input, number())?),
            b'=' => Reply::Verbatim(read_blob(input, number())?.split_off(4)),
            b'*' => Reply::Array(read_many(input, number())?),
            b'~' => Reply::Set(read_many(input, number())?),
            b'>' => Reply::Push(read_many(input, number())?),
            b'%' => Reply::Map(Reply::Array(read_many(input, number() * 2)?).pairs()),
            b'|' => read_many(input, number() * 2).and_then(|_attributes| Reply::read(input))?,
            _ => panic!("malformed reply: {}", line.escape_ascii()),
        })
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Reply::Nil | Reply::NilArray)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Reply::Error(_))
    }

    #[track_caller]
    pub fn error(&self) -> &str {
        let Reply::Error(text) = self else { panic!("expected an error, got {self:?}") };
        text
    }

    #[track_caller]
    pub fn int(&self) -> i64 {
        let Reply::Int(number) = self else { panic!("expected an integer, got {self:?}") };
        *number
    }

    fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Reply::Status(text) | Reply::Double(text) | Reply::BigNumber(text) => {
                Some(text.as_bytes())
            }
            Reply::Bulk(bytes) | Reply::Verbatim(bytes) => Some(bytes),
            _ => None,
        }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        let Some(bytes) = self.as_bytes() else { panic!("expected a string, got {self:?}") };
        bytes
    }

    /// A string or an integer, as text.
    #[track_caller]
    pub fn text(&self) -> String {
        match self {
            Reply::Int(number) => number.to_string(),
            _ => String::from_utf8_lossy(self.bytes()).into_owned(),
        }
    }

    /// The elements of an array, set or push.
    #[track_caller]
    pub fn items(&self) -> &[Reply] {
        match self {
            Reply::Array(items) | Reply::Set(items) | Reply::Push(items) => items,
            _ => panic!("expected an array, got {self:?}"),
        }
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Reply::text).collect()
    }

    /// The entries of a map, or of the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn pairs(&self) -> Vec<(Reply, Reply)> {
        match self {
            Reply::Map(pairs) => pairs.clone(),
            _ => self.items().chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect(),
        }
    }

    #[track_caller]
    pub fn field(&self, name: &str) -> Reply {
        let Some(pair) = self.pairs().into_iter().find(|pair| pair.0 == name) else {
            panic!("no {name} in {self:?}")
        };
        pair.1
    }
}

fn read_blob(input: &mut impl BufRead, len: i64) -> io::Result<Vec<u8>> {
    let mut blob = vec![0; usize::try_from(len).expect("negative length") + 2];
    input.read_exact(&mut blob)?;
    assert_eq!(blob.split_off(blob.len() - 2), b"\r\n", "a string is longer than announced");
    Ok(blob)
}

fn read_many(input: &mut impl BufRead, count: i64) -> io::Result<Vec<Reply>> {
    (0..count).map(|_| Reply::read(input)).collect()
}

impl PartialEq<&str> for Reply {
    fn eq(&self, text: &&str) -> bool {
        self.as_bytes() == Some(text.as_bytes())
    }
}

impl PartialEq<i64> for Reply {
    fn eq(&self, number: &i64) -> bool {
        *self == Reply::Int(*number)
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Reply::Status(text) => write!(out, "+{text}"),
            Reply::Error(text) => write!(out, "-{text}"),
            Reply::Int(number) => write!(out, "{number}"),
            Reply::Bulk(bytes) => write!(out, "\"{}\"", bytes.escape_ascii()),
            Reply::Nil => write!(out, "nil"),
            Reply::NilArray => write!(out, "nil-array"),
            Reply::Array(items) => write!(out, "{items:?}"),
            Reply::Map(pairs) => write!(out, "map{pairs:?}"),
            Reply::Set(items) => write!(out, "set{items:?}"),
            Reply::Push(items) => write!(out, "push{items:?}"),
            Reply::Double(text) => write!(out, "double({text})"),
            Reply::Bool(value) => write!(out, "{value}"),
            Reply::BigNumber(text) => write!(out, "big({text})"),
            Reply::Verbatim(bytes) => write!(out, "verbatim(\"{}\")", bytes.escape_ascii()),
        }
    }
}
