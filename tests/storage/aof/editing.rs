//! Logs that an operator, or Redis, has changed.

use std::process::Command;

use super::*;
use crate::support::{Peer, RINGKEEP};

#[test]
fn a_flush_deleted_in_an_editor_is_undone() {
    for (flush, is_killed) in [("FLUSHALL", false), ("FLUSHALL", true), ("FLUSHDB", false)] {
        for annotation_bytes in [0, ANNOTATION_BYTES] {
            let mut server = Server::start(ALWAYS);
            server.client().run_all(["SET a 1", "SET b 2", flush]);
            assert_eq!(keys(&server), "");
            if is_killed {
                server.kill();
            } else {
                server.terminate();
            }
            edit(&first_log(&server), |bytes| {
                let start = find(bytes, flush) - "*1\r\n$8\r\n".len();
                bytes.drain(start - annotation_bytes..start + resp(&[flush]).len());
            });
            server.restart();
            assert_eq!(keys(&server), "a b");
            server.client().ok("SET c 3");
            server.restart();
            assert_eq!(keys(&server), "a b c");
        }
    }
}

#[test]
fn another_edit_has_to_be_accepted() {
    let mut server = Server::start(EVERYSEC);
    server.client().run_all(["SET a 1", "SET b 2", "DEL a", "SET c 3"]);
    server.terminate();
    let edited = edit(&first_log(&server), |bytes| {
        let start = find(bytes, "*2\r\n$3\r\nDEL");
        bytes.drain(start..start + resp(&["DEL a"]).len());
    });
    assert_mentions(&server.fail_restart_with(EVERYSEC).log, &["--accept-edits"]);

    let mut accept = Command::new(RINGKEEP);
    accept.args(["check-aof", "--accept-edits"]).arg(aof_file(&server, "manifest"));
    let output = accept.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    server.restart();
    assert_eq!(keys(&server), "a b c");
    assert_eq!(fs::read(aof_file(&server, "1.incr.aof.edited")).unwrap(), edited);
}

#[test]
fn commands_without_annotations_may_stand_between_batches() {
    let mut server = killed_after_three_writes(ALWAYS);
    edit(&first_log(&server), |bytes| {
        trim_filler(bytes);
        bytes.extend(
            [b"#TS:1700000000\r\n".to_vec(), resp(&["DEL a", "SELECT 5", "SET other 1"])].concat(),
        );
    });
    server.restart();
    server.client().ok("SET d 4");
    server.restart();
    assert_eq!(keys(&server), "b c d");
    assert_eq!(server.client().run_all(["SELECT 5", "GET other"])[1], "1");
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.2 and Valkey 9.1"]
fn each_peer_can_take_a_turn_at_our_log() {
    let mut server = Server::start(&[ALWAYS, &["--aof-timestamp-enabled", "yes"]].concat());
    for (turn, peer) in (0..).zip(Peer::ALL) {
        assert_eq!(server.client().run("INCR turns"), 2 * turn + 1);
        server.terminate();
        let mut other = Server::builder().peer(peer).dir(server.dir()).args(ALWAYS).start();
        assert_eq!(other.client().run("INCR turns"), 2 * turn + 2);
        other.kill();
        server.restart();
    }
    assert_eq!(server.client().run("GET turns"), "6");
}
