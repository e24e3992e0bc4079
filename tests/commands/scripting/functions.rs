//! Function libraries, which are data.

use super::{assert_error, library, load_function};
use crate::support::{Client, Peer, Server, wait_until};

fn library_names(client: &mut Client) -> Vec<String> {
    let libraries = client.run("FUNCTION LIST");
    libraries.items().iter().map(|library| library.field("library_name").text()).collect()
}

#[test]
fn libraries_survive_through_the_log_a_rewrite_and_a_snapshot() {
    let log = ["--appendonly", "yes"];
    let plain_log = ["--appendonly", "yes", "--aof-use-rdb-preamble", "no"];
    for (args, persist) in
        [(&log[..], "PING"), (&log, "BGREWRITEAOF"), (&plain_log, "BGREWRITEAOF"), (&[], "SAVE")]
    {
        let mut server = Server::start(args);
        let client = &mut server.client();
        load_function(client, "flushed", "return 0");
        client.ok("FUNCTION FLUSH");
        load_function(client, "deleted", "return 0");
        load_function(client, "add", "return 'replaced'");
        load_function(client, "add", "return redis.call('INCRBY', keys[1], args[1])");
        client.ok("FUNCTION DELETE deleted");
        assert_eq!(client.run("FCALL add 1 total 5"), 5);
        assert!(!client.run(persist).is_error());
        wait_until("the rewrite", || client.info_int("aof_rewrite_in_progress") == 0);
        server.restart();
        let client = &mut server.client();
        assert_eq!(library_names(client), ["add"], "{args:?} {persist}");
        assert_eq!(client.run("FCALL ADD 1 total 5"), 10, "{args:?} {persist}");
    }
}

#[test]
fn a_refused_library_changes_nothing() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    load_function(client, "first", "return 1");
    load_function(client, "second", "return 2");
    for (code, error) in [
        ("redis.register_function('SECOND', function() end)", "Function SECOND already exists"),
        (
            "redis.register_function('first', function() end) redis.call('PING')",
            "nonexistent global variable 'call'",
        ),
        ("local unused", "No functions registered"),
        ("(", "Error compiling function"),
    ] {
        assert_error(
            client.call(&["FUNCTION", "LOAD", "REPLACE", &format!("#!lua name=first\n{code}")]),
            error,
        );
        assert_eq!(client.run("FCALL first 0"), 1);
    }
    assert_error(
        client.call(&["FUNCTION", "LOAD", &library("first", "")]),
        "Library 'first' already exists",
    );
}

#[test]
fn restore_follows_its_policy() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    load_function(client, "dumped", "return 'old'");
    let payload = client.run("FUNCTION DUMP");
    let restore = |client: &mut Client, policy: &str| {
        client.call(&[b"FUNCTION", &b"RESTORE"[..], payload.bytes(), policy.as_bytes()])
    };
    load_function(client, "dumped", "return 'new'");
    load_function(client, "other", "return 1");
    assert_error(restore(client, "APPEND"), "Library dumped already exists");
    assert_eq!(client.run("FCALL dumped 0"), "new");
    assert_eq!(restore(client, "REPLACE"), "OK");
    assert_eq!(client.run("FCALL dumped 0"), "old");
    assert_eq!(library_names(client), ["dumped", "other"]);
    assert_eq!(restore(client, "FLUSH"), "OK");
    assert_eq!(library_names(client), ["dumped"]);
    assert_error(client.run("FUNCTION RESTORE garbage"), "version or checksum are wrong");
}

#[test]
#[ignore = "needs the peers"]
fn redis_takes_our_libraries_and_lists_them_alike() {
    let (ours, theirs) = (Server::start(&[]), Server::start_peer(Peer::Redis82, &[]));
    let (mut ours, mut theirs) = (ours.client().resp3(), theirs.client().resp3());
    let source =
        "#!lua name=lib\nredis.register_function{function_name = 'f', description = 'does',
                  flags = {'allow-stale', 'no-writes'}, callback = function() return 1 end}";
    assert_eq!(ours.call(&["FUNCTION", "LOAD", source]), "lib");
    assert_eq!(
        theirs.call(&[b"FUNCTION", &b"RESTORE"[..], ours.run("FUNCTION DUMP").bytes()]),
        "OK"
    );
    let commands = [
        "FUNCTION LIST WITHCODE",
        "FUNCTION LIST LIBRARYNAME x*",
        "FUNCTION STATS",
        "FCALL_RO f 0",
    ];
    assert_eq!(ours.run_all(commands), theirs.run_all(commands));
}
