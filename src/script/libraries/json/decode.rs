//! `cjson.decode`.

use std::borrow::Cow;

use super::{ON, Setting, expect_one_argument};
use crate::script::c_numbers::parse_prefix;
use crate::script::libraries::NESTING_MAX;
use crate::script::vm::{Fault, Frame, Returned};

pub fn decode(lua: &mut Frame) -> Returned {
    expect_one_argument(lua)?;
    let text = lua.text_argument(1)?;
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err(Fault::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut parser = Parser {
        text: &text[..memchr::memchr(0, text).unwrap_or(text.len())],
        at: 0,
        token_at: 0,
        depth_max: Setting::DecodeDepthMax.read(lua)?.min(NESTING_MAX),
        allows_invalid_numbers: Setting::DecodeInvalidNumbers.read(lua)? == ON,
    };
    let first = parser.next_token();
    parser.push_value(lua, first, 0)?;
    match parser.next_token() {
        Token::End => Ok(1),
        other => Err(parser.unexpected("the end", &other)),
    }
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    Text(Cow<'a, [u8]>),
    Number(f64),
    Bool(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token<'_> {
    fn name(&self) -> &'static str {
        match self {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::Text(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Bool(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        }
    }
}

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    /// Where the last token began, or went wrong.
    token_at: usize,
    depth_max: i32,
    allows_invalid_numbers: bool,
}

impl<'a> Parser<'a> {
    fn unexpected(&self, expected: &str, found: &Token) -> Fault {
        Fault::message(format!(
            "Expected {expected} but found {} at character {}",
            found.name(),
            self.token_at + 1
        ))
    }

    fn push_value(&mut self, lua: &mut Frame, token: Token, depth: i32) -> Result<(), Fault> {
        match token {
            Token::Text(text) => lua.push_text(text),
            Token::Number(number) => lua.push_number(number),
            Token::Bool(value) => lua.push_bool(value),
            Token::Null => lua.push_null(),
            Token::Mark(b'{') => self.push_table(lua, b'}', depth + 1),
            Token::Mark(b'[') => self.push_table(lua, b']', depth + 1),
            other => Err(self.unexpected("value", &other)),
        }
    }

    fn push_table(&mut self, lua: &mut Frame, closer: u8, depth: i32) -> Result<(), Fault> {
        if depth > self.depth_max {
            let at = self.at;
            return Err(Fault::message(format!(
                "Found too many nested data structures ({depth}) at character {at}"
            )));
        }
        lua.push_table(0)?;
        let mut token = self.next_token();
        if matches!(token, Token::Mark(mark) if mark == closer) {
            return Ok(());
        }
        let mut position = 0;
        loop {
            let expected = if closer == b'}' {
                self.add_member(lua, token, depth)?;
                "comma or object end"
            } else {
                position += 1;
                self.push_value(lua, token, depth)?;
                lua.set_item(-2, position)?;
                "comma or array end"
            };
            token = match self.next_token() {
                Token::Mark(b',') => self.next_token(),
                Token::Mark(mark) if mark == closer => return Ok(()),
                other => return Err(self.unexpected(expected, &other)),
            };
        }
    }

    fn add_member(&mut self, lua: &mut Frame, key: Token, depth: i32) -> Result<(), Fault> {
        let Token::Text(key) = key else { return Err(self.unexpected("object key string", &key)) };
        lua.push_text(key)?;
        let value = match self.next_token() {
            Token::Mark(b':') => self.next_token(),
            other => return Err(self.unexpected("colon", &other)),
        };
        self.push_value(lua, value, depth)?;
        lua.set_entry(-3)
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn next_token(&mut self) -> Token<'a> {
        self.at += self.rest().iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_at = self.at;
        let (token, len) = match self.rest() {
            [] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Bool(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Bool(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            rest => self.number(rest),
        };
        self.at += len;
        token
    }

    fn number(&self, text: &[u8]) -> (Token<'a>, usize) {
        let starts_as_json = matches!(text[0], b'-' | b'0'..=b'9');
        let parsed = match (is_beyond_json(text), self.allows_invalid_numbers) {
            (true, true) => parse_prefix(text),
            _ if !starts_as_json => return (Token::Invalid("invalid token"), 0),
            (true, false) => None,
            (false, _) => parse_prefix(text),
        };
        parsed.map_or((Token::Invalid("invalid number"), 0), |(number, len)| {
            (Token::Number(number), len)
        })
    }

    fn string(&mut self) -> Token<'a> {
        self.at += 1;
        let mut unescaped = Vec::new();
        let problem = loop {
            let rest = self.rest();
            let Some(len) = memchr::memchr2(b'"', b'\\', rest) else {
                self.at = self.text.len();
                break "unexpected end of string";
            };
            self.at += len;
            if rest[len] == b'"' && unescaped.is_empty() {
                self.at += 1;
                return Token::Text(rest[..len].into());
            }
            unescaped.extend_from_slice(&rest[..len]);
            if rest[len] == b'"' {
                self.at += 1;
                return Token::Text(unescaped.into());
            }
            match unescape(self.rest()) {
                Ok((character, len)) => {
                    unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.at += len;
                }
                Err(problem) => break problem,
            }
        };
        self.token_at = self.at;
        Token::Invalid(problem)
    }
}

/// Whether `text` starts with a number in a form that C reads and JSON forbids.
fn is_beyond_json(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        _ if text[0] == b'+' => true,
        [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
        unsigned => unsigned.get(..3).is_some_and(|word| {
            word.eq_ignore_ascii_case(b"inf") || word.eq_ignore_ascii_case(b"nan")
        }),
    }
}

/// The character that the escape at the start of `text` stands for, and the escape's length.
fn unescape(text: &[u8]) -> Result<(char, usize), &'static str> {
    let character = match text.get(1) {
        Some(&literal @ (b'"' | b'\\' | b'/')) => literal as char,
        Some(b'b') => '\u{8}',
        Some(b'f') => '\u{c}',
        Some(b'n') => '\n',
        Some(b'r') => '\r',
        Some(b't') => '\t',
        Some(b'u') => {
            let decoded = char::decode_utf16(text.chunks_exact(6).map_while(utf16_unit)).next();
            let character = decoded.and_then(Result::ok).ok_or("invalid unicode escape code")?;
            return Ok((character, 6 * character.len_utf16()));
        }
        _ => return Err("invalid escape code"),
    };
    Ok((character, 2))
}

fn utf16_unit(escape: &[u8]) -> Option<u16> {
    let digits = escape.strip_prefix(b"\\u")?;
    digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | (digit as char).to_digit(16)? as u16))
}
