//! System calls that fail for a moment, by strace's fault injection.

use std::fs::{self, File};
use std::process::{Child, Command};

use crate::support::{Server, wait_until};

struct Tracer(Child);

impl Drop for Tracer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Has every other `call` of each thread fail with `error`, while old and new clients are served.
fn assert_unharmed(backend: &str, call: &str, error: &str) {
    let args = ["--io-backend", backend, "--appendonly", "yes", "--appendfsync", "always"];
    let server = Server::start(&args);
    let mut old = server.client();
    assert_eq!(old.run("PING"), "PONG");

    let trace_path = server.dir().join("trace");
    let trace = || fs::read_to_string(&trace_path).unwrap();
    let mut strace = Command::new("strace");
    strace.args(["-f", "-p", &server.pid().to_string(), "-e", &format!("trace={call}")]);
    strace.args(["-e", &format!("inject={call}:error={error}:when=1+2")]);
    let _tracer = Tracer(strace.stderr(File::create(&trace_path).unwrap()).spawn().unwrap());
    wait_until("strace has attached", || trace().contains("attached"));

    let large = "x".repeat(1 << 20);
    for client in [&mut old, &mut server.client(), &mut server.client()] {
        assert_eq!(client.call(&["SET", "key", &large]), "OK", "{call} {error}");
        assert!(client.run("GET key") == &*large, "{call} {error}");
    }
    assert!(trace().contains("INJECTED"), "{call} was never made");
    let log = server.log();
    assert!(!log.contains("Error writing") && !log.contains("Accepting client"), "{log}");
}

#[test]
#[ignore = "needs root and strace"]
fn rings_outlast_a_shortage_of_memory() {
    for error in ["EAGAIN", "ENOMEM", "EBUSY", "EINTR"] {
        assert_unharmed("uring", "io_uring_enter", error);
    }
}

#[test]
#[ignore = "needs root and strace"]
fn epoll_keeps_its_clients_through_a_shortage_of_memory() {
    for (call, error) in [
        ("recvfrom", "ENOMEM"),
        ("sendto", "ENOMEM"),
        ("sendto", "ENOBUFS"),
        ("epoll_ctl", "ENOMEM"),
        ("epoll_ctl", "ENOSPC"),
    ] {
        assert_unharmed("epoll", call, error);
    }
}

#[test]
#[ignore = "needs root and strace"]
fn a_connection_that_fails_in_the_backlog_does_not_rest_the_listener() {
    for error in ["ECONNABORTED", "EPROTO"] {
        assert_unharmed("auto", "accept4", error);
    }
}
