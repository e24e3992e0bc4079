//! Reading a text file as editors save it.

use std::io::{self, Read};

const FILE_BYTES_MAX: u64 = 16 << 20;

/// Reads config or ACL text and returns it with `\n` line ends, without a byte-order mark, and UTF-16 as UTF-8.
/// Other bytes are kept, so that comments in a legacy code page do no harm and passwords keep their bytes.
pub fn read_text(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)? as u64 > FILE_BYTES_MAX {
        return Err(io::Error::other("the file is larger than 16 MiB"));
    }
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ => bytes,
    };
    if text.contains(&0) {
        return Err(io::Error::other(
            "the file has zero bytes; it must be text in UTF-8 or UTF-16",
        ));
    }
    let line_end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    Ok(text.split(|&byte| byte == line_end).map(clean_line).collect::<Vec<_>>().join(&b'\n'))
}

/// Files that were joined together have marks in the middle, so every line is checked for one.
fn clean_line(mut line: &[u8]) -> &[u8] {
    while let Some(rest) =
        line.strip_prefix("\u{feff}".as_bytes()).or_else(|| line.strip_suffix(b"\r"))
    {
        line = rest;
    }
    line
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<Vec<u8>> {
    let (pairs, odd) = bytes.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if odd.is_empty() => Ok(text.into_bytes()),
        _ => Err(io::Error::other(
            "the file starts as UTF-16 but is not valid UTF-16; save it as UTF-8",
        )),
    }
}

/// Whether a line is blank or a comment.
pub fn is_remark(line: &[u8]) -> bool {
    matches!(line.trim_ascii_start(), [] | [b'#', ..])
}
