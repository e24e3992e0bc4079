//! The subcommands: offline checks and repair, point-in-time restore, salvage, backup and conversion.

mod backup;
mod check_aof;
mod check_rdb;
mod console;
mod convert;
mod data_set;
mod findings;
mod log_files;
mod moment;
mod new_file;
mod rdb_cost;
#[cfg(test)]
mod reference;
mod remains;
mod restore;
mod salvage;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

pub use console::Console;

const EXIT_CODES: &str = "Exit codes: 0 sound, repaired or done; 1 damage or loss found; 2 wrong usage; \
                          3 could not do the work";

#[derive(Parser)]
#[command(name = "ringkeep", after_help = EXIT_CODES)]
struct Invocation {
    /// Print one JSON object instead of text
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    tool: Tool,
}

#[derive(Subcommand)]
enum Tool {
    /// Check an RDB file and summarise its keys
    CheckRdb(check_rdb::Options),
    /// Check an append-only log, and repair or shorten it
    CheckAof(check_aof::Options),
    /// Write the data as it stood at a time, or before the last flush, to a new RDB
    Restore(restore::Options),
    /// Write all that can still be read of a damaged RDB or log to a new RDB
    Salvage(salvage::Options),
    /// Copy a running server's data into a directory, verify the copy and thin out older ones
    Backup(backup::Options),
    /// Copy an RDB into the form that another server loads, naming what that one cannot hold
    Convert(convert::Options),
}

/// What a tool found or did, in both output forms.
pub struct Report {
    /// False when damage was found and is still there.
    pub sound: bool,
    pub text: String,
    pub json: serde_json::Value,
}

/// Why a tool stopped without a report.
#[derive(Debug, thiserror::Error)]
pub enum ToolError {
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
}

impl ToolError {
    /// For `map_err`: "cannot open PATH: cause".
    pub fn cannot(action: &str, path: &Path) -> impl FnOnce(std::io::Error) -> Self {
        move |error| ToolError::Failed(format!("cannot {action} {}: {error}", path.display()))
    }

    fn exit_code(&self) -> u8 {
        match self {
            ToolError::Damaged(_) => 1,
            ToolError::Usage(_) => 2,
            ToolError::Failed(_) => 3,
        }
    }
}

/// Runs the subcommand that the process's arguments name, or returns `None` if they name none.
pub fn run() -> Option<ExitCode> {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    if !Tool::has_subcommand(arguments.get(1)?.to_str()?) {
        return None;
    }
    let invocation = Invocation::parse_from(arguments);
    let console = Console::new(invocation.json);
    let outcome = invocation.tool.run(&console);
    console.print(&outcome);
    Some(ExitCode::from(outcome.map_or_else(|error| error.exit_code(), |r| u8::from(!r.sound))))
}

impl Tool {
    fn run(&self, console: &Console) -> Result<Report, ToolError> {
        match self {
            Tool::CheckRdb(options) => check_rdb::run(options, console),
            Tool::CheckAof(options) => check_aof::run(options, console),
            Tool::Restore(options) => restore::run(options, console),
            Tool::Salvage(options) => salvage::run(options, console),
            Tool::Backup(options) => backup::run(options, console),
            Tool::Convert(options) => convert::run(options, console),
        }
    }
}
