//! `ringkeep convert`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use super::{files_in, serve, tool};
use crate::support::contents::Contents;
use crate::support::{Peer, Server, dataset};

/// `peer` on the conversion of `source`'s data, and the tool's report.
fn converted(source: &Server, target: &str, peer: Peer) -> (Server, serde_json::Value) {
    source.client().ok("SAVE");
    let mut server = Server::start_peer(peer, &["--save", ""]);
    let output = server.dir().join("dump.rdb");
    let line = format!("convert dump.rdb --for {target} -o {} --json", output.display());
    let report = tool(source.dir(), &line).json(0);
    server.restart();
    (server, report)
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.2 and Valkey 9.1"]
fn each_server_loads_what_was_converted_for_it() {
    let ours = Server::start(&[]);
    dataset::fill(&ours);
    // Redis and Valkey frame elements of these sizes differently.
    for len in [16_378, 2_097_146] {
        ours.client().call(&["XADD", "disputed", "*", "f", &"x".repeat(len)]);
    }
    Contents::of(&ours).assert_held_by(&converted(&ours, "redis-7.0", Peer::Redis70).0, "7.0");
    dataset::add_field_ttls(&ours);
    let contents = Contents::of(&ours);
    let (valkey, report) = converted(&ours, "valkey-9", Peer::Valkey91);
    assert_eq!(report["losses"]["count"], 0);
    contents.assert_held_by(&valkey, "for Valkey");
    contents.assert_held_by(&converted(&valkey, "redis-8", Peer::Redis82).0, "from Valkey");
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.2 and Valkey 9.1"]
fn active_times_and_usage_travel_between_other_servers() {
    let redis = Server::start_peer(Peer::Redis82, &["--maxmemory-policy", "allkeys-lru"]);
    let mut client = redis.client();
    client.run_all(["XGROUP CREATE s g 0 MKSTREAM", "XGROUP CREATECONSUMER s g never", "SET k v"]);
    let payload = client.run("DUMP k");
    client.call(&[b"RESTORE", &b"idle"[..], b"0", payload.bytes(), b"IDLETIME", b"5000"]);
    let (valkey, _) = converted(&redis, "valkey-9", Peer::Valkey91);
    assert_eq!(valkey.client().run("XINFO CONSUMERS s g").items()[0].field("inactive"), -1);
    assert!(valkey.client().run("OBJECT IDLETIME idle").int() >= 4999);
    let (_, report) = converted(&redis, "redis-7.0", Peer::Redis70);
    assert!(report["warnings"]["listed"][0].as_str().unwrap().contains("of 1 stream consumers"));
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn a_library_that_only_valkey_compiles_is_a_loss_for_redis() {
    let valkey = Server::start_peer(Peer::Valkey91, &[]);
    let code = "#!lua name=own\nserver.register_function('one', function() return 1 end)";
    assert_eq!(valkey.client().call(&["FUNCTION", "LOAD", code]), "own");
    assert_eq!(converted(&valkey, "valkey-9", Peer::Valkey91).0.client().run("FCALL one 0"), 1);
    tool(valkey.dir(), "convert dump.rdb --for redis-8 -o out.rdb").assert_says(1, "name=own");
}

#[test]
fn a_library_is_judged_by_a_trial_and_not_by_its_text() {
    for (code, status, said) in [
        ("local s = server s.register_function('f', function() end)", 1, "`server` table"),
        ("redis.register_function('f', function() end) -- server.register_function", 0, "mentions"),
    ] {
        let server = Server::start(&[]);
        let mut client = server.client();
        assert_eq!(client.call(&["FUNCTION", "LOAD", &format!("#!lua name=l\n{code}")]), "l");
        client.ok("SAVE");
        tool(server.dir(), "convert dump.rdb --for redis-8 -o out.rdb").assert_says(status, said);
    }
}

#[test]
fn field_ttls_are_named_and_given_up_only_on_request() {
    let server = Server::start(&["--databases", "20"]);
    let (mut client, dir) = (server.client(), server.dir());
    client.run_all(["DEBUG SET-ACTIVE-EXPIRE 0", "HSET h kept 1 later 2 due 3", "HSET gone due 1"]);
    client.run("HEXPIRE h 100000 FIELDS 1 later");
    client.run_all(["HPEXPIRE h 1 FIELDS 1 due", "HPEXPIRE gone 1 FIELDS 1 due", "SAVE"]);
    super::mark_time();
    fs::set_permissions(dir.join("dump.rdb"), PermissionsExt::from_mode(0o600)).unwrap();
    let (before, line) = (files_in(dir), "convert dump.rdb --for redis-7.0 -o out.rdb");
    tool(dir, line).assert_says(1, "the TTLs of 1 fields of \"h\" in database 0");
    assert!(files_in(dir) == before);

    let report = tool(dir, &format!("{line} --accept-losses --json")).json(0);
    assert_eq!((&report["keys"], &report["losses"]["count"]), (&json!(1), &json!(1)));
    let output = dir.join("out.rdb");
    assert!(fs::read(&output).unwrap().starts_with(b"REDIS0010"));
    assert_eq!(output.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(serve(&output).client().run("HKEYS h").texts().len(), 2);

    client.run_all(["SELECT 19", "SET far away", "SAVE"]);
    tool(dir, "convert dump.rdb --for redis-8 -o far.rdb").assert_says(0, "database 19 is used");
}

#[test]
fn bad_input_leaves_no_output() {
    let dir = tempfile::tempdir().unwrap();
    let (dir, end) = (dir.path(), &b"\xff\0\0\0\0\0\0\0\0"[..]);
    let cases: [(&[u8], &[u8], i32, &str); 4] = [
        (b"\0\x01k\x01v", b"", 1, "unexpected end of file"),
        (b"\0\x01k\x01v\0\x01k\x01w", end, 1, "the key appears twice"),
        (b"\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00", end, 1, "module 'ReJSON-RL'"),
        (end, b"*1\r\n$4\r\nPING\r\n", 2, "goes on after its RDB"),
    ];
    for (records, rest, code, message) in cases {
        fs::write(dir.join("in.rdb"), [b"REDIS0010", records, rest].concat()).unwrap();
        tool(dir, "convert in.rdb --for valkey-9 -o out.rdb").assert_says(code, message);
        assert_eq!(files_in(dir).len(), 1);
    }
    tool(dir, "convert in.rdb --for valkey-9 -o in.rdb").assert_says(2, "exists already");
    tool(dir, "convert in.rdb --for redis-6 -o out.rdb").assert_says(2, "redis-7.0, redis-8");
    tool(dir, "convert absent --for redis-8 -o out.rdb").assert_says(3, "cannot open absent");
}
