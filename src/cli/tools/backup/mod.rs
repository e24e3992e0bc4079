//! `ringkeep backup`: a verified copy of a running server's data.
//!
//! The server saves, and since it replaces its snapshot atomically, the file can then be copied.

mod connection;
mod retention;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufReader};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde_json::json;

use self::connection::{Address, Connection, refused};
use self::retention::Retention;
use super::{Console, Report, ToolError};
use crate::codec::rdb;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Always the same name, so that a run that was killed leaves one leftover at most.
const PARTIAL_NAME: &str = ".ringkeep-backup.partial";

#[derive(clap::Args)]
pub struct Options {
    /// The directory of the backups, created if need be
    directory: PathBuf,
    #[command(flatten)]
    server: Address,
    /// Where the server's snapshot is seen from here, if not where CONFIG GET says
    #[arg(long, value_name = "FILE")]
    snapshot: Option<PathBuf>,
    #[command(flatten)]
    retention: Retention,
    /// Give up if the server has not saved in this time
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
}

pub fn run(options: &Options, console: &Console) -> Result<Report, ToolError> {
    let home = &options.directory;
    let home_handle = claim_directory(home)?;
    let (snapshot, taken) = fresh_snapshot(options)?;
    let partial = home.join(PARTIAL_NAME);
    let size = copy_and_verify(snapshot, &partial, console).inspect_err(|_| {
        // The next run overwrites it if this fails too.
        let _ = fs::remove_file(&partial);
    })?;
    let path = home.join(retention::file_name(taken));
    fs::rename(&partial, &path)
        .and_then(|()| home_handle.sync_all())
        .map_err(ToolError::cannot("store", &path))?;
    let removed = remove_expired(options, taken)?;
    let (path, removed_count) = (path.display().to_string(), removed.len());
    Ok(Report {
        sound: true,
        text: format!("{path}: {size} bytes, verified; {removed_count} older removed"),
        json: json!({ "file": path, "bytes": size, "removed": removed }),
    })
}

/// The lock keeps two runs from cron apart.
fn claim_directory(path: &Path) -> Result<File, ToolError> {
    fs::create_dir_all(path).map_err(ToolError::cannot("create", path))?;
    let directory = File::open(path).map_err(ToolError::cannot("open", path))?;
    directory.try_lock().map_err(|error| match error {
        fs::TryLockError::Error(error) => ToolError::cannot("lock", path)(error),
        fs::TryLockError::WouldBlock => {
            ToolError::Failed(format!("another backup is writing to {}", path.display()))
        }
    })?;
    Ok(directory)
}

fn fresh_snapshot(options: &Options) -> Result<(File, Timestamp), ToolError> {
    let timeout = Duration::from_secs(options.timeout.into());
    let deadline = Instant::now() + timeout;
    let mut server = options.server.connect(timeout)?;
    let path = options.snapshot.clone().map_or_else(|| configured_path(&mut server), Ok)?;
    // Held open, so that the new file cannot get the same inode number.
    let previous = File::open(&path).ok();
    poll(deadline, || start_save(&mut server))?;
    let taken = Timestamp::from_second(Timestamp::now().as_second()).expect("now is in range");
    poll(deadline, || has_saved(&mut server))?;
    let snapshot = File::open(&path).map_err(ToolError::cannot("open the server's", &path))?;
    let inode = |file: &File| file.metadata().ok().map(|metadata| metadata.ino());
    if previous.is_some_and(|previous| inode(&previous) == inode(&snapshot)) {
        return Err(ToolError::Failed(format!(
            "the save did not replace {}: is that this server's file? See --snapshot",
            path.display()
        )));
    }
    Ok((snapshot, taken))
}

fn configured_path(server: &mut Connection) -> Result<PathBuf, ToolError> {
    let mut get = |name| server.demand(&["CONFIG", "GET", name]).map(OsString::from_vec);
    Ok(Path::new(&get("dir")?).join(get("dbfilename")?))
}

fn poll(
    deadline: Instant,
    mut is_done: impl FnMut() -> Result<bool, ToolError>,
) -> Result<(), ToolError> {
    while !is_done()? {
        if Instant::now() >= deadline {
            return Err(ToolError::Failed("the server did not save within --timeout".into()));
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

/// A save that is running already is of no use: it lacks the writes made since it began.
fn start_save(server: &mut Connection) -> Result<bool, ToolError> {
    const BUSY: [&str; 3] = ["ERR Background save already", "ERR Another child", "LOADING"];
    match server.ask(&["BGSAVE"])? {
        Ok(_) => Ok(true),
        Err(text) if BUSY.iter().any(|busy| text.starts_with(busy)) => Ok(false),
        Err(text) => Err(refused("BGSAVE", &text)),
    }
}

fn has_saved(server: &mut Connection) -> Result<bool, ToolError> {
    let info = server.demand(&["INFO", "persistence"])?;
    let says = |line: &str| memchr::memmem::find(&info, line.as_bytes()).is_some();
    match (says("rdb_bgsave_in_progress:1"), says("rdb_last_bgsave_status:ok")) {
        (false, false) => Err(ToolError::Failed("the server's save failed: see its log".into())),
        (running, _) => Ok(!running),
    }
}

/// The copy gets the snapshot's permissions, and is decoded in full. Returns its size.
fn copy_and_verify(snapshot: File, path: &Path, console: &Console) -> Result<u64, ToolError> {
    let copy = || -> io::Result<u64> {
        let source = snapshot.metadata()?;
        let mut copy =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        let progress = console.progress("copying", source.len());
        let size = io::copy(&mut BufReader::new(progress.wrap_read(&snapshot)), &mut copy)?;
        copy.set_permissions(source.permissions())?;
        copy.sync_all().map(|()| size)
    };
    let size = copy().map_err(ToolError::cannot("write", path))?;
    let copy = File::open(path).map_err(ToolError::cannot("open", path))?;
    rdb::verify(BufReader::new(console.progress("verifying", size).wrap_read(copy)))
        .map_err(|error| ToolError::Damaged(format!("the copy is damaged {error}")))?;
    Ok(size)
}

/// Returns the names of the files that it removed.
fn remove_expired(options: &Options, newest: Timestamp) -> Result<Vec<String>, ToolError> {
    let home = &options.directory;
    let backups: BTreeSet<Timestamp> = fs::read_dir(home)
        .map_err(ToolError::cannot("list", home))?
        .filter_map(|entry| retention::taken_at(entry.ok()?.file_name().to_str()?))
        .collect();
    let expired = options.retention.expired(&backups, newest);
    let names: Vec<_> = expired.into_iter().map(retention::file_name).collect();
    for path in names.iter().map(|name| home.join(name)) {
        fs::remove_file(&path).map_err(ToolError::cannot("remove", &path))?;
    }
    Ok(names)
}
