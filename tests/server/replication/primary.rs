use std::io::{BufRead, Read};
use std::process::Command;

use super::proxy::Proxy;
use super::{assert_in_step, attach, follow, peer, wait_for_link};
use crate::support::contents::Contents;
use crate::support::{Peer, Reply, Server, dataset, output_of, wait_until};

fn write_incompressible(server: &Server, megabytes: usize) {
    let (mut client, mut value) = (server.client(), vec![0; 50_000]);
    fastrand::Rng::with_seed(1).fill(&mut value);
    for n in 0..megabytes * 20 {
        assert_eq!(client.call(&[&b"SET"[..], format!("k{n}").as_bytes(), &value]), "OK");
    }
}

#[test]
fn wait_and_waitaof_count_the_copies() {
    let primary = Server::start(&["--appendonly", "yes", "--appendfsync", "no"]);
    let (logging, plain) = (Server::start(&["--appendonly", "yes"]), Server::start(&[]));
    let (proxy, mut client) = (Proxy::to(primary.port()), primary.client());
    assert_eq!(client.run_all(["SET k 0", "WAITAOF 1 0 0"])[1].items(), [1, 0]);
    assert_eq!(client.info_int("aof_unsynced_bytes"), 0);
    attach(&logging, &primary);
    follow(&plain, proxy.port);
    let replies = client.run_all(["SET k 1", "WAIT 2 0", "WAITAOF 1 1 0", "WAITAOF 1 2 100"]);
    assert_eq!(replies[1], 2);
    replies[2..].iter().for_each(|reply| assert_eq!(reply.items(), [1, 1]));
    proxy.stall_after(0);
    assert_eq!(client.run_all(["SET k 2", "WAIT 1 0", "WAIT 2 100"])[1..], [1, 1]);
    assert!(
        plain.client().run("WAIT 1 0").error().starts_with("ERR WAIT cannot be used with replica")
    );
}

#[test]
fn min_replicas_to_write_refuses_writes_without_them() {
    let (primary, mut replica) =
        (Server::start(&["--min-replicas-to-write", "1"]), Server::start(&[]));
    let mut client = primary.client();
    assert!(client.run("SET k v").error().starts_with("NOREPLICAS"));
    attach(&replica, &primary);
    wait_until("writes are taken", || client.run("SET k v") == "OK");
    assert_eq!(
        client.run("ROLE").items()[2].items()[0].items()[1],
        replica.port().to_string().as_str()
    );
    replica.kill();
    wait_until("writes are refused", || client.run("SET k v").is_error());
}

#[test]
fn a_stalled_replica_is_dropped_and_writers_go_on() {
    for stalls_in_snapshot in [false, true] {
        let primary = Server::start(&[
            "--client-output-buffer-limit",
            "replica 4mb 0 0",
            "--repl-timeout",
            "900",
            "--save",
            "",
        ]);
        let (replica, proxy) =
            (Server::start(&["--repl-timeout", "900", "--save", ""]), Proxy::to(primary.port()));
        if stalls_in_snapshot {
            write_incompressible(&primary, 40);
            proxy.stall_after(100_000);
            follow(&replica, proxy.port);
            wait_until("the snapshot is under way", || {
                primary.client().run("INFO replication").text().contains("send_bulk")
            });
        } else {
            follow(&replica, proxy.port);
            wait_for_link(&replica, "up");
            proxy.stall_after(0);
        }
        write_incompressible(&primary, 40);
        primary.wait_for_log("overcoming its output buffer limits");
        proxy.allow(i64::MAX);
        wait_until("it syncs again", || primary.client().info_int("sync_full") >= 2);
        assert_in_step(&primary, &replica);
    }
}

#[test]
fn old_style_sync_gets_a_length_then_the_stream() {
    let primary = Server::start(&[]);
    let mut link = primary.client();
    link.send("SYNC");
    let header = link.input().lines().map(Result::unwrap).find(|line| !line.is_empty()).unwrap();
    let mut dump = vec![0; header[1..].parse().unwrap()];
    link.input().read_exact(&mut dump).unwrap();
    assert!(dump.starts_with(b"REDIS0010"));
    primary.client().run_all(["GET k", "SADD s only", "SPOP s", "PUBLISH c m"]);
    let commands =
        std::iter::repeat_with(|| link.read()).filter(|command| command.items()[0] != "PING");
    let commands: Vec<_> =
        commands.take(4).map(|command: Reply| command.texts().join(" ")).collect();
    assert_eq!(commands, ["SELECT 0", "SADD s only", "SREM s only", "PUBLISH c m"]);
    assert!(
        std::fs::read_dir(primary.dir())
            .unwrap()
            .flatten()
            .all(|file| !file.file_name().to_string_lossy().starts_with("temp"))
    );
}

