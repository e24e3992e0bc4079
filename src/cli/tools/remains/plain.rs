//! Finds where the commands go on after damage, in a log without annotations.
//!
//! An argument whose length is intact is passed over unread. Commands inside one whose length is
//! lost give themselves away at its end, where they are followed by something that is no command.

use std::io;

use crate::io::File;

const WINDOW_BYTES: u64 = 16 << 10;
/// The longest line that holds a count or a length.
const HEADER_BYTES_MAX: usize = 14;
const COMMENT_BYTES_MAX: usize = 1024;
/// Commands between two faults are taken for the middle of a transaction only within these limits.
const TRANSACTION_BYTES_MAX: u64 = 1 << 20;
const TRANSACTION_FAULTS_MAX: usize = 8;

pub struct PlainSearch<'a> {
    file: &'a dyn File,
    size: u64,
    window: Vec<u8>,
    window_offset: u64,
}

/// Commands that follow one another without a flaw.
struct Chain {
    start: u64,
    end: u64,
    first_bracket: Option<Bracket>,
}

#[derive(Clone, Copy)]
enum Bracket {
    Multi,
    Exec { end: u64 },
}

impl<'a> PlainSearch<'a> {
    pub fn new(file: &'a dyn File) -> io::Result<Self> {
        Ok(PlainSearch { file, size: file.size()?, window: Vec::new(), window_offset: 0 })
    }

    /// The first command after the bad command or transaction at `bad` that is outside any transaction.
    pub fn resume(&mut self, bad: u64, runs_past_the_end: bool) -> io::Result<Option<u64>> {
        let mut at = bad;
        while let Some(end) = self.command_end(at)? {
            if is_garbled_exec(self.peek(at, (end - at).min(16) as usize)?) {
                return Ok(Some(end));
            }
            at = end;
        }
        // Then all the rest may be one value.
        if runs_past_the_end {
            return Ok(None);
        }
        let Some(mut chain) = self.next_chain(at)? else { return Ok(None) };
        let start = chain.start;
        for _ in 0..TRANSACTION_FAULTS_MAX {
            match chain.first_bracket {
                Some(Bracket::Exec { end }) => return Ok(Some(end)),
                None if chain.end - start < TRANSACTION_BYTES_MAX
                    && let Some(next) = self.next_chain(chain.end)? =>
                {
                    chain = next
                }
                _ => break,
            }
        }
        Ok(Some(start))
    }

    fn next_chain(&mut self, bad: u64) -> io::Result<Option<Chain>> {
        let mut at = bad + 1;
        while at < self.size {
            let ahead = self.peek(at, 256)?;
            let Some(distance) = memchr::memchr2(b'$', b'*', ahead) else {
                at += ahead.len() as u64;
                continue;
            };
            at += distance as u64;
            if let Some(end) = self.argument_end(at)? {
                if matches!(self.probe(end)?, [b'$' | b'*' | b'#' | 0, _]) {
                    at = end;
                    continue;
                }
            } else if self.command_end(at)?.is_some() {
                let chain = self.follow(at)?;
                if self.is_own_ending(chain.end)? {
                    return Ok(Some(chain));
                }
                at = chain.end;
            }
            at += 1;
        }
        Ok(None)
    }

    /// The end of the file, zeros, or a command that is damaged: not the rest of someone's value.
    fn is_own_ending(&mut self, at: u64) -> io::Result<bool> {
        Ok(match self.peek(at, 5)? {
            [] | [0 | b'*' | b'~', ..] | [b'#', b'~' | b'R' | b'T', ..] => true,
            rest => matches!(rest, [_, b'1'..=b'9', b'\r', b'\n', b'$']),
        })
    }

    fn follow(&mut self, start: u64) -> io::Result<Chain> {
        let mut chain = Chain { start, end: start, first_bracket: None };
        loop {
            let at = chain.end;
            let line = self.peek(at, COMMENT_BYTES_MAX)?;
            if matches!(line, [b'#', b'R' | b'T', ..])
                && let Some(length) = memchr::memchr(b'\n', line)
            {
                chain.end += length as u64 + 1;
                continue;
            }
            let Some(end) = self.command_end(at)? else { return Ok(chain) };
            let command = self.peek(at, (end - at).min(16) as usize)?;
            if command.eq_ignore_ascii_case(b"*1\r\n$5\r\nMULTI\r\n") {
                chain.first_bracket.get_or_insert(Bracket::Multi);
            } else if command.eq_ignore_ascii_case(EXEC) {
                chain.first_bracket.get_or_insert(Bracket::Exec { end });
            }
            chain.end = end;
        }
    }

    fn command_end(&mut self, at: u64) -> io::Result<Option<u64>> {
        let Some((count @ 1.., mut end)) = self.header(at, b'*')? else { return Ok(None) };
        for _ in 0..count {
            let Some(next) = self.argument_end(end)? else { return Ok(None) };
            end = next;
        }
        Ok(Some(end))
    }

    fn argument_end(&mut self, at: u64) -> io::Result<Option<u64>> {
        let Some((length, start)) = self.header(at, b'$')? else { return Ok(None) };
        Ok((&self.probe(start + length)? == b"\r\n").then_some(start + length + 2))
    }

    /// The number on a line that starts with `mark`, and the line's end.
    fn header(&mut self, at: u64, mark: u8) -> io::Result<Option<(u64, u64)>> {
        let Some(text) = self.peek(at, HEADER_BYTES_MAX)?.strip_prefix(&[mark]) else {
            return Ok(None);
        };
        let (digits, rest) = text.split_at(text.iter().take_while(|b| b.is_ascii_digit()).count());
        let number = digits.iter().fold(0, |number, digit| number * 10 + u64::from(digit - b'0'));
        let is_line = !digits.is_empty() && rest.starts_with(b"\r\n");
        Ok(is_line.then_some((number, at + digits.len() as u64 + 3)))
    }

    /// `length` bytes, or as many as the file has.
    pub fn peek(&mut self, at: u64, length: usize) -> io::Result<&[u8]> {
        let (at, end) = (at.min(self.size), self.size.min(at + length as u64));
        if at < self.window_offset || end > self.window_offset + self.window.len() as u64 {
            self.window.resize(WINDOW_BYTES.min(self.size - at) as usize, 0);
            self.window_offset = at;
            self.file.read_exact_at(&mut self.window, at)?;
        }
        Ok(&self.window[(at - self.window_offset) as usize..][..(end - at) as usize])
    }

    /// Two bytes that may be far away, without moving the window. Past the end they are zeros.
    fn probe(&self, at: u64) -> io::Result<[u8; 2]> {
        let near = at.checked_sub(self.window_offset).and_then(|at| self.window.get(at as usize..));
        if let Some(bytes) = near.and_then(<[u8]>::first_chunk) {
            return Ok(*bytes);
        }
        let mut bytes = [0; 2];
        if at + 2 <= self.size {
            self.file.read_exact_at(&mut bytes, at)?;
        }
        Ok(bytes)
    }
}

const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

/// Without its EXEC, a transaction would seem to take in all that follows.
fn is_garbled_exec(command: &[u8]) -> bool {
    let differences = command.iter().zip(EXEC).filter(|(a, b)| !a.eq_ignore_ascii_case(b));
    command.len() == EXEC.len() && differences.count() == 1
}
