//! Shared by the integration tests: real servers, and a client to talk to them.
// Each test program uses its own part of this module.
#![allow(dead_code, unused_imports)]

mod certificates;
mod client;
pub mod contents;
pub mod dataset;
mod ports;
mod reply;
mod server;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

pub use certificates::Certificates;
pub use client::{Client, encode};
pub use ports::Port;
pub use reply::Reply;
pub use server::{Builder, Failure, Peer, RINGKEEP, Server};

/// How long anything may take before a test fails. Generous, since test machines are busy.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds, and panics naming `what` if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Runs a program that must succeed, and returns its standard output.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// A folder of public sample files beside the checkout. Without it, says that the test is skipped.
pub fn shared(folder: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared").join(folder);
    if path.try_exists().unwrap() {
        return Some(path);
    }
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let notice = format!("SKIPPED {test}: there is no ../shared/{folder}\n");
    // The harness would swallow `eprintln!` from a test that passes.
    std::io::stderr().write_all(notice.as_bytes()).unwrap();
    None
}
