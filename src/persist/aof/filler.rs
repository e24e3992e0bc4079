//! What stands after the end of a log that is written in place.
//!
//! It is not zeros, so that space which was read before it was written, as by a copy of a live
//! file, can be told from data that the disk has lost.

use crate::codec::annotation::{FileKey, write_hex};
use crate::io::SECTOR_BYTES;

/// Stands at the very end of the log. To Redis it is a comment and then a command that is longer
/// than any filler, so Redis cuts it off as it would a torn one.
pub const END_MARK: &[u8] = b"#~\n*1\r\n$8388607\r\n";
const BLANK: u8 = b'~';
/// Each sector starts with two blanks and its mark, which no stored value can know.
const HEAD_BYTES: usize = 18;

fn head(key: FileKey, offset: u64) -> [u8; HEAD_BYTES] {
    let mut head = [BLANK; HEAD_BYTES];
    write_hex(&mut head[2..], key.mark(offset));
    head
}

/// Fills `bytes`, which lie at `offset` and end where a sector does, for a log that ends at `log_end`.
pub fn fill(bytes: &mut [u8], offset: u64, key: FileKey, log_end: u64) {
    bytes.fill(BLANK);
    let mark = END_MARK.get((offset - log_end) as usize..).unwrap_or_default();
    bytes.iter_mut().zip(mark).for_each(|(byte, mark)| *byte = *mark);
    for at in sector_starts(offset, bytes.len()).filter(|&at| at >= mark.len()) {
        bytes[at..at + HEAD_BYTES].copy_from_slice(&head(key, offset + at as u64));
    }
}

fn sector_starts(offset: u64, length: usize) -> impl Iterator<Item = usize> {
    let first = (offset.next_multiple_of(SECTOR_BYTES as u64) - offset) as usize;
    (first..length).step_by(SECTOR_BYTES)
}

/// Whether filler starts here, where a batch could. After a `#TS` line, that is the end mark's last byte.
pub fn starts(bytes: &[u8]) -> bool {
    matches!(bytes, [b'#' | b'\n' | BLANK, BLANK, ..])
}

/// Whether a line at `offset` that should be an annotation runs into filler.
pub fn interrupts_line(line: &[u8], offset: u64) -> bool {
    line.windows(2).any(|pair| pair == [BLANK; 2])
        || sector_starts(offset, line.len()).any(|at| line[at..] == [BLANK])
}

/// As [`interrupts_line`], where the line feed at `end` may be one of the end mark's.
pub fn interrupts_comment(bytes: &[u8], end: usize, offset: u64) -> bool {
    let after_mark = END_MARK.get(end..).and_then(|rest| bytes[end..].strip_prefix(rest));
    interrupts_line(&bytes[..end], offset) || matches!(after_mark, Some([BLANK, ..]))
}

/// Whether a sector of these commands, which lie at `offset`, is still filler.
pub fn interrupts_batch(commands: &[u8], offset: u64, key: FileKey) -> bool {
    sector_starts(offset, commands.len()).any(|at| {
        let found = &commands[at..commands.len().min(at + HEAD_BYTES)];
        head(key, offset + at as u64).starts_with(found)
    })
}

/// Whether filler stands for the line feed that ends these commands, as after a write that stopped
/// inside their last sector.
pub fn ends_batch(commands: &[u8], offset: u64, key: FileKey) -> bool {
    let Some((&last, rest)) = commands.split_last() else { return false };
    let within = (offset as usize + rest.len()) % SECTOR_BYTES;
    let head = head(key, offset + rest.len() as u64 - within as u64);
    last == *head.get(within).unwrap_or(&BLANK)
}

/// Whether `bytes` hold nothing but filler and zeros, even if an edit has moved them.
pub fn is_all(bytes: &[u8]) -> bool {
    let is_mark = |run: &[u8]| run.len() <= HEAD_BYTES - 2 && run.iter().all(u8::is_ascii_hexdigit);
    bytes.split(|&byte| byte == BLANK || byte == 0).all(is_mark)
}
