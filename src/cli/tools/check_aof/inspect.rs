//! Reads the files of a log to their ends, or to their first faults.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use indicatif::ProgressBar;
use serde_json::json;

use crate::cli::tools::log_files::{EARLY_ZEROS, LogFiles, buffered};
use crate::cli::tools::moment::{Moment, show_time};
use crate::cli::tools::rdb_cost::RdbCost;
use crate::cli::tools::{Console, ToolError};
use crate::codec::rdb::{self, Problem};
use crate::io::{Disk, File, Open};
use crate::persist::aof::{self, Fault, FaultKind, Reader};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    Missing,
    DamagedRdb,
    Damaged,
    Torn,
}

impl Trouble {
    fn name(self) -> &'static str {
        match self {
            Trouble::Missing => "missing",
            Trouble::DamagedRdb | Trouble::Damaged => "damaged",
            Trouble::Torn => "torn",
        }
    }
}

/// What one file holds.
#[derive(Default)]
pub struct Finding {
    pub path: PathBuf,
    pub size: u64,
    /// The length of the RDB that the file starts with, if it does.
    pub rdb_bytes: u64,
    /// Where the sound part ends: at the trouble, if there is any, or else at the filler.
    pub end: u64,
    pub trouble: Option<(Trouble, String)>,
    pub commands: u64,
    pub times_ms: Option<(u64, u64)>,
    /// The offset of the first batch that is later than the moment asked about.
    pub later_offset: Option<u64>,
    pub rdb_cost: Option<RdbCost>,
}

pub fn inspect(
    log: &LogFiles,
    moment: Option<Moment>,
    console: &Console,
) -> Result<Vec<Finding>, ToolError> {
    let progress = console.progress("checking", log.total_bytes());
    let inspect_one = |path: &PathBuf| {
        Finding::of(&*log.disk, path, moment, &progress).map_err(ToolError::cannot("read", path))
    };
    let mut findings = log.paths.iter().map(inspect_one).collect::<Result<Vec<_>, _>>()?;
    for earlier in findings.iter_mut().rev().skip(1).filter(|earlier| earlier.padding_bytes() > 0) {
        earlier.trouble = Some((Trouble::Damaged, EARLY_ZEROS.into()));
    }
    Ok(findings)
}

impl Finding {
    fn of(
        disk: &dyn Disk,
        path: &Path,
        moment: Option<Moment>,
        progress: &ProgressBar,
    ) -> io::Result<Finding> {
        let mut finding = Finding { path: path.to_owned(), ..Finding::default() };
        let Some(size) = disk.size(path)? else {
            finding.trouble = Some((Trouble::Missing, "the manifest lists it".into()));
            return Ok(finding);
        };
        finding.size = size;
        let file = disk.open(path, Open::Read)?;
        if aof::starts_with_rdb(&*file)? && !finding.read_rdb(&file, progress)? {
            let commands_may_follow = path.extension().is_none_or(|extension| extension != "rdb");
            finding.rdb_cost = Some(RdbCost::of(&file, commands_may_follow)?);
            return Ok(finding);
        }
        let mut reader = Reader::new(Arc::clone(&file), finding.rdb_bytes)?;
        if let Err(fault) = finding.read_commands(&mut reader, moment, progress) {
            let trouble = match fault.kind {
                FaultKind::Unreadable => return Err(io::Error::other(fault)),
                FaultKind::Torn => Trouble::Torn,
                FaultKind::Damaged => Trouble::Damaged,
            };
            finding.trouble = Some((trouble, fault.reason));
        } else if let Some(reason) = aof::base_fault(path, &*file)? {
            let is_rdb = path.extension().is_some_and(|extension| extension == "rdb");
            finding.trouble =
                Some((if is_rdb { Trouble::DamagedRdb } else { Trouble::Damaged }, reason.into()));
        }
        Ok(finding)
    }

    /// Returns whether the RDB is sound.
    fn read_rdb(&mut self, file: &Arc<dyn File>, progress: &ProgressBar) -> io::Result<bool> {
        match rdb::verify(progress.wrap_read(buffered(file))) {
            Ok(length) => (self.rdb_bytes, self.end) = (length, length),
            Err(error) if matches!(error.problem(), Problem::Io(_)) => {
                return Err(io::Error::other(error));
            }
            Err(error) => {
                self.end = error.offset();
                self.trouble = Some((Trouble::DamagedRdb, error.problem().to_string()));
            }
        }
        Ok(self.trouble.is_none())
    }

    fn read_commands(
        &mut self,
        reader: &mut Reader,
        moment: Option<Moment>,
        progress: &ProgressBar,
    ) -> Result<(), Fault> {
        while let Some(span) = reader.next_span().inspect_err(|fault| self.end = fault.offset)? {
            self.end = span.offset;
            let (mut commands, mut args) = (span.commands(), Vec::new());
            while commands.next(&mut args)?.is_some() {
                self.commands += 1;
                args.clear();
            }
            if let Some(time_ms) = span.time_ms {
                self.times_ms = Some((self.times_ms.map_or(time_ms, |(first, _)| first), time_ms));
                if moment.is_some_and(|moment| time_ms > moment.last_ms) {
                    self.later_offset.get_or_insert(span.offset);
                }
            }
            progress.inc(span.bytes_offset - span.offset + span.bytes.len() as u64);
        }
        self.end = reader.offset();
        Ok(())
    }

    /// The filler that a running server keeps ahead of its writes, and that a crash leaves there.
    pub fn padding_bytes(&self) -> u64 {
        if self.trouble.is_some() { 0 } else { self.size.saturating_sub(self.end) }
    }

    pub fn json(&self) -> serde_json::Value {
        let trouble = self.trouble.as_ref();
        json!({
            "file": self.path.display().to_string(),
            "status": trouble.map_or("ok", |(trouble, _)| trouble.name()),
            "reason": trouble.map(|(_, reason)| reason),
            "first_bad_offset": trouble.map(|_| self.end),
            "bytes": self.size,
            "rdb_bytes": self.rdb_bytes,
            "rdb_cut": self.rdb_cost.as_ref().map(RdbCost::json),
            "padding_bytes": self.padding_bytes(),
            "commands": self.commands,
            "first_time_ms": self.times_ms.map(|(first, _)| first),
            "last_time_ms": self.times_ms.map(|(_, last)| last),
        })
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}: ", self.path.display().to_string().escape_debug())?;
        match &self.trouble {
            Some((Trouble::Missing, reason)) => return write!(out, "missing, but {reason}"),
            Some((trouble, reason)) => {
                write!(out, "{} at offset {} of {}: {reason}", trouble.name(), self.end, self.size)?
            }
            None => write!(out, "ok, {} bytes", self.end)?,
        }
        if let Some(cost) = &self.rdb_cost {
            write!(out, "; {cost}")?;
        }
        if self.rdb_bytes > 0 {
            write!(out, "; an RDB")?;
        }
        if self.commands > 0 {
            write!(out, "; {} sound commands", self.commands)?;
        }
        if let Some((first, last)) = self.times_ms {
            write!(out, "; {} to {}", show_time(first), show_time(last))?;
        }
        if self.padding_bytes() > 0 {
            write!(
                out,
                "; then {} filler or zero bytes, which --fix trims for Redis",
                self.padding_bytes()
            )?;
        }
        Ok(())
    }
}
