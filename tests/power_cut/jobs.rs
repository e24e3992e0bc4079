//! Saves and rewrites, and what a finished save must hold.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::ledger::{self, Counts, Values};
use crate::promises::assert_covers;
use crate::support::{Client, Server};

/// Returns whether the job was accepted, ended within `patience`, and the last save is reported as good.
pub fn run_job(client: &mut Client, command: &str, patience: Duration) -> io::Result<bool> {
    let deadline = Instant::now() + patience;
    let accepted = !client.try_run(command)?.is_error();
    while Instant::now() < deadline {
        let info = client.try_run("INFO persistence")?.text();
        if !info.contains("_in_progress:1") {
            return Ok(accepted && info.contains("rdb_last_bgsave_status:ok"));
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(false)
}

/// Loads a copy of the snapshot in `dir`, if there is one.
pub fn assert_snapshot_covers(dir: &Path, values: Values, saved: Counts) {
    let snapshot = dir.join("dump.rdb");
    let mut found = Counts::default();
    if snapshot.exists() {
        let copy = tempfile::tempdir().unwrap();
        std::fs::copy(snapshot, copy.path().join("dump.rdb")).unwrap();
        found = ledger::audit(&mut Server::builder().dir(copy.path()).start().client(), values);
    }
    assert_covers(found, saved, "a finished save");
}
