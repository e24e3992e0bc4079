//! Parsing of requests, without copying their arguments.

use crate::base::number::parse_i64;
use crate::base::words::split_args;

/// The longest inline command or length line.
const LINE_BYTES_MAX: usize = 64 * 1024;

#[derive(Clone, Copy)]
pub struct Limits {
    bulk_bytes_max: usize,
    authenticated: bool,
}

impl Limits {
    /// A client that has yet to authenticate may send only as much as AUTH and HELLO need.
    pub fn new(bulk_bytes_max: usize, authenticated: bool) -> Self {
        Limits { bulk_bytes_max, authenticated }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArrayLength,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedArrayLength,
    #[error("unauthenticated bulk length")]
    UnauthenticatedBulkLength,
    #[error("too big mbulk count string")]
    ArrayLineTooLong,
    #[error("too big bulk count string")]
    BulkLineTooLong,
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("expected CRLF after a bulk string")]
    ExpectedLineEnd,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// The first `len` bytes are a canonical array, whose elements (perhaps none) were appended.
    Array {
        len: usize,
    },
    /// The first `len` bytes are an inline command with these words (perhaps none).
    Inline {
        len: usize,
        words: Vec<Vec<u8>>,
    },
    Incomplete,
}

/// Remembers how far an incomplete request was read, so that a long one costs linear time.
#[derive(Default)]
pub struct RequestParser {
    resume: Option<Position>,
}

#[derive(Clone, Copy)]
struct Position {
    offset: usize,
    elements_left: usize,
}

/// The bulk string that an incomplete request ends in.
#[derive(Clone, Copy)]
pub struct PartialBulk {
    pub header_offset: usize,
    pub len: usize,
    /// The bytes that follow its header so far.
    pub received: usize,
}

impl PartialBulk {
    /// The arguments before it, and how many its request will have, if that is at most `count_max`.
    pub fn leading_args(self, request: &[u8], count_max: usize) -> Option<(Vec<&[u8]>, usize)> {
        let Length::Valid(count, offset) = read_length(request, 0) else { return None };
        let count = usize::try_from(count).ok().filter(|&count| count <= count_max)?;
        let (mut position, mut args) = (Position { offset, elements_left: count }, Vec::new());
        let (leading, limits) = (&request[..self.header_offset], Limits::new(usize::MAX, true));
        read_elements(leading, &mut position, limits, |arg| args.push(arg)).ok()?;
        Some((args, count))
    }
}

impl RequestParser {
    /// After [`Parsed::Incomplete`] for `request`. The caller may replace the string from its header on.
    pub fn partial_bulk(&self, request: &[u8]) -> Option<PartialBulk> {
        let header_offset = self.resume?.offset;
        request.get(header_offset)?;
        let Length::Valid(len, start) = read_length(request, header_offset) else { return None };
        let (len, received) = (len.try_into().ok()?, request.len() - start);
        Some(PartialBulk { header_offset, len, received })
    }

    /// Parses the request at the start of `input`, appending its arguments to `args`.
    /// After [`Parsed::Incomplete`], the next call must be given the same bytes and more.
    #[inline]
    pub fn parse<'a>(
        &mut self,
        input: &'a [u8],
        limits: Limits,
        args: &mut Vec<&'a [u8]>,
    ) -> Result<Parsed, ProtocolError> {
        match input.first() {
            None => return Ok(Parsed::Incomplete),
            Some(b'*') => {}
            Some(_) => return parse_inline(input),
        }
        if let Some(mut position) = self.resume.take() {
            read_elements(input, &mut position, limits, |_| {})?;
            if position.elements_left > 0 {
                self.resume = Some(position);
                return Ok(Parsed::Incomplete);
            }
        }
        let (count, offset) = match read_length(input, 0) {
            Length::Valid(count, next) if count <= i64::from(i32::MAX) => (count.max(0), next),
            Length::Incomplete => return Ok(Parsed::Incomplete),
            Length::TooLong => return Err(ProtocolError::ArrayLineTooLong),
            _ => return Err(ProtocolError::ArrayLength),
        };
        if count > 10 && !limits.authenticated {
            return Err(ProtocolError::UnauthenticatedArrayLength);
        }
        let first_arg = args.len();
        let mut position = Position { offset, elements_left: count as usize };
        let outcome = read_elements(input, &mut position, limits, |arg| args.push(arg));
        if outcome.is_ok() && position.elements_left == 0 {
            return Ok(Parsed::Array { len: position.offset });
        }
        args.truncate(first_arg);
        outcome?;
        self.resume = Some(position);
        Ok(Parsed::Incomplete)
    }
}