#[test]
fn a_write_that_is_not_durable_is_not_sent() {
    let (primary, replica) =
        (Server::start(&["--appendonly", "yes", "--appendfsync", "always"]), Server::start(&[]));
    attach(&replica, &primary);
    let mut writer = primary.client();
    primary.limit_file_size(Some(64 << 10));
    writer.send_raw(&crate::support::encode(&[&b"SET"[..], b"k", &[b'v'; 200_000]]));
    wait_until("the log fails", || primary.client().info("aof_last_write_status") == "err");
    assert!(writer.read_within(std::time::Duration::from_millis(300)).is_none());
    assert_eq!(replica.client().run("EXISTS k"), 0);
    primary.limit_file_size(None);
    assert_eq!(writer.read(), "OK");
    wait_until("the replica gets it", || replica.client().run("EXISTS k") == 1);
}

#[test]
fn a_shutdown_waits_for_the_replicas() {
    let (mut primary, replica) = (Server::start(&["--save", ""]), Server::start(&[]));
    attach(&replica, &primary);
    assert_in_step(&primary, &replica);
    write_incompressible(&primary, 10);
    assert!(primary.terminate().success());
    assert_eq!(replica.client().run("DBSIZE"), 201);
}

#[test]
fn sync_files_are_kept_unless_asked_otherwise() {
    let primary = Server::start(&[]);
    let [keeps, deletes] = ["no", "yes"]
        .map(|setting| Server::start(&["--save", "", "--rdb-del-sync-files", setting]));
    [&deletes, &keeps].into_iter().for_each(|replica| attach(replica, &primary));
    wait_until("one saves", || keeps.dir().join("dump.rdb").exists());
    assert!(!deletes.dir().join("dump.rdb").exists() && !primary.dir().join("dump.rdb").exists());
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_takes_a_remote_backup() {
    let (primary, dir) = (Server::start(&[]), tempfile::tempdir().unwrap());
    // The stream's offset is far past the limit, and a backup needs none of the stream.
    attach(&Server::start(&[]), &primary);
    dataset::fill(&primary);
    write_incompressible(&primary, 3);
    primary.client().call(&["CONFIG", "SET", "client-output-buffer-limit", "replica 2mb 0 0"]);
    let port = primary.port().to_string();
    output_of(
        Command::new("redis-cli")
            .args(["-h", "127.0.0.1", "-p", &port, "--rdb"])
            .arg(dir.path().join("dump.rdb")),
    );
    Contents::of(&primary)
        .assert_held_by(&Server::builder().dir(dir.path()).start(), "from the backup");
}

#[test]
fn a_sync_that_waits_for_a_failing_log_does_not_hold_up_a_shutdown() {
    let (mut primary, replica) = (Server::start(&["--appendonly", "yes"]), Server::start(&[]));
    primary.limit_file_size(Some(64 << 10));
    primary.client().send(&format!("SETRANGE k 0 {}", "v".repeat(60_000)));
    primary.client().send(&format!("SETRANGE j 0 {}", "v".repeat(60_000)));
    wait_until("the log fails", || primary.client().info("aof_last_write_status") == "err");
    follow(&replica, primary.port());
    primary.wait_for_log("Starting a full resynchronization");
    primary.client().send("SHUTDOWN NOSAVE");
    assert!(primary.wait_exit().success());
}

#[test]
#[ignore = "needs redis-cli and the peers"]
fn redis_cli_fetches_the_functions_alone() {
    let (server, dir) = (Server::start(&["--appendonly", "yes"]), tempfile::tempdir().unwrap());
    let library = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";
    assert_eq!(server.client().call(&["FUNCTION", "LOAD", library]), "lib");
    server.client().ok("SET key v");
    assert!(server.client().run("REPLCONF rdb-filter-only keys").is_error());
    let mut fetch = Command::new("redis-cli");
    fetch.args(["-p", &server.port().to_string(), "--functions-rdb"]);
    output_of(fetch.arg(dir.path().join("dump.rdb")));
    let redis = Server::builder().peer(Peer::Redis70).dir(dir.path()).start();
    assert_eq!(redis.client().run_all(["FCALL seven 0", "DBSIZE"]), [7, 0]);
}

#[test]
#[ignore = "needs the peers"]
fn replicas_of_either_family_get_field_ttls_in_the_snapshot_and_in_the_stream() {
    const FIELDS: &str = "FIELDS 6 a b c d e f";
    for kind in [Peer::Valkey91, Peer::Redis82] {
        let (primary, replica) = (Server::start(&[]), peer(kind, &[]));
        let mut client = primary.client();
        client.run_all(["HSET h a 1 b 2 c 3 d 4 e 5", "HEXPIRE h 9000 FIELDS 2 a b"]);
        attach(&replica, &primary);
        client.run_all([
            "HPERSIST h FIELDS 1 b",
            "HEXPIRE h 8000 FIELDS 1 c",
            "HGETEX h EX 7000 FIELDS 1 d",
            "HGETDEL h FIELDS 1 e",
            "HSETEX h EX 6000 FIELDS 1 f 6",
            "HINCRBYFLOAT h a 1.5",
        ]);
        assert_eq!(client.run("WAIT 1 0"), 1);
        for line in [format!("HPEXPIRETIME h {FIELDS}"), "HMGET h a b c d e f".into()] {
            assert_eq!(replica.client().run(&line), client.run(&line), "{kind:?}");
        }
    }
}
