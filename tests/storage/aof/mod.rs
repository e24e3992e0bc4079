//! The append-only file as an operator meets it: start-up, damage, editing and live changes.

mod copies;
mod damage;
mod directories;
mod editing;
mod failing;
mod released;
mod running;
mod start_up;

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::{Client, Server, encode, wait_until};

const ALWAYS: &[&str] = &["--appendonly", "yes", "--save", "", "--appendfsync", "always"];
const EVERYSEC: &[&str] = &["--appendonly", "yes", "--save", "", "--appendfsync", "everysec"];
const NO_FSYNC: &[&str] = &["--appendonly", "yes", "--save", "", "--appendfsync", "no"];
const POLICIES: [&[&str]; 3] = [ALWAYS, EVERYSEC, NO_FSYNC];
const ANNOTATION_BYTES: usize = 94;

fn aof_file(server: &Server, suffix: &str) -> PathBuf {
    server.dir().join(format!("appendonlydir/appendonly.aof.{suffix}"))
}

fn first_log(server: &Server) -> PathBuf {
    aof_file(server, "1.incr.aof")
}

fn names_in(dir: &Path) -> Vec<String> {
    let entries = fs::read_dir(dir).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn aof_names(server: &Server) -> Vec<String> {
    let names = names_in(&server.dir().join("appendonlydir"));
    names.iter().map(|name| name.trim_start_matches("appendonly.aof.").to_owned()).collect()
}

/// Commands as Redis would log them.
fn resp(lines: &[&str]) -> Vec<u8> {
    lines.iter().flat_map(|line| encode(&line.split(' ').collect::<Vec<_>>())).collect()
}

fn find(bytes: &[u8], text: &str) -> usize {
    memchr::memmem::rfind(bytes, text.as_bytes())
        .unwrap_or_else(|| panic!("{text:?} is not in the file"))
}

/// Returns the new contents.
fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, &bytes).unwrap();
    bytes
}

fn trim_filler(bytes: &mut Vec<u8>) {
    bytes.truncate(memchr::memmem::find(bytes, b"#~\n").unwrap_or(bytes.len()));
}

/// A killed server whose log sets `a`, `b` and `c`, in a batch each.
fn killed_after_three_writes(args: &[&str]) -> Server {
    let mut server = Server::start(args);
    let mut client = server.client();
    ["SET a first", "SET b second", "SET c third"].into_iter().for_each(|line| client.ok(line));
    server.kill();
    server
}

fn keys(server: &Server) -> String {
    let mut keys = server.client().run("KEYS *").texts();
    keys.sort();
    keys.join(" ")
}

fn await_rewrite(client: &mut Client) {
    wait_until("the rewrite ends", || {
        let info = client.run("INFO persistence").text();
        info.contains("aof_rewrite_in_progress:0") && info.contains("aof_rewrite_scheduled:0")
    });
    assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
}

fn rewrite(client: &mut Client) {
    assert!(!client.run("BGREWRITEAOF").is_error());
    await_rewrite(client);
}

#[track_caller]
fn assert_mentions(log: &str, texts: &[&str]) {
    texts.iter().for_each(|text| assert!(log.contains(text), "{text:?} is not in:\n{log}"));
}
