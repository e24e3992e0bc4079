//! `ringkeep restore`: replays a log up to a point, and writes the result as a new RDB.

use std::io;
use std::ops::ControlFlow::{self, Break, Continue};
use std::path::PathBuf;
use std::sync::Arc;

use serde_json::json;

use super::data_set::DataSet;
use super::log_files::{EARLY_ZEROS, LogFiles, buffered, is_snapshot};
use super::moment::{Moment, show_time};
use super::new_file::refuse_existing;
use super::{Console, Report, ToolError};
use crate::codec::rdb;
use crate::io::{File, Open};
use crate::persist::aof::{self, Fault, FaultKind, Reader, Span, Target};
use crate::services::recovery::Loader;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("point").required(true))]
pub struct Options {
    /// A manifest, the directory that holds it, or a single-file log. It is only read
    #[arg(value_name = "MANIFEST")]
    source: PathBuf,
    /// The RDB to write. It must not exist
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// The data as it stood at this time (Unix seconds or RFC 3339)
    #[arg(long, value_name = "TIME", group = "point")]
    at: Option<Moment>,
    /// The data just before the last FLUSHALL or FLUSHDB
    #[arg(long, group = "point")]
    before_flush: bool,
}

/// A place in a log: the index of a file, and an offset in it.
type Place = (usize, u64);

enum Stop {
    After(Moment),
    Before(Place),
}

pub fn run(options: &Options, console: &Console) -> Result<Report, ToolError> {
    let output = &options.output;
    refuse_existing(output)?;
    let generations = LogFiles::find(&options.source)?.widened()?.generations()?;
    let (log, stop) = match options.at {
        Some(moment) => (generation_at(&generations, moment)?, Stop::After(moment)),
        None => last_flush(&generations, console)?,
    };
    let data = DataSet::new(&log.disk)?;
    let last_write_ms = replay(log, &stop, data.loader(), console)?;
    let (keys, bytes) =
        data.write_rdb(output, log.paths.last()).map_err(ToolError::cannot("write", output))?;
    let path = output.display().to_string();
    let last_write = last_write_ms.map(|ms| format!("; the last write is from {}", show_time(ms)));
    Ok(Report {
        sound: true,
        text: format!("{path}: {keys} keys, {bytes} bytes{}", last_write.unwrap_or_default()),
        json: json!({ "file": path, "keys": keys, "bytes": bytes, "last_write_ms": last_write_ms }),
    })
}

fn generation_at(generations: &[LogFiles], moment: Moment) -> Result<&LogFiles, ToolError> {
    let reaches = |log: &&LogFiles| log.base_time_ms().is_none_or(|ms| ms <= moment.last_ms);
    generations.iter().find(reaches).ok_or_else(|| {
        let oldest_ms = generations.last().and_then(LogFiles::base_time_ms).unwrap_or_default();
        ToolError::Failed(format!(
            "the log reaches back only to {}; aof-retention-seconds keeps more",
            show_time(oldest_ms)
        ))
    })
}

fn last_flush<'a>(
    generations: &'a [LogFiles],
    console: &Console,
) -> Result<(&'a LogFiles, Stop), ToolError> {
    for log in generations {
        let mut search = FlushSearch(None);
        walk(log, &mut search, &console.progress("searching", log.total_bytes()))?;
        if let Some(place) = search.0 {
            return Ok((log, Stop::Before(place)));
        }
    }
    Err(ToolError::Failed(
        "the log has no FLUSHALL or FLUSHDB; aof-retention-seconds keeps more of it".into(),
    ))
}

/// Returns the time of the last write that it applied, if the log has it.
fn replay(
    log: &LogFiles,
    stop: &Stop,
    loader: Loader,
    console: &Console,
) -> Result<Option<u64>, ToolError> {
    let mut replay = Replay { loader, log, stop, last_write_ms: None, untimed: false };
    walk(log, &mut replay, &console.progress("replaying", log.total_bytes()))?;
    if replay.untimed && matches!(stop, Stop::After(_)) {
        return Err(ToolError::Failed("the log has no timestamps to tell that time by".into()));
    }
    Ok(replay.last_write_ms)
}

trait Visitor {
    /// Begins a file, and returns the offset of its first command.
    fn begin(&mut self, file: &Arc<dyn File>) -> Result<u64, String>;
    fn visit(&mut self, file_index: usize, span: Span) -> Result<ControlFlow<()>, Fault>;
}

