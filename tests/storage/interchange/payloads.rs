//! DUMP, RESTORE and MIGRATE.

use super::Medium;
use crate::support::contents::Contents;
use crate::support::dataset::{self, FAR_FUTURE_MS};
use crate::support::{Client, Peer, Reply, Server};

fn restore(client: &mut Client, key: &str, ttl: &str, payload: &[u8], options: &str) -> Reply {
    let mut command = vec![b"RESTORE", key.as_bytes(), ttl.as_bytes(), payload];
    command.extend(options.split_whitespace().map(str::as_bytes));
    client.call(&command)
}

/// Replaces each key of database 0 in `to` with its payload from `from`.
fn copy_keys(from: &Server, to: &Server) {
    let (mut source, mut target) = (from.client(), to.client());
    target.ok("FLUSHDB");
    for key in source.run("KEYS *").items().iter().map(Reply::bytes) {
        let expiry_ms = source.call(&[b"PEXPIRETIME", key]).int().max(0).to_string();
        let payload = source.call(&[b"DUMP", key]);
        let command = [b"RESTORE", key, expiry_ms.as_bytes(), payload.bytes(), b"ABSTTL"];
        assert_eq!(target.call(&command), "OK", "{}", key.escape_ascii());
    }
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.2 and Valkey 9.1"]
fn payloads_travel_to_and_from_each_peer() {
    let ours = Server::start(&[]);
    dataset::fill(&ours);
    for peer in Peer::ALL {
        let theirs = Server::start_peer(peer, &[]);
        dataset::fill(&theirs);
        let contents = Contents::of(&theirs);
        copy_keys(&theirs, &ours);
        contents.assert_held_by(&ours, &format!("from {peer:?}"));
        copy_keys(&ours, &theirs);
        contents.assert_held_by(&theirs, &format!("back to {peer:?}"));
    }
}

#[test]
fn restore_checks_its_arguments_and_payload() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    assert!(client.run("DUMP list").is_nil());
    client.run("RPUSH list a b");
    let payload = client.run("DUMP list").bytes().to_vec();
    let mut undecodable = b"\x01\x05\x0a\0".to_vec();
    undecodable
        .extend(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &undecodable).to_le_bytes());
    for (key, ttl, payload, options, error) in [
        ("list", "0", &payload[..], "", "BUSYKEY Target key name already exists."),
        ("new", "-1", &payload, "", "ERR Invalid TTL value, must be >= 0"),
        (
            "new",
            "9223372036854775807",
            &payload,
            "",
            "ERR invalid expire time in 'restore' command",
        ),
        ("new", "0", &payload, "IDLETIME -1", "ERR Invalid IDLETIME value, must be >= 0"),
        ("new", "0", &payload, "FREQ 256", "ERR Invalid FREQ value, must be >= 0 and <= 255"),
        ("new", "0", &payload, "FREQ 1 IDLETIME 1", "ERR syntax error"),
        ("new", "0", &payload[1..], "", "ERR DUMP payload version or checksum are wrong"),
        ("list", "0", &undecodable, "REPLACE", "ERR Bad data format"),
    ] {
        assert_eq!(restore(client, key, ttl, payload, options).error(), error);
    }
    assert_eq!(client.run("KEYS *").texts(), ["list"]);
    assert_eq!(restore(client, "idle", "0", &payload, "IDLETIME 1000"), "OK");
    assert!(client.run("OBJECT IDLETIME idle").int() >= 1000);
}

#[test]
fn restore_is_logged_with_an_absolute_time() {
    let mut server = Server::start(Medium::Log.args());
    let client = &mut server.client();
    client.ok("MSET source value doomed value");
    let payload = client.run("DUMP source").bytes().to_vec();
    assert_eq!(restore(client, "relative", "500000", &payload, ""), "OK");
    assert_eq!(restore(client, "absolute", &FAR_FUTURE_MS.to_string(), &payload, "ABSTTL"), "OK");
    assert_eq!(restore(client, "doomed", "1", &payload, "ABSTTL REPLACE"), "OK");
    assert!((1..=500_000).contains(&client.run("PTTL relative").int()));
    let contents = Contents::of(&server);
    assert_eq!(contents.len(), 3);
    server.restart();
    contents.assert_held_by(&server, "replayed");
}

fn migrate(client: &mut Client, port: u16, options: &str) -> Reply {
    let port = port.to_string();
    let mut command = vec!["MIGRATE", "127.0.0.1", &port, "", "2", "30000"];
    command.extend(options.split_whitespace());
    client.call(&command)
}

#[test]
fn migrate_removes_exactly_the_keys_that_the_target_took() {
    let mut source = Server::start(Medium::Log.args());
    let target = Server::start(&["--requirepass", "secret"]);
    let (here, there, port) = (&mut source.client(), &mut target.client(), target.port());
    here.run_all(["MSET kept 1 clash ours", "RPUSH list a b", "EXPIRE list 5000"]);
    there.run_all(["AUTH secret", "SELECT 2", "SET clash theirs"]);
    assert_eq!(migrate(here, port, "KEYS missing"), "NOKEY");
    assert!(migrate(here, port, "AUTH wrong KEYS kept").error().contains("WRONGPASS"));
    assert_eq!(migrate(here, port, "COPY AUTH2 default secret KEYS kept"), "OK");
    let refusal = migrate(here, port, "AUTH secret KEYS clash list");
    assert!(refusal.error().starts_with("ERR Target instance replied with error: BUSYKEY"));
    assert_eq!(here.run_all(["EXISTS list", "EXISTS clash"]), [0, 1]);
    assert_eq!(migrate(here, port, "REPLACE AUTH secret KEYS clash"), "OK");
    assert_eq!(there.run("MGET kept clash").texts(), ["1", "ours"]);
    assert!((4000..=5000).contains(&there.run("TTL list").int()));
    source.restart();
    assert_eq!(source.client().run("KEYS *").texts(), ["kept"]);
}

#[test]
fn migrate_reuses_a_connection_while_it_is_open_and_the_login_is_the_same() {
    let (source, target) = (Server::start(&[]), Server::start(&["--requirepass", "secret"]));
    let (here, there, port) = (&mut source.client(), &mut target.client(), target.port());
    here.ok("SET key value");
    there.ok("AUTH secret");
    let copy = "COPY REPLACE AUTH secret KEYS key";
    for _ in 0..2 {
        (0..3).for_each(|_| assert_eq!(migrate(here, port, copy), "OK"));
        assert_eq!(there.run("CLIENT KILL TYPE normal"), 1);
    }
    assert_eq!(migrate(here, port, copy), "OK");
    here.ok(&format!("MIGRATE 127.0.0.1 {port} key 0 30000 COPY AUTH secret"));
    assert_eq!(there.run("GET key"), "value");
    assert!(migrate(here, port, "COPY REPLACE KEYS key").error().contains("NOAUTH"));
}

#[test]
fn migrate_keeps_the_key_when_the_target_is_silent() {
    let server = Server::start(&[]);
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = silent.local_addr().unwrap().port();
    let client = &mut server.client();
    client.ok("SET key value");
    assert!(client.run(&format!("MIGRATE 127.0.0.1 {port} key 0 50")).error().starts_with("IOERR"));
    assert_eq!(client.run("GET key"), "value");
}
