//! The seccomp profile against the system calls that a server makes.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::{Watched, packaged};
use crate::support::{RINGKEEP, Server, wait_until};

#[test]
#[ignore = "needs strace"]
fn the_profile_allows_every_call_of_a_working_server() {
    let dir = tempfile::tempdir().unwrap();
    let (traced, trace) = (dir.path().join("traced"), dir.path().join("trace"));
    let script = format!("#!/bin/sh\nexec strace -f -qq -o {trace:?} {RINGKEEP:?} \"$@\"\n");
    // A copy is run, since another test's fork may hold this process's descriptor for writing.
    fs::write(dir.path().join("script"), script).unwrap();
    crate::support::output_of(
        std::process::Command::new("cp").arg(dir.path().join("script")).arg(&traced),
    );
    fs::set_permissions(&traced, PermissionsExt::from_mode(0o755)).unwrap();
    let settings = dir.path().join("ringkeep.conf");
    fs::write(&settings, "appendonly yes\nunixsocket socket\nunixsocketperm 700\npidfile pid\n")
        .unwrap();

    let builder = Server::builder().program(traced).config_file(settings);
    let mut watched = Watched::spawn(builder.args(&["--pin-threads", "yes"]));
    watched.wait_for_readiness(200, "ready");
    let (other, mut client) = (Server::start(&[]), watched.server.client());
    client.call(&["EVAL", "return redis.call('SET', 'k', string.rep('v', 1e6))", "0"]);
    for method in ["fork", "epoch"] {
        client.run_all([&format!("CONFIG SET snapshot-method {method}"), "BGREWRITEAOF"]);
        wait_until("the rewrite ends", || client.info_int("aof_rewrite_in_progress") == 0);
    }
    client.ok("CONFIG REWRITE");
    client.ok(&format!("MIGRATE localhost {} k 0 60000 COPY", other.port()));
    client.ok(&format!("REPLICAOF localhost {}", other.port()));
    wait_until("it is in step", || client.info("master_link_status") == "up");
    wait_until("the log has a new base", || {
        client.info_int("aof_rewrite_scheduled") + client.info_int("aof_rewrite_in_progress") == 0
    });
    watched.scrape_all();
    client.send("SHUTDOWN SAVE");
    assert!(watched.server.wait_exit().success());

    let profile: serde_json::Value =
        serde_json::from_slice(&fs::read(packaged("seccomp.json")).unwrap()).unwrap();
    let rules = profile["syscalls"].as_array().unwrap();
    let names = rules.iter().flat_map(|rule| rule["names"].as_array().unwrap());
    // The profile refuses clone3 in a way that makes the C library use clone.
    let allowed: BTreeSet<_> = names.map(|name| name.as_str().unwrap()).chain(["clone3"]).collect();
    let trace = fs::read_to_string(trace).unwrap();
    let calls = trace.lines().filter_map(|line| line.split_whitespace().nth(1)?.split_once('('));
    let made: BTreeSet<_> = calls.map(|call| call.0).filter(|&name| name != "???").collect();
    assert!(made.len() > 40, "{made:?}");
    assert_eq!(&made - &allowed, BTreeSet::new());
}
