//! `ringkeep check-aof`: the verdict on an append-only log, and its repair.

mod cost;
mod distinct;
mod inspect;
mod keeper;

use std::path::PathBuf;

use serde_json::json;

use self::cost::Cost;
use self::inspect::{Finding, Trouble, inspect};
use self::keeper::Keeper;
use super::log_files::{LogFiles, is_snapshot};
use super::moment::{Moment, show_time};
use super::{Console, Report, ToolError};
use crate::persist::aof;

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
    /// Keep what is cut in this directory. Without it, a full volume falls back on TMPDIR or /var/tmp
    #[arg(long, value_name = "DIR", requires = "change", conflicts_with = "accept_edits")]
    keep_in: Option<PathBuf>,
    /// Do not ask before --fix cuts
    #[arg(long, short)]
    yes: bool,
}

pub fn run(options: &Options, console: &Console) -> Result<Report, ToolError> {
    let log = LogFiles::find(&options.path)?;
    let mut keeper = Keeper::new(options.keep_in.as_deref())?;
    if !(options.fix || options.accept_edits || options.truncate_to_timestamp.is_some()) {
        return report(&log, &inspect(&log, None, console)?, &keeper, None);
    }
    let LogFiles { disk, manifest, .. } = log.widened()?;
    let lock_path = manifest.unwrap_or_else(|| options.path.clone());
    let _lock =
        crate::io::claim(&*disk, &lock_path).map_err(ToolError::cannot("change", &lock_path))?;
    // Listed only now: until the lock was ours, a server could still change the manifest.
    let log = LogFiles::find(&lock_path)?;
    let findings = inspect(&log, options.truncate_to_timestamp, console)?;
    let mut removed = None;
    match options.truncate_to_timestamp {
        Some(moment) => removed = truncate(&log, &findings, moment, &mut keeper)?,
        None if options.accept_edits => keeper.kept = accept_edits(&log, &findings)?,
        None => {
            let confirm = |question: &str| options.yes || console.confirm(question);
            removed = fix(&log, &findings, confirm, &mut keeper)?;
        }
    }
    report(&log, &inspect(&log, None, console)?, &keeper, removed)
}

/// `removed` is the cost of the cut that was made, if one was.
fn report(
    log: &LogFiles,
    findings: &[Finding],
    keeper: &Keeper,
    removed: Option<Cost>,
) -> Result<Report, ToolError> {
    let faulty = from_first_fault(findings);
    let cuts = faulty.first().and_then(|first| cuts_from(faulty, first.end).ok());
    let needed = cuts.map(|cuts| Cost::of(&*log.disk, &cuts)).transpose()?;
    let kept: Vec<_> = keeper.kept.iter().map(|path| path.display().to_string()).collect();
    let mut lines: Vec<_> = kept.iter().map(|path| format!("Kept aside: {path}")).collect();
    lines.extend(keeper.spare_dir.iter().map(|dir| {
        format!("There was no room beside the log. Move {} to a lasting place.", dir.display())
    }));
    lines.extend(removed.iter().map(|cost| format!("The cut removed {cost}.")));
    lines.extend(findings.iter().map(Finding::to_string));
    lines.extend(needed.iter().map(forecast));
    if needed.is_none() && !faulty.is_empty() {
        lines.push("No cut helps. `ringkeep salvage` saves what can still be read.".into());
    }
    lines.push(format!("The log is {}.", if faulty.is_empty() { "valid" } else { "not valid" }));
    let json = json!({
        "valid": faulty.is_empty(),
        "files": Vec::from_iter(findings.iter().map(Finding::json)),
        "kept": kept,
        "cut": needed.or(removed).as_ref().map(Cost::json),
    });
    Ok(Report { sound: faulty.is_empty(), text: lines.join("\n"), json })
}

fn forecast(cost: &Cost) -> String {
    let way_out = "\n`ringkeep salvage` keeps those commands, in a state that never existed.";
    format!("A cut would lose {cost}.{}", if cost.has_readable_commands() { way_out } else { "" })
}

fn from_first_fault(findings: &[Finding]) -> &[Finding] {
    &findings[findings.iter().take_while(|finding| finding.trouble.is_none()).count()..]
}

/// Like `truncate`, returns what the cut cost, if more than padding was cut.
fn fix(
    log: &LogFiles,
    findings: &[Finding],
    confirm: impl FnOnce(&str) -> bool,
    keeper: &mut Keeper,
) -> Result<Option<Cost>, ToolError> {
    let rest = from_first_fault(findings);
    let sound = &findings[..findings.len() - rest.len()];
    let mut cuts: Vec<_> = sound.iter().map(|finding| (finding, finding.end)).collect();
    let Some(faulty) = rest.first() else { return apply(log, &cuts, keeper).map(|()| None) };
    let losses = cuts_from(rest, faulty.end)?;
    let cost = Cost::of(&*log.disk, &losses)?;
    let describe = |(finding, offset): &(&Finding, u64)| {
        let (path, size) = (finding.path.display(), finding.size);
        format!("This will shrink {path} from {size} to {offset} bytes.\n")
    };
    let plan: String = losses.iter().map(describe).collect();
    if !confirm(&format!("{faulty}\n{plan}{}\n{}", forecast(&cost), keeper.promise())) {
        return Ok(None);
    }
    cuts.extend(losses);
    apply(log, &cuts, keeper).map(|()| Some(cost))
}

fn truncate(
    log: &LogFiles,
    findings: &[Finding],
    moment: Moment,
    keeper: &mut Keeper,
) -> Result<Option<Cost>, ToolError> {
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
    let Some(index) = findings.iter().position(stops) else { return Ok(None) };
    match findings[index].later_offset {
        Some(offset) => {
            let cuts = cuts_from(&findings[index..], offset)?;
            let cost = Cost::of(&*log.disk, &cuts)?;
            apply(log, &cuts, keeper).map(|()| Some(cost))
        }
        None => Err(ToolError::Damaged(format!("before that time, {}", findings[index]))),
    }
}

/// Returns the files in which it kept the originals.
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
                "{finding}\nNo cut can repair that, and nothing was changed. \
                 Restore a backup, or save what is left with `ringkeep salvage`."
            )));
        }
    }
    Ok(findings.iter().zip([offset].into_iter().chain(std::iter::repeat(0))).collect())
}

/// Last file first, so that an interruption leaves no hole in the history.
fn apply(log: &LogFiles, cuts: &[(&Finding, u64)], keeper: &mut Keeper) -> Result<(), ToolError> {
    let mut cuts = cuts.iter().rev().filter(|(finding, offset)| *offset < finding.size);
    cuts.try_for_each(|(finding, offset)| keeper.cut(&log.disk, &finding.path, *offset))
}