/// A torn tail ends the log, as it does at start-up. Damage matters only if the walk reaches it.
fn walk(
    log: &LogFiles,
    visitor: &mut impl Visitor,
    progress: &indicatif::ProgressBar,
) -> Result<(), ToolError> {
    for (index, path) in log.paths.iter().enumerate() {
        let damaged = |reason: String| ToolError::Damaged(format!("{}: {reason}", path.display()));
        let file = log.disk.open(path, Open::Read).map_err(ToolError::cannot("open", path))?;
        if let Some(reason) =
            aof::base_fault(path, &*file).map_err(ToolError::cannot("read", path))?
        {
            return Err(damaged(reason.into()));
        }
        let (start, shown) = (visitor.begin(&file).map_err(damaged)?, progress.position());
        let size = file.size().map_err(ToolError::cannot("read", path))?;
        let is_last = index + 1 == log.paths.len();
        let mut reader = Reader::new(file, start).map_err(ToolError::cannot("read", path))?;
        let mut read_all = || {
            while let Some(span) = reader.next_span()? {
                progress.set_position(shown + span.offset);
                if visitor.visit(index, span)?.is_break() {
                    return Ok(Break(()));
                }
            }
            Ok::<_, Fault>(Continue(()))
        };
        match read_all() {
            Ok(Continue(())) if !is_last && reader.offset() < size => {
                return Err(damaged(EARLY_ZEROS.into()));
            }
            Ok(Continue(())) => progress.set_position(shown + reader.offset()),
            Ok(Break(())) => break,
            Err(fault) if fault.kind == FaultKind::Torn && is_last => {}
            Err(fault) if fault.kind == FaultKind::Unreadable => {
                return Err(ToolError::cannot("read", path)(io::Error::other(fault)));
            }
            Err(fault) => return Err(damaged(fault.to_string())),
        }
    }
    Ok(())
}

/// The last flush so far, or the MULTI that it belongs to.
struct FlushSearch(Option<Place>);

impl Visitor for FlushSearch {
    fn begin(&mut self, file: &Arc<dyn File>) -> Result<u64, String> {
        if !aof::starts_with_rdb(&**file).map_err(|error| error.to_string())? {
            return Ok(0);
        }
        rdb::verify(buffered(file)).map_err(|error| error.to_string())
    }

    fn visit(&mut self, file_index: usize, span: Span) -> Result<ControlFlow<()>, Fault> {
        let (mut commands, mut args, mut transaction) = (span.commands(), Vec::new(), None);
        while let Some(offset) = commands.next(&mut args)? {
            let is = |name: &str| args[0].eq_ignore_ascii_case(name.as_bytes());
            if is("FLUSHALL") || is("FLUSHDB") {
                self.0 = Some((file_index, transaction.unwrap_or(offset)));
            } else if is("MULTI") || is("EXEC") {
                transaction = is("MULTI").then_some(offset);
            }
            args.clear();
        }
        Ok(Continue(()))
    }
}

struct Replay<'a> {
    loader: Loader,
    log: &'a LogFiles,
    stop: &'a Stop,
    last_write_ms: Option<u64>,
    /// The last commands of an increment that were applied had no time.
    untimed: bool,
}

impl Visitor for Replay<'_> {
    fn begin(&mut self, file: &Arc<dyn File>) -> Result<u64, String> {
        self.loader.begin_log();
        let has_rdb = aof::starts_with_rdb(&**file).map_err(|error| error.to_string())?;
        if has_rdb { self.loader.load_rdb(file, true) } else { Ok(0) }
    }

    fn visit(&mut self, file_index: usize, mut span: Span) -> Result<ControlFlow<()>, Fault> {
        let span_end = span.bytes_offset + span.bytes.len() as u64;
        let flow = match *self.stop {
            Stop::After(moment) if span.time_ms.is_some_and(|ms| ms > moment.last_ms) => {
                return Ok(Break(()));
            }
            Stop::Before((index, offset)) if index == file_index && offset < span_end => {
                span.bytes = &span.bytes[..offset.saturating_sub(span.bytes_offset) as usize];
                Break(())
            }
            _ => Continue(()),
        };
        if !span.bytes.is_empty() {
            self.loader.apply(&span)?;
            self.last_write_ms = span.time_ms;
            self.untimed = span.time_ms.is_none() && !is_snapshot(&self.log.paths[file_index]);
        }
        Ok(flow)
    }
}
