//! `ringkeep check-aof`: the verdict on an append-only log, and its repair.

mod inspect;

use std::path::PathBuf;

use serde_json::json;

use self::inspect::{Finding, Trouble, inspect};
use super::log_files::{LogFiles, is_snapshot};
use super::moment::{Moment, show_time};
use super::{Console, Report, ToolError};
use crate::aof;

#[derive(clap::Args)]
pub struct Options {
    /// A manifest, the directory that holds it, or one file
    #[arg(value_name = "FILE|MANIFEST")]
    path: PathBuf,
    /// Cut the log at its first fault, after asking. What is cut is kept beside it
    #[arg(long, group = "change")]
    fix: bool,
    /// Cut off what was written after this time (Unix seconds or RFC 3339), and keep it beside
    #[arg(long, value_name = "TIME", group = "change")]
    truncate_to_timestamp: Option<Moment>,
    /// Renew the checksums of files that were edited on purpose. The originals are kept
    #[arg(long, group = "change")]
    accept_edits: bool,
    /// Do not ask before --fix cuts
    #[arg(long, short)]
    yes: bool,
}

pub fn run(options: &Options, console: &Console) -> Result<Report, ToolError> {
    let log = LogFiles::find(&options.path)?;
    if !(options.fix || options.accept_edits || options.truncate_to_timestamp.is_some()) {
        return Ok(report(&inspect(&log, None, console)?, &[]));
    }
    let LogFiles { disk, manifest, .. } = log.widened()?;
    let lock_path = manifest.unwrap_or_else(|| options.path.clone());
    let _lock = aof::claim(&*disk, &lock_path).map_err(ToolError::cannot("change", &lock_path))?;
    // Listed only now: until the lock was ours, a server could still change the manifest.
    let log = LogFiles::find(&lock_path)?;
    let findings = inspect(&log, options.truncate_to_timestamp, console)?;
    let kept = match options.truncate_to_timestamp {
        Some(moment) => truncate(&log, &findings, moment)?,
        None if options.accept_edits => accept_edits(&log, &findings)?,
        None => fix(&log, &findings, |question| options.yes || console.confirm(question))?,
    };
    Ok(report(&inspect(&log, None, console)?, &kept))
}

fn report(findings: &[Finding], kept: &[PathBuf]) -> Report {
    let sound = findings.iter().all(|finding| finding.trouble.is_none());
    let kept: Vec<_> = kept.iter().map(|path| path.display().to_string()).collect();
    let mut lines: Vec<_> = kept.iter().map(|path| format!("Kept aside: {path}")).collect();
    lines.extend(findings.iter().map(Finding::to_string));
    lines.push(format!("The log is {}.", if sound { "valid" } else { "not valid" }));
    let files: Vec<_> = findings.iter().map(Finding::json).collect();
    Report {
        sound,
        text: lines.join("\n"),
        json: json!({ "valid": sound, "files": files, "kept": kept }),
    }
}

/// Each of these changes returns the files in which it kept what it removed.
fn fix(
    log: &LogFiles,
    findings: &[Finding],
    confirm: impl FnOnce(&str) -> bool,
) -> Result<Vec<PathBuf>, ToolError> {
    let sound_count = findings.iter().take_while(|finding| finding.trouble.is_none()).count();
    let (sound, rest) = findings.split_at(sound_count);
    let mut cuts: Vec<_> = sound.iter().map(|finding| (finding, finding.end)).collect();
    if let Some(faulty) = rest.first() {
        let losses = cuts_from(rest, faulty.end)?;
        let describe = |(finding, offset): &(&Finding, u64)| {
            let (path, size) = (finding.path.display(), finding.size);
            format!("This will shrink {path} from {size} to {offset} bytes.\n")
        };
        let plan: String = losses.iter().map(describe).collect();
        if !confirm(&format!("{faulty}\n{plan}What is cut is kept beside the log.")) {
            return Ok(Vec::new());
        }
        cuts.extend(losses);
    }
    apply(log, &cuts)
}

fn truncate(
    log: &LogFiles,
    findings: &[Finding],
    moment: Moment,
) -> Result<Vec<PathBuf>, ToolError> {
    if let Some(base_ms) = log.base_time_ms().filter(|&base_ms| base_ms > moment.last_ms) {
        return Err(ToolError::Failed(format!(
            "the log's base is from {}; `ringkeep restore` reaches further back if \
             aof-retention-seconds was set",
            show_time(base_ms)
        )));
    }
    if findings.iter().all(|finding| finding.times_ms.is_none()) {
        return Err(ToolError::Failed("the log has no timestamps".into()));
    }
    let stops = |finding: &Finding| finding.later_offset.is_some() || finding.trouble.is_some();
    let Some(index) = findings.iter().position(stops) else { return Ok(Vec::new()) };
    match findings[index].later_offset {
        Some(offset) => apply(log, &cuts_from(&findings[index..], offset)?),
        None => Err(ToolError::Damaged(format!("before that time, {}", findings[index]))),
    }
}

fn accept_edits(log: &LogFiles, findings: &[Finding]) -> Result<Vec<PathBuf>, ToolError> {
    let is_edited =
        |finding: &&Finding| matches!(finding.trouble, Some((Trouble::Damaged | Trouble::Torn, _)));
    let accept = |Finding { path, rdb_bytes, .. }: &Finding| {
        aof::reannotate(&log.disk, path, *rdb_bytes, log.paths.last() == Some(path)).map_err(
            |error| match error.kind() {
                std::io::ErrorKind::InvalidData => ToolError::Damaged(format!(
                    "{} is not a list of commands: {error}",
                    path.display()
                )),
                _ => ToolError::cannot("rewrite", path)(error),
            },
        )
    };
    findings.iter().filter(is_edited).map(accept).collect()
}

/// Cuts the first file at `offset` and empties the others: what stays must be a prefix of history.
fn cuts_from(findings: &[Finding], offset: u64) -> Result<Vec<(&Finding, u64)>, ToolError> {
    for finding in findings {
        let is_lost = matches!(finding.trouble, Some((Trouble::Missing | Trouble::DamagedRdb, _)));
        if is_lost || is_snapshot(&finding.path) {
            return Err(ToolError::Damaged(format!(
                "{finding}\nNo cut can repair that, and nothing was changed. Restore a backup."
            )));
        }
    }
    Ok(findings.iter().zip([offset].into_iter().chain(std::iter::repeat(0))).collect())
}

/// Last file first, so that an interruption leaves no hole in the history.
fn apply(log: &LogFiles, cuts: &[(&Finding, u64)]) -> Result<Vec<PathBuf>, ToolError> {
    let cut = |(Finding { path, .. }, offset): &(&Finding, u64)| {
        aof::cut_tail(&log.disk, path, *offset, None)
            .map_err(ToolError::cannot("cut", path))
            .transpose()
    };
    cuts.iter().rev().filter(|(finding, offset)| *offset < finding.size).filter_map(cut).collect()
}
