//! The checks, `restore`, `salvage` and `backup`, run as an operator runs them.

mod backup;
mod check_aof;
mod convert;
mod cost;
mod faulty_disk;
mod restore;
mod salvage_log;
mod salvage_rdb;

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, UNIX_EPOCH};

use crate::support::{Client, RINGKEEP, Server, encode, wait_until};
use serde_json::Value;

#[derive(Debug)]
struct Outcome {
    code: i32,
    stdout: String,
    stderr: String,
}

impl Outcome {
    /// The JSON report of a run that ended with `code`.
    #[track_caller]
    fn json(&self, code: i32) -> Value {
        assert_eq!(self.code, code, "{self:?}");
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    fn assert_says(&self, code: i32, text: &str) {
        assert!(
            self.code == code && (self.stdout.contains(text) || self.stderr.contains(text)),
            "{self:?}"
        );
    }
}

/// A tool's command line, its arguments separated by spaces, to be run in `dir`.
fn command(dir: &Path, line: &str) -> Command {
    let mut command = Command::new(RINGKEEP);
    command.args(line.split(' ')).current_dir(dir).env_remove("REDISCLI_AUTH");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn run_with_input(command: &mut Command, input: &str) -> Outcome {
    let mut child = command.spawn().unwrap();
    // A tool that asks nothing may have exited already.
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    let code = output.status.code().expect("killed by a signal");
    Outcome { code, stdout: text(output.stdout), stderr: text(output.stderr) }
}

fn tool(dir: &Path, line: &str) -> Outcome {
    run_with_input(&mut command(dir, line), "")
}

fn start_logging(args: &[&str]) -> (Server, Client) {
    let server = Server::builder().args(&["--appendonly", "yes", "--save", ""]).args(args).start();
    let client = server.client();
    (server, client)
}

fn log_path(server: &Server, suffix: &str) -> PathBuf {
    server.dir().join(format!("appendonlydir/appendonly.aof.{suffix}"))
}

fn rewrite(client: &mut Client) {
    assert!(!client.run("BGREWRITEAOF").is_error());
    wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress") == "0");
}

/// A time that is after everything done so far, and before anything done later.
fn mark_time() -> String {
    std::thread::sleep(Duration::from_millis(3));
    let now = UNIX_EPOCH.elapsed().unwrap();
    std::thread::sleep(Duration::from_millis(3));
    format!("{}.{:03}", now.as_secs(), now.subsec_millis())
}

fn position_of(bytes: &[u8], text: &str) -> usize {
    memchr::memmem::find(bytes, text.as_bytes()).expect("the text is not there")
}

fn replace_in(path: &Path, from: &str, to: &str) {
    let bytes = fs::read(path).unwrap();
    let at = position_of(&bytes, from);
    fs::write(path, [&bytes[..at], to.as_bytes(), &bytes[at + from.len()..]].concat()).unwrap();
}

fn files_in(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

/// A server on a copy of an RDB.
fn serve(path: &Path) -> Server {
    let mut server = Server::start(&["--save", ""]);
    fs::copy(path, server.dir().join("dump.rdb")).unwrap();
    server.restart();
    server
}

/// The report of a salvage that ends with `code`, and a server on its result.
#[track_caller]
fn salvaged(dir: &Path, source: &str, code: i32) -> (Value, Server) {
    let report = tool(dir, &format!("salvage {source} --output salvaged.rdb --json")).json(code);
    let server = serve(&dir.join("salvaged.rdb"));
    fs::remove_file(dir.join("salvaged.rdb")).unwrap();
    (report, server)
}

fn keys(server: &Server) -> Vec<String> {
    let mut keys = server.client().run("KEYS *").texts();
    keys.sort();
    keys
}

/// A log as Redis writes it, from commands and `#` lines.
fn plain_log(lines: &[&str]) -> Vec<u8> {
    let bytes_of = |line: &&str| match line.starts_with('#') {
        true => format!("{line}\r\n").into_bytes(),
        false => encode(&Vec::from_iter(line.split(' '))),
    };
    lines.iter().flat_map(bytes_of).collect()
}

#[test]
fn wrong_usage_and_unreadable_input_have_their_own_exit_codes() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    tool(dir, "check-aof").assert_says(2, "Usage");
    tool(dir, "check-aof --fix --accept-edits x").assert_says(2, "cannot be used with");
    tool(dir, "restore x -o y").assert_says(2, "--before-flush");
    tool(dir, "restore x -o y --at noon").assert_says(2, "expected Unix seconds");
    tool(dir, "check-aof .").assert_says(2, "has 0 manifests");
    tool(dir, "check-aof absent.aof").assert_says(3, "cannot open absent.aof");
    assert!(tool(dir, "check-aof --json absent.manifest").json(3)["error"].is_string());
    tool(dir, "backup --help").assert_says(0, "--keep-hourly");
}
