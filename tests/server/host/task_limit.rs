//! A server that may start no more threads, as under RLIMIT_NPROC or a container's `pids.max`.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, geteuid, getrlimit, prlimit};
use tempfile::TempDir;

use super::limits::{NOBODY, unprivileged};
use crate::support::{Client, Server, output_of, wait_until};

/// Large enough to go through the ring under `always`.
const LARGE_BYTES: usize = 100_000;

/// Only the same user may change a limit without CAP_SYS_RESOURCE, which root in a container lacks.
fn limit_tasks(server: &Server, count: Option<u64>) {
    let pid = Pid::from_raw(server.pid() as i32);
    let limit = Rlimit { current: count, maximum: getrlimit(Resource::Nproc).maximum };
    let mut command = Command::new("true");
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(move || Ok(prlimit(pid, Resource::Nproc, limit).map(drop)?)) };
    output_of(&mut command);
}

fn lift_limit(server: &Server) {
    limit_tasks(server, getrlimit(Resource::Nproc).current);
}

fn at_the_limit(args: &[&str]) -> (Server, Client, TempDir) {
    let (builder, home) = unprivileged(|| Ok(()));
    let server = builder.args(args).start();
    limit_tasks(&server, Some(1));
    let client = server.client();
    (server, client, home)
}

#[test]
fn writes_are_stored_and_never_refused() {
    let large = "x".repeat(LARGE_BYTES);
    for backend in ["auto", "epoll"] {
        for policy in ["always", "everysec"] {
            let args = ["--appendonly", "yes", "--appendfsync", policy, "--io-backend", backend];
            let (mut server, mut client, _home) = at_the_limit(&args);
            for round in 1..=10 {
                assert_eq!(client.call(&["RPUSH", "list", &large]), round);
                assert_eq!(client.run("WAITAOF 1 0 0").items()[0], 1);
            }
            let log = server.log();
            assert!(!log.contains("Error writing"), "{log}");
            assert!(log.matches("plain calls").count() <= 1, "{log}");
            server.restart();
            assert_eq!(server.client().run("LLEN list"), 10);
        }
    }
}

#[test]
fn the_wait_for_a_kernel_worker_is_not_paid_on_each_sync() {
    // The kernel's three retries sleep for 5, 10 and 15 ms.
    const RETRIES: Duration = Duration::from_millis(30);
    let (_server, mut client, _home) =
        at_the_limit(&["--appendonly", "yes", "--appendfsync", "always"]);
    let large = "x".repeat(LARGE_BYTES);
    wait_until("a write is quicker than the retries", || {
        let started = Instant::now();
        assert_eq!(client.call(&["SET", "key", &large]), "OK");
        started.elapsed() < RETRIES
    });
}

#[test]
fn sigterm_and_shutdown_save_and_exit() {
    let large = "x".repeat(8 << 20);
    for appendonly in ["yes", "no"] {
        for by_signal in [true, false] {
            let args = ["--appendonly", appendonly, "--rdbcompression", "no"];
            let (mut server, mut client, _home) = at_the_limit(&args);
            assert_eq!(client.call(&["SET", "key", &large]), "OK");
            if by_signal {
                assert!(server.terminate().success());
            } else {
                client.send("SHUTDOWN");
                assert!(server.wait_exit().success());
            }
            server.restart_with(&[]);
            assert_eq!(server.client().run("STRLEN key"), large.len() as i64);
        }
    }
}

#[test]
fn a_refused_shutdown_leaves_room_for_the_next() {
    let (mut server, mut client, _home) = at_the_limit(&[]);
    std::fs::create_dir(server.dir().join("dump.rdb")).unwrap();
    assert!(client.run("SHUTDOWN").error().contains("Errors trying to SHUTDOWN"));
    client.send("SHUTDOWN NOSAVE");
    assert!(server.wait_exit().success());
}

#[test]
fn commands_that_need_a_thread_fail_and_leave_no_job_behind() {
    let (server, mut client, _home) = at_the_limit(&["--appendonly", "yes"]);
    for command in ["SAVE", "BGSAVE", "BGREWRITEAOF", "DEBUG RELOAD"] {
        assert!(client.run(command).error().contains("cannot start a thread"), "{command}");
        client.ok("SET key value");
        assert_eq!(client.info("rdb_bgsave_in_progress"), "0");
        assert_eq!(client.info("aof_rewrite_in_progress"), "0");
    }
    lift_limit(&server);
    client.ok("SAVE");
    client.ok("DEBUG RELOAD");
}

#[test]
fn commands_that_have_run_are_not_reported_as_failed() {
    let (builder, home) = unprivileged(|| Ok(()));
    let config_file = home.path().join("redis.conf");
    std::fs::write(&config_file, "").unwrap();
    let server = builder.config_file(config_file).start();
    server.wait_for_log("Ready to accept");
    limit_tasks(&server, Some(1));
    let mut client = server.client();
    let replies = client.run_all(["MULTI", "INCR count", "CONFIG REWRITE", "EXEC"]);
    assert_eq!(replies[3].items()[0], 1);
    assert!(replies[3].items()[1].error().contains("cannot start a thread"));
    client.ok("FLUSHALL");
    wait_until("the flush is saved", || server.dir().join("dump.rdb").exists());
}

#[test]
fn scheduled_jobs_still_run() {
    let (mut server, mut client, _home) = at_the_limit(&["--appendfsync", "always", "--save", ""]);
    client.ok("CONFIG SET appendonly yes");
    client.ok("SET key value");
    server.restart_with(&["--appendonly", "yes"]);
    assert_eq!(server.client().run("GET key"), "value");
}