/// Advances `position` over as many whole bulk strings as `input` holds.
#[inline]
fn read_elements<'a>(
    input: &'a [u8],
    position: &mut Position,
    limits: Limits,
    mut element: impl FnMut(&'a [u8]),
) -> Result<(), ProtocolError> {
    while position.elements_left > 0 && position.offset < input.len() {
        let kind = input[position.offset];
        let (len, start) = match read_length(input, position.offset) {
            Length::Incomplete => break,
            Length::TooLong => return Err(ProtocolError::BulkLineTooLong),
            _ if kind != b'$' => return Err(ProtocolError::ExpectedBulk(kind)),
            Length::Valid(len @ 0.., start) if len as usize <= limits.bulk_bytes_max => {
                (len as usize, start)
            }
            _ => return Err(ProtocolError::BulkLength),
        };
        if len > 16 * 1024 && !limits.authenticated {
            return Err(ProtocolError::UnauthenticatedBulkLength);
        }
        match input[start..].split_at_checked(len) {
            Some((bytes, [b'\r', b'\n', ..])) => element(bytes),
            Some((_, [_, _, ..])) => return Err(ProtocolError::ExpectedLineEnd),
            _ => break,
        }
        position.offset = start + len + 2;
        position.elements_left -= 1;
    }
    Ok(())
}

enum Length {
    /// The number, and the offset after its line.
    Valid(i64, usize),
    Invalid,
    Incomplete,
    TooLong,
}

/// Reads the number that follows the type byte at `offset`.
#[inline(always)]
fn read_length(input: &[u8], offset: usize) -> Length {
    let value = |digit: &u8| i64::from(digit - b'0');
    match &input[offset + 1..] {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => Length::Valid(value(a), offset + 4),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Length::Valid(value(a) * 10 + value(b), offset + 5)
        }
        [a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Length::Valid(value(a) * 100 + value(b) * 10 + value(c), offset + 6)
        }
        line => read_long_length(line, offset + 1),
    }
}

fn read_long_length(line: &[u8], start: usize) -> Length {
    match memchr::memchr(b'\r', line) {
        None if line.len() > LINE_BYTES_MAX => Length::TooLong,
        Some(end) if end + 1 < line.len() => match parse_i64(&line[..end]) {
            Some(value) if line[end + 1] == b'\n' => Length::Valid(value, start + end + 2),
            _ => Length::Invalid,
        },
        _ => Length::Incomplete,
    }
}

#[cold]
fn parse_inline(input: &[u8]) -> Result<Parsed, ProtocolError> {
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(LINE_BYTES_MAX + 1)]) else {
        let too_long = input.len() > LINE_BYTES_MAX;
        return if too_long { Err(ProtocolError::InlineTooLong) } else { Ok(Parsed::Incomplete) };
    };
    let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
    let words = split_args(line).map_err(|_| ProtocolError::UnbalancedQuotes)?;
    Ok(Parsed::Inline { len: end + 1, words })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::resp::write_command;

    const LIMITS: Limits = Limits { bulk_bytes_max: 1 << 20, authenticated: true };

    fn parse(input: &[u8], limits: Limits) -> Result<Parsed, ProtocolError> {
        RequestParser::default().parse(input, limits, &mut Vec::new())
    }

    #[test]
    fn a_request_arriving_byte_by_byte_parses_once_whole() {
        let words = [&b"SET"[..], b"", b"a\r\nb", &[7; 45], &[8; 678], &[9; 1234]];
        let mut wire = Vec::new();
        write_command(&mut wire, &words);
        let (mut parser, mut args) = (RequestParser::default(), Vec::new());
        for end in 0..wire.len() {
            assert_eq!(parser.parse(&wire[..end], LIMITS, &mut args), Ok(Parsed::Incomplete));
            assert!(args.is_empty());
        }
        assert_eq!(parser.parse(&wire, LIMITS, &mut args), Ok(Parsed::Array { len: wire.len() }));
        assert_eq!(args, words);
    }

    #[test]
    fn malformed_requests_are_named() {
        for (input, error) in [
            (&b"*x\r\n"[..], ProtocolError::ArrayLength),
            (b"*3000000000\r\n", ProtocolError::ArrayLength),
            (b"*1\r\n$-1\r\n", ProtocolError::BulkLength),
            (b"*1\r\n$01\r\n", ProtocolError::BulkLength),
            (b"*1\r\n$2000000\r\n", ProtocolError::BulkLength),
            (b"*1\r\nfoo\r\n", ProtocolError::ExpectedBulk(b'f')),
            (b"*1\r\n$1\r\nabc", ProtocolError::ExpectedLineEnd),
            (b"get \"a\r\n", ProtocolError::UnbalancedQuotes),
            (&[b'a'; 70_000], ProtocolError::InlineTooLong),
        ] {
            assert_eq!(parse(input, LIMITS), Err(error));
        }
    }

    #[test]
    fn strangers_get_small_limits() {
        let limits = Limits::new(1 << 20, false);
        assert_eq!(parse(b"*11\r\n", limits), Err(ProtocolError::UnauthenticatedArrayLength));
        let long_bulk = parse(b"*1\r\n$16385\r\n", limits);
        assert_eq!(long_bulk, Err(ProtocolError::UnauthenticatedBulkLength));
    }
}
