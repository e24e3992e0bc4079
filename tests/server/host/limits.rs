//! Hosts that withhold something: io_uring, locked memory, descriptors or CPUs.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Resource, Rlimit, geteuid, setrlimit};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use tempfile::TempDir;

use crate::support::{Builder, Client, RINGKEEP, Server, output_of, wait_until};

pub const NOBODY: u32 = 65534;

/// A server that is not root, since root is exempt from limits. `restrict` runs between fork and
/// exec, so it may only make system calls.
pub fn unprivileged(restrict: fn() -> io::Result<()>) -> (Builder, TempDir) {
    let home = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&home, PermissionsExt::from_mode(0o777)).unwrap();
    let program = home.path().join("ringkeep");
    output_of(Command::new("install").arg(RINGKEEP).arg(&program));
    let builder = Server::builder().program(program).dir(&home).command(move |command| {
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        // SAFETY: `restrict` neither allocates nor takes a lock.
        unsafe { command.pre_exec(restrict) };
    });
    (builder, home)
}

fn limit(resource: Resource, soft: u64, hard: u64) -> io::Result<()> {
    Ok(setrlimit(resource, Rlimit { current: Some(soft), maximum: Some(hard) })?)
}

/// Answers `io_uring_setup` with EPERM, as Docker's default profile does.
fn deny_io_uring() -> io::Result<()> {
    use libc::*;
    let step = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 1, SYS_io_uring_setup as u32),
        step(BPF_RET | BPF_K, 0, SECCOMP_RET_ERRNO | EPERM as u32),
        step(BPF_RET | BPF_K, 0, SECCOMP_RET_ALLOW),
    ];
    let program = sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true)?;
    // SAFETY: `program` and the steps that it points to outlive the call, which copies them.
    let status =
        unsafe { prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER as c_ulong, &raw const program) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

const DURABLE: [&str; 6] =
    ["--appendonly", "yes", "--appendfsync", "always", "--io-backend", "auto"];

fn assert_saves_and_recovers(server: &mut Server) {
    let large = "x".repeat(1 << 20);
    let mut client = server.client();
    assert_eq!(client.call(&["SET", "saved", &large]), "OK");
    client.ok("SAVE");
    client.ok("SET logged yes");
    server.restart();
    assert_eq!(server.client().run("MGET saved logged").texts(), [&large, "yes"]);
    server.restart_with(&["--io-backend", "auto"]);
    assert_eq!(server.client().run("GET saved"), &*large);
}

#[test]
fn falls_back_to_epoll_where_io_uring_is_denied() {
    let (builder, _home) = unprivileged(deny_io_uring);
    let mut server = builder.args(&DURABLE).start();
    assert!(server.log().contains("epoll"), "{}", server.log());
    assert_eq!(server.client().info("multiplexing_api"), "epoll");
    assert_saves_and_recovers(&mut server);
    assert!(server.fail_restart_with(&["--io-backend", "uring"]).log.contains("io_uring"));
}

#[test]
fn works_with_little_or_no_locked_memory() {
    let restrictions: [fn() -> io::Result<()>; 3] = [
        || limit(Resource::Memlock, 1 << 20, 1 << 20),
        || limit(Resource::Memlock, 64 << 10, 64 << 10),
        || limit(Resource::Memlock, 0, 0),
    ];
    for restrict in restrictions {
        let (builder, _home) = unprivileged(restrict);
        assert_saves_and_recovers(&mut builder.args(&DURABLE).start());
    }
}

#[test]
fn maxclients_fits_the_descriptor_limit() {
    let (builder, _home) = unprivileged(|| limit(Resource::Nofile, 64, 128));
    let server = builder.start();
    let mut first = server.client();
    assert_eq!(first.config("maxclients"), "88");
    assert!(server.log().contains("maxclients has been reduced"));
    assert!(first.run("CONFIG SET maxclients 500").error().contains("try with 88"));

    let mut others: Vec<_> = (1..88).map(|_| server.client()).collect();
    assert!(others.iter_mut().all(|client| client.run("PING") == "PONG"));
    assert_eq!(server.client().read().error(), "ERR max number of clients reached");
    first.ok("SAVE");
}

#[test]
fn survives_running_out_of_descriptors() {
    // Inherited descriptors use up the limit before `maxclients` is reached.
    let (builder, _home) = unprivileged(|| {
        for descriptor in 50..128 {
            // SAFETY: this child execs next, and owns nothing under these numbers that it will use.
            unsafe { libc::dup2(0, descriptor) };
        }
        limit(Resource::Nofile, 128, 128)
    });
    let mut server = builder.args(&["--appendonly", "yes"]).start();
    let mut first = server.client();
    first.ok("SET before 1");
    let crowd: Vec<_> = (0..80).map(|_| server.client()).collect();
    server.wait_for_log("Too many open files");
    first.ok("SET during 2");

    drop(crowd);
    wait_until("new clients are served", || {
        let reply = Client::connect(server.port()).try_run("SET after 3");
        reply.is_ok_and(|reply| reply == "OK")
    });
    server.restart();
    assert_eq!(server.client().run("MGET before during after").texts(), ["1", "2", "3"]);
}

#[test]
fn the_default_thread_count_follows_affinity() {
    let (builder, _home) = unprivileged(|| {
        let mut one = CpuSet::new();
        one.set(sched_getcpu());
        Ok(sched_setaffinity(None, &one)?)
    });
    let server = builder.args(&["--threads", "0", "--pin-threads", "yes"]).start();
    let threads = std::fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
    let names =
        threads.filter_map(|task| std::fs::read_to_string(task.unwrap().path().join("comm")).ok());
    assert_eq!(names.filter(|name| name.starts_with("worker")).count(), 1);
}

#[test]
fn a_replica_that_saves_nothing_is_healthy_in_a_directory_that_it_cannot_write() {
    let primary = Server::start(&[]);
    primary.client().ok("SET key value");
    let (builder, home) = unprivileged(|| Ok(()));
    std::fs::set_permissions(&home, PermissionsExt::from_mode(0o555)).unwrap();
    let port = primary.port().to_string();
    let mut replica = builder.args(&["--save", "", "--replicaof", "127.0.0.1", &port]).start();
    let mut client = replica.client();
    wait_until("it is in step", || client.info("master_link_status") == "up");
    assert_eq!(client.run("GET key"), "value");
    assert_eq!(client.run_all(["DEBUG SLEEP 0.3", "PING"])[1], "PONG");
    assert_eq!((client.info_int("rdb_saves"), &*client.info("rdb_last_bgsave_status")), (0, "ok"));
    assert!(replica.terminate().success());
    std::fs::set_permissions(&home, PermissionsExt::from_mode(0o755)).unwrap();
}
