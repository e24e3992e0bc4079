//! Going back to a time, or to before a flush.

use super::*;
use crate::support::{contents::Contents, dataset};

/// A server on the data at `point` of the log at `source` in `dir`.
#[track_caller]
fn restored(dir: &Path, source: &str, point: &str) -> Server {
    tool(dir, &format!("restore {source} {point} --output restored.rdb --json")).json(0);
    let server = serve(&dir.join("restored.rdb"));
    fs::remove_file(dir.join("restored.rdb")).unwrap();
    server
}

#[test]
fn every_type_comes_back_from_before_a_flush_and_the_source_is_untouched() {
    let (mut server, mut client) = start_logging(&[]);
    client.run_all(["SET older 1", "FLUSHALL"]);
    dataset::fill(&server);
    let expected = Contents::of(&server);
    client.run_all(["FLUSHALL", "SET later 1"]);
    server.kill();
    let source = files_in(&server.dir().join("appendonlydir"));
    expected.assert_held_by(&restored(server.dir(), "appendonlydir", "--before-flush"), "restored");
    assert!(files_in(&server.dir().join("appendonlydir")) == source);
}

#[test]
fn a_flush_in_a_transaction_takes_the_whole_transaction_with_it() {
    let (server, mut client) = start_logging(&[]);
    client.run_all(["SET a 1", "MULTI", "SET b 1", "FLUSHDB", "EXEC"]);
    assert_eq!(keys(&restored(server.dir(), "appendonlydir", "--before-flush")), ["a"]);
}

#[test]
fn retention_reaches_back_past_rewrites() {
    for preamble in ["yes", "no"] {
        let (server, mut client) =
            start_logging(&["--aof-retention-seconds", "3600", "--aof-use-rdb-preamble", preamble]);
        let mut times = Vec::new();
        for _ in 0..3 {
            client.run("INCR n");
            times.push(mark_time());
            client.run("INCR n");
            rewrite(&mut client);
        }
        client.ok("FLUSHALL");
        rewrite(&mut client);
        let count_at =
            |point: &str| restored(server.dir(), "appendonlydir", point).client().run("GET n");
        for (time, count) in times.iter().zip(["1", "3", "5"]) {
            assert_eq!(count_at(&format!("--at {time}")), count);
        }
        assert_eq!(count_at("--before-flush"), "6");
    }
}

#[test]
fn a_point_out_of_reach_and_an_existing_output_are_refused() {
    let (server, mut client) = start_logging(&[]);
    let time = mark_time();
    client.run_all(["SET a 1", "FLUSHALL", "SAVE"]);
    rewrite(&mut client);
    let restore = |rest: &str| tool(server.dir(), &format!("restore appendonlydir {rest}"));
    restore(&format!("-o new.rdb --at {time}")).assert_says(3, "reaches back only to");
    restore("-o new.rdb --before-flush").assert_says(3, "has no FLUSHALL");
    restore("-o dump.rdb --before-flush").assert_says(2, "exists already");
    assert!(!server.dir().join("new.rdb").exists());
}

#[test]
fn damage_stops_only_a_restore_that_reaches_it() {
    let (mut server, mut client) = start_logging(&[]);
    client.ok("SET a first");
    let time = mark_time();
    ["SET b second", "SET c third", "SET d fourth"].into_iter().for_each(|line| client.ok(line));
    assert!(server.terminate().success());
    replace_in(&log_path(&server, "1.incr.aof"), "third", "thirD");
    assert_eq!(keys(&restored(server.dir(), "appendonlydir", &format!("--at {time}"))), ["a"]);
    let line = format!("restore appendonlydir -o new.rdb --at {}", mark_time());
    tool(server.dir(), &line).assert_says(1, "checksum");
}

#[test]
fn a_log_of_redis_is_restored_by_its_own_timestamps() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let lines = ["#TS:100", "SET a 1", "#TS:101", "SET b 1", "flushdb", "#TS:102", "SET c 1"];
    fs::write(dir.join("timed.aof"), plain_log(&lines)).unwrap();
    assert_eq!(keys(&restored(dir, "timed.aof", "--at 100")), ["a"]);
    assert_eq!(keys(&restored(dir, "timed.aof", "--before-flush")), ["a", "b"]);
    fs::write(dir.join("untimed.aof"), plain_log(&["SET a 1"])).unwrap();
    tool(dir, "restore untimed.aof -o new.rdb --at 100").assert_says(3, "no timestamps");
}
