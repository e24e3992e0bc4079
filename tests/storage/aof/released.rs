//! Directories that a released version wrote. `tests/fixtures/v1/README.md` says how.

use std::io::{BufReader, Write};
use std::net::TcpListener;
use std::process::{Command, Output};

use tempfile::TempDir;

use super::*;
use crate::support::{PATIENCE, RINGKEEP, Reply, output_of};

/// Commands, each with its reply as `Debug` shows it. `KEYS` and `SMEMBERS` are sorted.
type Expected = &'static [(&'static str, &'static str)];

const SAMPLE: Expected = &[
    (
        "KEYS *",
        "binary bits expiring hash integers list long number numbers places set stream string \
         visitors zset",
    ),
    ("GET string", r#""hello world""#),
    ("PEXPIRETIME string", "-1"),
    ("GET number", r#""42""#),
    ("GET binary", r#""\x00\xff\r\n#RK1 \x00""#),
    ("GET bits", r#""\x00@""#),
    ("STRLEN long", "600"),
    ("GETRANGE long 592 599", r#""abababab""#),
    ("GET expiring", r#""later""#),
    ("PEXPIRETIME expiring", "7258118400000"),
    ("LRANGE list 0 -1", r#"["a", "b", "c", "d"]"#),
    ("LLEN numbers", "200"),
    ("LRANGE numbers 126 129", r#"["126", "127", "128", "129"]"#),
    ("SMEMBERS integers", "1 2 3"),
    ("SMEMBERS set", "x y"),
    ("PEXPIRETIME set", "7258118400001"),
    ("HLEN hash", "3"),
    ("HMGET hash f g h", r#"["1", "2", "3"]"#),
    ("ZRANGE zset 0 -1 WITHSCORES", r#"["low", "1.5", "high", "2", "top", "3"]"#),
    ("ZRANGE places 0 -1 WITHSCORES", r#"["Palermo", "3479099956230698"]"#),
    ("PFCOUNT visitors", "3"),
    ("XRANGE stream - +", r#"[["1-1", ["k", "v"]], ["2-1", ["k", "w"]]]"#),
    ("XPENDING stream readers", r#"[1, "1-1", "1-1", [["ann", "1"]]]"#),
    ("FCALL answer 0", "42"),
    ("SELECT 3", "+OK"),
    ("KEYS *", "where"),
    ("GET where", r#""three""#),
    ("SELECT 15", "+OK"),
    ("KEYS *", "where"),
    ("GET where", r#""fifteen""#),
];

const FIELD_TTLS: Expected = &[
    ("KEYS *", "hash"),
    ("HLEN hash", "3"),
    ("HMGET hash kept early late", r#"["1", "2", "3"]"#),
    ("HPEXPIRETIME hash FIELDS 3 kept early late", "[-1, 7258118400000, 7258118400005]"),
];

const LAST_ERA: Expected =
    &[("KEYS *", "era"), ("GET era", r#""current""#), ("FCALL answer 0", "42")];

const FIXTURES: [(&str, Expected); 8] = [
    ("clean", SAMPLE),
    ("field-ttls", FIELD_TTLS),
    ("killed", SAMPLE),
    ("torn", SAMPLE),
    ("command-base", SAMPLE),
    ("retained", LAST_ERA),
    ("after-redis", SAMPLE),
    ("replica", SAMPLE),
];

const END_OF_TIME: &str = "--at 2199-01-01T00:00:00Z";

fn copy_of(name: &str) -> TempDir {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1").join(name);
    let copy = tempfile::Builder::new().prefix(name).tempdir().unwrap();
    output_of(Command::new("cp").arg("-R").arg(fixture.join(".")).arg(copy.path()));
    copy
}

fn start_in(dir: &TempDir, args: &[&str]) -> Server {
    Server::builder().dir(dir).args(args).start()
}

fn tool(dir: &TempDir, line: &str) -> Output {
    Command::new(RINGKEEP).args(line.split(' ')).current_dir(dir).output().unwrap()
}

#[track_caller]
fn assert_tool_exits(dir: &TempDir, line: &str, code: i32) {
    let output = tool(dir, line);
    assert_eq!(output.status.code(), Some(code), "{line} in {dir:?}: {output:?}");
}

/// A server on what `ringkeep restore` makes of the log at `point`.
#[track_caller]
fn restored(dir: &TempDir, point: &str) -> Server {
    let _ = fs::remove_file(dir.path().join("restored.rdb"));
    assert_tool_exits(dir, &format!("restore appendonlydir {point} -o restored.rdb"), 0);
    start_in(dir, &["--dbfilename", "restored.rdb", "--save", ""])
}

#[track_caller]
fn assert_holds(server: &Server, expected: Expected) {
    let mut client = server.client();
    for (command, answer) in expected {
        let reply = client.run(command);
        let shown = if command.starts_with("KEYS") || command.starts_with("SMEMBERS") {
            let mut members = reply.texts();
            members.sort();
            members.join(" ")
        } else {
            format!("{reply:?}")
        };
        assert_eq!(shown, *answer, "{command} in {:?}", server.dir());
    }
}

/// Writes in a database that no fixture uses.
fn write_more(server: &Server) {
    server.client().run_all(["SELECT 9", "RPUSH added 1", "MULTI", "RPUSH added 2", "EXEC"]);
}

const MORE: Expected = &[("SELECT 9", "+OK"), ("LRANGE added 0 -1", r#"["1", "2"]"#)];

#[test]
fn each_loads_takes_writes_and_survives_a_kill() {
    for (name, expected) in FIXTURES {
        for policy in [ALWAYS, EVERYSEC] {
            let dir = copy_of(name);
            let mut server = start_in(&dir, policy);
            assert_holds(&server, expected);
            write_more(&server);
            server.restart();
            assert_holds(&server, expected);
            assert_holds(&server, MORE);

            assert!(server.terminate().success());
            assert_tool_exits(&dir, "check-aof appendonlydir", 0);
            let server = restored(&dir, END_OF_TIME);
            assert_holds(&server, expected);
            assert_holds(&server, MORE);
        }
    }
}

#[test]
fn dumps_load() {
    for (name, magic, expected) in
        [("clean", b"REDIS0010", SAMPLE), ("field-ttls", b"REDIS0012", FIELD_TTLS)]
    {
        let dir = copy_of(name);
        assert!(fs::read(dir.path().join("dump.rdb")).unwrap().starts_with(magic));
        assert_tool_exits(&dir, "check-rdb dump.rdb", 0);
        assert_holds(&start_in(&dir, &[]), expected);
    }
}

#[test]
fn check_aof_faults_only_the_torn_one_and_its_fix_loses_nothing() {
    for (name, expected) in FIXTURES {
        let dir = copy_of(name);
        assert_tool_exits(&dir, "check-aof appendonlydir", i32::from(name == "torn"));
        assert_tool_exits(&dir, "check-aof --fix --yes appendonlydir", 0);
        assert_tool_exits(&dir, "check-aof appendonlydir", 0);
        assert_holds(&start_in(&dir, EVERYSEC), expected);
    }
}

#[test]
fn a_torn_tail_is_saved_aside() {
    let dir = copy_of("torn");
    let log = fs::read(dir.path().join("appendonlydir/appendonly.aof.2.incr.aof")).unwrap();
    let server = start_in(&dir, EVERYSEC);
    assert_eq!(fs::read(aof_file(&server, "2.incr.aof.cut-930")).unwrap(), log[930..]);
}

#[test]
fn each_is_restored_whole() {
    for (name, expected) in FIXTURES {
        assert_holds(&restored(&copy_of(name), END_OF_TIME), expected);
    }
}

#[test]
fn retained_generations_are_restored_to_a_time() {
    let dir = copy_of("retained");
    let at = |time: &str| restored(&dir, &format!("--at {time}"));
    assert_holds(&at("1797757774.804"), &[("KEYS *", "era"), ("GET era", r#""first""#)]);
    assert_holds(&at("1797757774.965"), SAMPLE);
    assert_holds(&at("1797757775.066"), &[("KEYS *", "era"), ("GET era", r#""flushed""#)]);
}

#[test]
fn a_retained_flush_is_undone() {
    let dir = copy_of("retained");
    let server = restored(&dir, "--before-flush");
    assert_eq!(server.client().run("GETDEL era"), "last");
    assert_holds(&server, SAMPLE);
}

#[test]
fn damage_is_refused() {
    let flip: fn(&mut [u8]) = |bytes| bytes[0] ^= 1;
    let zero: fn(&mut [u8]) = |bytes| bytes.fill(0);
    for (name, file, text) in [
        ("clean", "2.incr.aof", "fifteen"),
        ("clean", "2.base.rdb", "three"),
        ("killed", "1.incr.aof", "hello"),
        ("command-base", "2.base.aof", "hello"),
        ("after-redis", "1.incr.aof", "fifteen"),
    ] {
        for spoil in [flip, zero] {
            let (dir, file) = (copy_of(name), format!("appendonly.aof.{file}"));
            let path = dir.path().join("appendonlydir").join(&file);
            let damaged = edit(&path, |bytes| {
                let at = find(bytes, text);
                spoil(&mut bytes[at..at + text.len()]);
            });
            assert_mentions(&Server::builder().dir(&dir).args(ALWAYS).fail().log, &[&file]);
            assert_tool_exits(&dir, "check-aof appendonlydir", 1);
            assert!(fs::read(&path).unwrap() == damaged, "{file} of {name} was changed");
        }
    }
}

#[test]
fn a_replica_resumes_where_its_note_says() {
    let (dir, primary) = (copy_of("replica"), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = primary.local_addr().unwrap().port().to_string();
    let server = start_in(&dir, &[EVERYSEC, &["--replicaof", "127.0.0.1", &port]].concat());
    let (mut link, _) = primary.accept().unwrap();
    link.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut requests = BufReader::new(link.try_clone().unwrap());
    let psync = loop {
        let request = Reply::read(&mut requests).unwrap().texts();
        match &*request[0] {
            "PSYNC" => break request,
            "PING" => link.write_all(b"+PONG\r\n").unwrap(),
            _ => link.write_all(b"+OK\r\n").unwrap(),
        }
    };
    assert_eq!(psync, ["PSYNC", "e3ff7d01aed99447d912359d70d46e8d4ab75aa6", "429"]);
    assert!(!dir.path().join("appendonly.aof.replica").exists());

    // The stream goes on in the database that it had selected.
    link.write_all(&[b"+CONTINUE\r\n", &*resp(&["SET resumed yes"])].concat()).unwrap();
    let mut client = server.client();
    client.ok("SELECT 15");
    wait_until("the stream is applied", || client.run("GET resumed") == "yes");
    client.ok("REPLICAOF NO ONE");
    assert_eq!(client.run("DEL resumed"), 1);
    assert_holds(&server, SAMPLE);
}
