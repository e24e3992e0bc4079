use std::io::{BufReader, Write};
use std::net::TcpListener;

use super::proxy::Proxy;
use super::{Writes, assert_in_step, attach, follow, wait_for_link};
use crate::support::Certificates;
use crate::support::{Port, Reply, Server, dataset, encode, wait_until};

#[test]
fn a_clean_restart_resumes_from_the_dump_or_the_log() {
    for persistence in [["--save", "3600 1"], ["--appendonly", "yes"]] {
        let primary = Server::start(&["--repl-backlog-size", "32mb"]);
        let port = primary.port().to_string();
        let args = [&persistence[..], &["--replicaof", "127.0.0.1", &port]].concat();
        let (writes, mut replica) = (Writes::start(&primary), Server::start(&args));
        wait_for_link(&replica, "up");
        replica.wait_for_log("Background saving terminated with success");
        wait_until("its log has a base", || {
            replica.client().info_int("aof_rewrite_scheduled")
                + replica.client().info_int("aof_rewrite_in_progress")
                == 0
        });
        assert!(replica.terminate().success());
        replica.restart_with(&args);
        wait_for_link(&replica, "up");
        drop(writes);
        assert_in_step(&primary, &replica);
        assert_eq!(primary.client().info_int("sync_full"), 1, "{persistence:?}");
    }
}

#[test]
fn a_sync_that_fails_half_way_leaves_the_old_data_on_disk() {
    let (primary, mut replica) = (Server::start(&[]), Server::start(&["--appendonly", "yes"]));
    dataset::fill(&primary);
    replica.client().run_all(["SET old data", "SAVE"]);
    let proxy = Proxy::to(primary.port());
    proxy.cut_after(60_000, || follow(&replica, proxy.port));
    for appendonly in ["yes", "no"] {
        replica.restart_with(&["--appendonly", appendonly]);
        assert_eq!(replica.client().run("KEYS *").texts(), ["old"]);
    }
}

#[test]
fn a_replica_is_read_only_and_leaves_expiry_to_its_primary() {
    let (primary, replica) =
        (Server::start(&["--enable-debug-command", "yes"]), Server::start(&[]));
    let (mut blocked, mut client) = (replica.client(), replica.client());
    blocked.send("BLPOP list 0");
    wait_until("it blocks", || client.info_int("blocked_clients") == 1);
    attach(&replica, &primary);
    assert!(blocked.read().error().starts_with("UNBLOCKED"));
    assert!(client.run("SET k v").error().starts_with("READONLY"));
    assert_eq!(
        primary.client().run_all(["DEBUG SET-ACTIVE-EXPIRE 0", "SET k v PX 50", "WAIT 1 0"])[2],
        1
    );
    wait_until("it is hidden", || client.run("GET k").is_nil());
    assert_eq!(client.run("DBSIZE"), 1);
    primary.client().run("GET k");
    wait_until("the primary deletes it", || client.run("DBSIZE") == 0);
    assert_eq!(client.run("ROLE").items()[3], "connected");
}

#[test]
fn stale_data_is_refused_on_request() {
    let unused = Port::reserve();
    let replica = Server::start(&["--replica-serve-stale-data", "no"]);
    follow(&replica, unused.number);
    assert!(replica.client().run("GET k").error().starts_with("MASTERDOWN"));
    assert!(replica.client().run_all(["REPLICAOF NO ONE", "GET k"])[1].is_nil());
}

