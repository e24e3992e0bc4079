//! What a cut takes out of a log.

use std::fmt;
use std::io;
use std::path::Path;

use serde_json::json;

use super::distinct::DistinctCount;
use super::inspect::Finding;
use crate::cli::tools::ToolError;
use crate::cli::tools::moment::show_time;
use crate::cli::tools::remains::{Forgiving, KeyFinder, LogWalk, Piece, selected_db};
use crate::io::{Disk, Open};

/// The counts are of what can still be read. What the damaged bytes held comes on top.
#[derive(Default)]
pub struct Cost {
    bytes: u64,
    damaged_bytes: u64,
    batches: u64,
    commands: u64,
    keys: DistinctCount,
    flushes: u64,
    last_kept_ms: Option<u64>,
    times_ms: Option<(u64, u64)>,
}

impl Cost {
    /// `cuts` has each file with the offset at which it is cut.
    pub fn of(disk: &dyn Disk, cuts: &[(&Finding, u64)]) -> Result<Self, ToolError> {
        let (mut cost, finder) = (Cost::default(), KeyFinder::default());
        for (Finding { path, rdb_bytes, .. }, offset) in cuts {
            cost.add_file(disk, path, *rdb_bytes, *offset, &finder)
                .map_err(ToolError::cannot("read", path))?;
        }
        Ok(cost)
    }

    /// Reads from the start, which has the selected database and the key of the annotations.
    fn add_file(
        &mut self,
        disk: &dyn Disk,
        path: &Path,
        start: u64,
        cut: u64,
        finder: &KeyFinder,
    ) -> io::Result<()> {
        let (file, mut db) = (Forgiving::new(disk.open(path, Open::Read)?)?, 0);
        let end = LogWalk::new(file, start)?.run(|piece| match piece {
            Piece::Gap(gap) => {
                self.damaged_bytes += gap.range.end - gap.range.start;
                gap.for_each_command(|args| db = selected_db(args).unwrap_or(db));
            }
            Piece::Span(span) => {
                let (mut commands, mut args) = (span.commands(), Vec::new());
                while let Ok(Some(offset)) = commands.next(&mut args) {
                    db = selected_db(&args).unwrap_or(db);
                    if offset >= cut {
                        self.add_command(db, &args, finder);
                    }
                    args.clear();
                }
                if span.offset < cut {
                    self.last_kept_ms = span.time_ms;
                } else if !span.bytes.is_empty() {
                    self.batches += u64::from(span.bytes_offset > span.offset);
                    if let Some(ms) = span.time_ms {
                        self.times_ms = Some((self.times_ms.map_or(ms, |(first, _)| first), ms));
                    }
                }
            }
        })?;
        self.bytes += end.saturating_sub(cut);
        Ok(())
    }

    fn add_command(&mut self, db: u64, args: &[&[u8]], finder: &KeyFinder) {
        let is = |name: &str| args[0].eq_ignore_ascii_case(name.as_bytes());
        self.commands += 1;
        self.flushes += u64::from(is("FLUSHALL") || is("FLUSHDB"));
        finder.for_each_key(args, |key| self.keys.insert((db, key)));
    }

    pub fn has_readable_commands(&self) -> bool {
        self.commands > 0
    }

    pub fn json(&self) -> serde_json::Value {
        json!({
            "bytes": self.bytes,
            "damaged_bytes": self.damaged_bytes,
            "batches": self.batches,
            "commands": self.commands,
            "keys": self.keys.count(),
            "keys_exact": self.keys.is_exact(),
            "flushes": self.flushes,
            "last_kept_time_ms": self.last_kept_ms,
            "first_time_ms": self.times_ms.map(|(first, _)| first),
            "last_time_ms": self.times_ms.map(|(_, last)| last),
        })
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} bytes: ", self.bytes)?;
        if self.damaged_bytes > 0 {
            write!(out, "whatever {} damaged bytes held, and ", self.damaged_bytes)?;
        }
        write!(out, "{} sound commands", self.commands)?;
        if self.batches > 0 {
            write!(out, " in {} batches", self.batches)?;
        }
        let about = if self.keys.is_exact() { "" } else { "about " };
        write!(out, " on {about}{} keys", self.keys.count())?;
        if self.flushes > 0 {
            write!(out, ", with {} FLUSHALL or FLUSHDB", self.flushes)?;
        }
        if let Some((first, last)) = self.times_ms {
            write!(out, ", written from {} to {}", show_time(first), show_time(last))?;
        }
        if let Some(ms) = self.last_kept_ms {
            write!(out, ". What stays ends at {}", show_time(ms))?;
        }
        Ok(())
    }
}
