//! Changes to a log that is not being written. Whatever they remove is first saved beside it.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::reader::{FaultKind, Reader};
use crate::codec::annotation::{ANNOTATION_BYTES, Annotation, FileKey};
use crate::io::{Disk, File, FileReader, NewFile, Open};

/// Start-up removes a leftover of this name, as it does a killed rewrite's.
fn temp_beside(path: &Path) -> PathBuf {
    path.with_file_name(format!("temp-repair-{}.aof", std::process::id()))
}

pub(super) fn copy_range(
    file: &Arc<dyn File>,
    start: u64,
    end: u64,
    out: &mut NewFile,
) -> io::Result<()> {
    let input = FileReader::new(Arc::clone(file), start).take(end - start);
    if io::copy(&mut io::BufReader::with_capacity(1 << 16, input), out)? < end - start {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(())
}

/// Copies `file`, which is at `path`, from `start` on to `NAME.LABEL` in `dir`, or to
/// `NAME.LABEL.2` and so on if that exists.
fn save_aside(
    disk: &Arc<dyn Disk>,
    file: &Arc<dyn File>,
    start: u64,
    path: &Path,
    dir: Option<&Path>,
    label: &str,
) -> io::Result<PathBuf> {
    let place = dir.map_or(path.to_owned(), |dir| dir.join(path.file_name().unwrap_or_default()));
    let first_choice = place.with_added_extension(label);
    let mut aside = first_choice.clone();
    for number in 2u64.. {
        if disk.size(&aside)?.is_none() {
            break;
        }
        aside = first_choice.with_added_extension(number.to_string());
    }
    let mut copy = NewFile::create(disk, &temp_beside(&place), None)?;
    copy.share_access_with(path)?;
    copy_range(file, start, file.size()?.max(start), &mut copy)?;
    copy.commit(&aside)?;
    Ok(aside)
}

/// Cuts the file at `offset`, and returns where the rest went: into `keep_in` or beside the file,
/// and nowhere if it was all filler and zeros.
pub fn cut_tail(
    disk: &Arc<dyn Disk>,
    path: &Path,
    offset: u64,
    keep_in: Option<&Path>,
) -> io::Result<Option<PathBuf>> {
    let file = disk.open(path, Open::Write)?;
    if offset >= file.size()? {
        return Ok(None);
    }
    let has_data =
        !Reader::new(Arc::clone(&file), offset)?.is_at_end().map_err(io::Error::other)?;
    let aside = has_data
        .then(|| save_aside(disk, &file, offset, path, keep_in, &format!("cut-{offset}")))
        .transpose()?;
    file.truncate(offset)?;
    file.sync()?;
    Ok(aside)
}

/// Gives every command of a deliberately edited log a fresh annotation, and drops a torn tail if
/// `may_be_torn`: in any file but the last that would leave a hole in the history.
///
/// `start` is 0, or the end of the RDB that the file starts with. Returns where the original went.
///
/// Text that is not commands gives [`io::ErrorKind::InvalidData`] and changes nothing.
pub fn reannotate(
    disk: &Arc<dyn Disk>,
    path: &Path,
    start: u64,
    may_be_torn: bool,
) -> io::Result<PathBuf> {
    let file = disk.open(path, Open::Read)?;
    let temp = temp_beside(path).with_added_extension("new.aof");
    let mut out = NewFile::create(disk, &temp, None)?;
    out.share_access_with(path)?;
    copy_range(&file, 0, start, &mut out)?;
    let mut reader = Reader::new(Arc::clone(&file), start)?.unchecked();
    let (key, mut end) = (FileKey::random(), start);
    loop {
        let span = match reader.next_span() {
            Ok(Some(span)) => span,
            Ok(None) => break,
            Err(fault) if fault.kind == FaultKind::Torn && may_be_torn => break,
            Err(fault) => return Err(io::Error::new(io::ErrorKind::InvalidData, fault)),
        };
        let (mut commands, mut args) = (span.commands(), Vec::new());
        commands.next(&mut args).map_err(io::Error::other)?;
        let is_flush =
            [&b"FLUSHALL"[..], b"FLUSHDB"].iter().any(|name| args[0].eq_ignore_ascii_case(name))
                && commands.next(&mut args) == Ok(None);
        let time_ms = span.time_ms.unwrap_or(0);
        out.write_all(
            &Annotation { is_flush, durable: end, time_ms, ..Annotation::of(span.bytes) }
                .encode(key, end),
        )?;
        out.write_all(span.bytes)?;
        end += (ANNOTATION_BYTES + span.bytes.len()) as u64;
    }
    out.write_all(&Annotation { durable: end, ..Annotation::default() }.encode(key, end))?;
    let original = save_aside(disk, &file, 0, path, None, "edited")?;
    out.commit(path)?;
    Ok(original)
}
