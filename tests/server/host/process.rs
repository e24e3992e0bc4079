use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use rustix::process::{Pid, Signal, getsid, kill_process};

use crate::support::{Client, PATIENCE, Server, wait_until};

fn text_of(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

#[test]
fn the_log_file_follows_rotation_and_the_level() {
    let mut server = Server::start(&["--logfile", "server.log", "--hz", "50"]);
    let (log, rotated) = (server.dir().join("server.log"), server.dir().join("server.log.1"));
    wait_until("start-up is logged", || text_of(&log).contains("Ready to accept"));
    assert!(text_of(&log).lines().all(|line| line.starts_with(&format!("{}:M ", server.pid()))));
    assert_eq!(server.log(), "");

    fs::rename(&log, &rotated).unwrap();
    let mut client = server.client();
    client.ok("CONFIG SET hz 60 dynamic-hz no");
    client.ok("CONFIG SET loglevel warning");
    client.ok("CONFIG SET activerehashing no");
    assert!(server.terminate().success());
    assert!(text_of(&rotated).contains("'hz' is ignored"));
    let said = |name| text_of(&log).contains(&format!("'{name}' is ignored"));
    assert_eq!(["hz", "dynamic-hz", "activerehashing"].map(said), [false, true, false]);
}

#[test]
fn a_log_file_that_cannot_be_opened_stops_start_up() {
    let log = Server::builder().args(&["--logfile", "missing/server.log"]).fail().log;
    assert!(log.contains("missing/server.log"), "{log}");
}

#[test]
fn a_refused_second_server_leaves_the_pid_file_alone() {
    let mut server = Server::start(&["--pidfile", "server.pid"]);
    let pidfile = server.dir().join("server.pid");
    let port = server.port().to_string();
    Server::builder().args(&["--pidfile", pidfile.to_str().unwrap(), "--port", &port]).fail();
    assert_eq!(text_of(&pidfile), format!("{}\n", server.pid()));
    assert!(server.terminate().success());
    assert!(!pidfile.exists());
}

struct Daemon(Pid);

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = kill_process(self.0, Signal::KILL);
        }
    }
}

#[test]
fn a_daemon_detaches_serves_and_saves() {
    let args = ["--daemonize", "yes", "--pidfile", "server.pid", "--logfile", "server.log"];
    let mut parent = Server::builder().args(&args).spawn();
    assert!(parent.wait_exit().success());
    let pidfile = parent.dir().join("server.pid");
    wait_until("there is a pid file", || text_of(&pidfile).ends_with('\n'));
    let daemon = Daemon(Pid::from_raw(text_of(&pidfile).trim().parse().unwrap()).unwrap());
    assert_eq!(getsid(Some(daemon.0)).unwrap(), daemon.0);

    wait_until("it serves", || Client::connect(parent.port()).run("SET key value") == "OK");
    kill_process(daemon.0, Signal::TERM).unwrap();
    wait_until("it has gone", || !pidfile.exists());
    assert!(parent.dir().join("dump.rdb").exists());
}

#[test]
fn systemd_hears_of_readiness_and_of_stopping() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = |state: &str| {
        let mut buffer = [0; 256];
        let mut next = || systemd.recv(&mut buffer).map(|len| buffer[..len].to_vec()).unwrap();
        while !String::from_utf8(next()).unwrap().lines().any(|line| line == state) {}
    };
    // Under a service manager, `daemonize` must not fork.
    let mut server = Server::builder()
        .args(&["--supervised", "auto", "--daemonize", "yes", "--pidfile", "server.pid"])
        .command(move |command| _ = command.env("NOTIFY_SOCKET", &path))
        .spawn();
    hear("READY=1");
    server.client().ok("SET key value");
    assert!(server.terminate().success());
    hear("STOPPING=1");
}

#[test]
fn huge_pages_can_be_refused() {
    let may_have_them = |pid: u32| {
        std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap().contains("THP_enabled:\t1")
    };
    for (setting, expected) in [("no", false), ("yes", may_have_them(std::process::id()))] {
        assert_eq!(may_have_them(Server::start(&["--huge-pages", setting]).pid()), expected);
    }
}
