//! Real client libraries and job queues against the server. `install`, in this folder, fetches them.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{env, thread};

use crate::support::{Server, wait_until};
use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;

const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/server/client_libraries");
const RUN_TIME_MAX: Duration = Duration::from_secs(180);

fn installed(path: &str) -> PathBuf {
    let default = || env::home_dir().expect("a home directory").join(".cache/ringkeep-clients");
    let path = env::var_os("RINGKEEP_CLIENTS").map_or_else(default, PathBuf::from).join(path);
    assert!(path.exists(), "{} is missing: run {PROGRAMS}/install", path.display());
    path
}

fn python(program: &str) -> Command {
    let mut command = Command::new(installed("python/bin/python"));
    command.arg(Path::new(PROGRAMS).join(program));
    command.env("PYTHONPATH", PROGRAMS).env("PYTHONDONTWRITEBYTECODE", "1");
    // These would override the address that the program gives Celery.
    for name in ["BROKER_URL", "BROKER_READ_URL", "BROKER_WRITE_URL", "RESULT_BACKEND"] {
        command.env_remove(format!("CELERY_{name}"));
    }
    command
}

fn node(program: &str) -> Command {
    let mut command = Command::new("node");
    command.arg(Path::new(PROGRAMS).join(program)).env("NODE_PATH", installed("node/node_modules"));
    command
}

/// A client program in a directory of its own. Dropping it kills it and its children.
struct Program {
    child: Child,
    dir: TempDir,
}

impl Program {
    fn start(mut command: Command, server: &Server) -> Self {
        let dir = TempDir::new().unwrap();
        let output = File::create(dir.path().join("output")).unwrap();
        let port = server.port().to_string();
        command.arg(&port).env("RINGKEEP_PORT", &port).current_dir(dir.path()).process_group(0);
        let child = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        Program { child, dir }
    }

    fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    fn expect_success(mut self) {
        let started = Instant::now();
        while !self.has_ended() {
            assert!(started.elapsed() < RUN_TIME_MAX, "the client did not finish");
            thread::sleep(Duration::from_millis(20));
        }
        assert!(self.child.wait().unwrap().success(), "the client failed");
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        if !self.has_ended() {
            kill_process_group(Pid::from_child(&self.child), Signal::KILL).unwrap();
            self.child.wait().unwrap();
        }
        println!("{}", fs::read_to_string(self.dir.path().join("output")).unwrap_or_default());
    }
}

fn check_library(command: Command) {
    let server = Server::start(&[]);
    Program::start(command, &server).expect_success();
}

fn run_queue_through_crash(command: Command) {
    let mut server = Server::start(&["--appendonly", "yes", "--appendfsync", "always"]);
    let mut program = Program::start(command, &server);
    let signal = program.dir.path().join("crash-now");
    wait_until("the queue to be busy", || signal.exists() || program.has_ended());
    assert!(signal.exists(), "the client ended before the crash");
    server.restart();
    File::create(program.dir.path().join("restarted")).unwrap();
    program.expect_success();
}

#[test]
#[ignore = "needs tests/server/client_libraries/install"]
fn redis_py_works() {
    check_library(python("redis_py_check.py"));
}

#[test]
#[ignore = "needs tests/server/client_libraries/install"]
fn redis_py_caches() {
    check_library(python("redis_py_caching.py"));
}

#[test]
#[ignore = "needs tests/server/client_libraries/install"]
fn node_redis_caches() {
    check_library(node("node_redis_caching.cjs"));
}

#[test]
#[ignore = "needs tests/server/client_libraries/install"]
fn ioredis_works() {
    check_library(node("ioredis_check.cjs"));
}

#[test]
#[ignore = "needs tests/server/client_libraries/install"]
fn redis_rs_works() {
    check_library(Command::new(installed("redis-rs/target/debug/redis-rs-check")));
}

#[test]
#[ignore = "needs tests/server/client_libraries/install"]
fn bullmq_loses_no_job_in_a_crash() {
    run_queue_through_crash(node("bullmq_queue.cjs"));
}

#[test]
#[ignore = "needs tests/server/client_libraries/install"]
fn celery_loses_no_job_in_a_crash() {
    run_queue_through_crash(python("celery_queue.py"));
}
