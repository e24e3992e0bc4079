//! Snapshots, rewrites, shutdown and their settings, as a client sees them.

mod append_only;
mod consistency;
mod jobs;
mod shutdown;
mod snapshots;

use std::fs;
use std::path::PathBuf;

use crate::support::{Client, Server, wait_until};

const METHODS: [&str; 2] = ["epoch", "fork"];

fn start(args: &[&str]) -> (Server, Client) {
    let server = Server::builder().args(&["--save", ""]).args(args).start();
    let client = server.client();
    (server, client)
}

/// Waits until no job runs or is scheduled.
fn settle(client: &mut Client) {
    wait_until("the jobs end", || {
        let info = client.run("INFO persistence").text();
        !info.contains("_in_progress:1") && !info.contains("_scheduled:1")
    });
}

fn bgsave(client: &mut Client) {
    assert_eq!(client.run("BGSAVE"), "Background saving started");
    settle(client);
}

fn rewrite(client: &mut Client) {
    assert_eq!(client.run("BGREWRITEAOF"), "Background append only file rewriting started");
    settle(client);
}

/// Makes jobs on a data set with any key last until [`release_jobs`].
fn hold_jobs(client: &mut Client) {
    client.ok("CONFIG SET rdb-key-save-delay 100000000");
}

fn release_jobs(client: &mut Client) {
    client.ok("CONFIG SET rdb-key-save-delay 0");
}

/// Puts a directory where the snapshot goes, so that saves fail even for root.
fn obstruct_saves(server: &Server) -> PathBuf {
    let path = server.dir().join("dump.rdb");
    fs::create_dir(&path).unwrap();
    path
}

/// A second server on a copy of the first one's snapshot.
fn open_snapshot(server: &Server) -> (Server, Client) {
    let (mut copy, _) = start(&[]);
    fs::copy(server.dir().join("dump.rdb"), copy.dir().join("dump.rdb")).unwrap();
    copy.restart();
    let client = copy.client();
    (copy, client)
}

fn file_names(dir: &std::path::Path) -> Vec<String> {
    let entries = fs::read_dir(dir).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}