#[test]
fn a_command_that_cannot_be_applied_stops_replication() {
    let source = Server::start(&[]);
    source.client().ok("SAVE");
    let dump = std::fs::read(source.dir().join("dump.rdb")).unwrap();
    let (listener, replica) = (TcpListener::bind("127.0.0.1:0").unwrap(), Server::start(&[]));
    follow(&replica, listener.local_addr().unwrap().port());
    let mut link = BufReader::new(listener.accept().unwrap().0);
    while Reply::read(&mut link).unwrap().items()[0] != "PSYNC" {
        link.get_mut().write_all(b"+OK\r\n").unwrap();
    }
    let header = format!("+FULLRESYNC {} 0\r\n\n${}\r\n", "a".repeat(40), dump.len()).into_bytes();
    let commands = [
        encode(&["SET", "before", "1"]),
        encode(&["JSON.SET", "k", "$", "1"]),
        encode(&["SET", "after", "1"]),
    ];
    link.get_mut().write_all(&[header, dump, commands.concat()].concat()).unwrap();
    replica.wait_for_log("REPLICATION HAS STOPPED");
    wait_for_link(&replica, "down");
    let mut client = replica.client();
    assert_eq!(client.run("KEYS *").texts(), ["before"]);
    assert!(client.info("master_link_error").contains("JSON.SET"));
    assert_eq!(client.info_int("slave_priority"), 0);
    client.ok("REPLICAOF NO ONE");
    attach(&source, &replica);
    assert_in_step(&replica, &source);
}

#[test]
fn the_link_authenticates_as_its_user() {
    let (primary, replica) =
        (Server::start(&[]), Server::start(&["--masteruser", "copy", "--masterauth", "wrong"]));
    primary.client().run_all([
        "ACL SETUSER copy on >secret +psync +replconf",
        "SET k v",
        "CONFIG SET requirepass other",
    ]);
    follow(&replica, primary.port());
    replica.wait_for_log("Unable to AUTH");
    replica.client().ok("CONFIG SET masterauth secret");
    wait_for_link(&replica, "up");
    assert_eq!(replica.client().run("GET k"), "v");
}

#[test]
#[ignore = "needs openssl and the peers"]
fn the_link_can_be_tls() {
    let certificates = Certificates::new();
    for (primary_kind, replica_kind) in
        [(None, None), (Some(super::Peer::Redis70), None), (None, Some(super::Peer::Redis70))]
    {
        let ports = [Port::reserve(), Port::reserve()];
        let start = |kind: Option<_>, port| {
            let builder = Server::builder()
                .args(&["--tls-replication", "yes", "--repl-diskless-sync-delay", "0"])
                .tls(&certificates, port);
            kind.into_iter().fold(builder, |builder, kind| builder.peer(kind)).start()
        };
        let (primary, replica) = (start(primary_kind, &ports[0]), start(replica_kind, &ports[1]));
        dataset::fill(&primary);
        let writes = Writes::start(&primary);
        follow(&replica, ports[0].number);
        wait_for_link(&replica, "up");
        drop(writes);
        assert_in_step(&primary, &replica);
    }
}

#[test]
fn a_replica_whose_log_was_failing_does_not_resume_past_what_it_lost() {
    let primary = Server::start(&[]);
    let port = primary.port().to_string();
    let args = ["--appendonly", "yes", "--save", "", "--replicaof", "127.0.0.1", &port];
    let mut replica = Server::start(&args);
    replica.wait_for_log("Background AOF rewrite finished successfully");
    replica.limit_file_size(Some(64 << 10));
    primary.client().call(&[&b"SET"[..], b"lost", &[b'v'; 200_000]]);
    wait_until("its log fails", || replica.client().info("aof_last_write_status") == "err");
    replica.terminate();
    replica.restart_with(&args);
    assert_in_step(&primary, &replica);
}

#[test]
fn a_write_acknowledged_just_after_a_sync_and_a_promotion_survives_a_kill() {
    let primary = Server::start(&[]);
    let mut replica = Server::start(&["--appendonly", "yes", "--rdb-key-save-delay", "300000"]);
    primary.client().ok("SET synced 1");
    attach(&replica, &primary);
    assert_eq!(replica.client().run_all(["REPLICAOF NO ONE", "SET acknowledged 1"]), ["OK", "OK"]);
    replica.restart();
    assert_eq!(replica.client().run("EXISTS synced acknowledged"), 2);
}
