//! `ringkeep salvage`: writes all that can still be read into a new RDB, and lists what is missing.

mod losses;
mod rdb;
mod replay;
mod runner;
mod sources;

use std::path::PathBuf;

use serde_json::json;

use self::replay::Replay;
use self::sources::Sources;
use super::data_set::DataSet;
use super::new_file::refuse_existing;
use super::{Console, Report, ToolError};

/// A transaction that fails midway cannot be undone, so the replay starts again without it. That
/// can make others fail, hence a limit.
const PASSES_MAX: usize = 8;

#[derive(clap::Args)]
pub struct Options {
    /// An RDB, a manifest, the directory of a log, or one of its files. It is only read
    #[arg(value_name = "PATH")]
    source: PathBuf,
    /// The RDB to write. It must not exist
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
}

pub fn run(options: &Options, console: &Console) -> Result<Report, ToolError> {
    let output = &options.output;
    refuse_existing(output)?;
    let sources = Sources::find(&options.source)?;
    let data = DataSet::new(&sources.disk)?;
    let mut replay = Replay::new(data.loader());
    for pass in 1..=PASSES_MAX {
        if replay.run(&sources, pass == PASSES_MAX, console)? {
            break;
        }
    }
    let losses = replay.losses;
    let model = sources.files.iter().rfind(|source| source.file.is_ok());
    let (keys, bytes) = data
        .write_rdb(output, model.map(|source| &source.path))
        .map_err(ToolError::cannot("write", output))?;
    let path = output.display().to_string();
    let mut json = losses.json();
    (json["file"], json["keys"], json["bytes"]) = (json!(path), json!(keys), json!(bytes));
    let text = format!("{path}: {keys} keys, {bytes} bytes\n{losses}");
    Ok(Report { sound: losses.is_whole(), text, json })
}
