//! IDs as commands take them and as the log gets them.

use smallvec::SmallVec;

use crate::commands::data::prelude::*;
use crate::types::stream::{IdText, StreamId};

pub const INVALID: Error =
    Error::fixed("ERR Invalid stream ID specified as stream command argument");

const TEXT_BYTES_MAX: usize = 127;
/// Keeps each logged command small, however many entries one command touched.
const LOGGED_IDS_MAX: usize = 1024;

pub type Ids = SmallVec<[StreamId; 8]>;

/// Leading spaces, zeros and a plus sign are allowed.
fn number(text: &[u8]) -> Option<u64> {
    std::str::from_utf8(text.trim_ascii_start()).ok()?.parse().ok()
}

/// `ms-seq`, or `ms` with `default_seq`.
fn parse(arg: &[u8], default_seq: u64) -> Option<StreamId> {
    let mut parts = arg.splitn(2, |&byte| byte == b'-').filter(|_| arg.len() <= TEXT_BYTES_MAX);
    let ms = number(parts.next()?)?;
    Some(StreamId { ms, seq: parts.next().map_or(Some(default_seq), number)? })
}

pub fn exact(arg: &[u8]) -> Result<StreamId, Error> {
    parse(arg, 0).ok_or(INVALID)
}

pub fn all_exact(args: Args) -> Result<Ids, Error> {
    args.iter().map(|arg| exact(arg)).collect()
}

/// An ID, or `-` or `+` for the least or the greatest.
pub fn bound(arg: &[u8], default_seq: u64) -> Result<StreamId, Error> {
    match arg {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => parse(arg, default_seq).ok_or(INVALID),
    }
}

/// The first ID inside a range; `(` excludes the one given.
pub fn range_start(arg: &[u8]) -> Result<StreamId, Error> {
    let Some(excluded) = arg.strip_prefix(b"(") else { return bound(arg, 0) };
    exact(excluded)?.successor().ok_or(Error::fixed("ERR invalid start ID for the interval"))
}

/// The last ID inside a range.
pub fn range_end(arg: &[u8]) -> Result<StreamId, Error> {
    let Some(excluded) = arg.strip_prefix(b"(") else { return bound(arg, u64::MAX) };
    let excluded = parse(excluded, u64::MAX).ok_or(INVALID)?;
    excluded.predecessor().ok_or(Error::fixed("ERR invalid end ID for the interval"))
}

/// Logs `before`, the IDs and `after` as a command, or as several if the IDs are many.
pub fn log(cx: &mut DataContext, before: Args, ids: &[StreamId], after: Args) {
    for batch in ids.chunks(LOGGED_IDS_MAX) {
        let texts: SmallVec<[IdText; 8]> = batch.iter().map(|id| id.text()).collect();
        let mut command = SmallVec::<[&[u8]; 24]>::from_slice(before);
        command.extend(texts.iter().map(|text| &**text).chain(after.iter().copied()));
        cx.log(&command);
    }
}
