//! What is loaded, and what becomes of the files that were found.

use super::*;

const OFF: &[&str] = &["--appendonly", "no", "--save", ""];

/// A stopped server whose directory has only a snapshot of `lines`.
fn with_snapshot(lines: &[&str]) -> Server {
    let mut server = Server::start(OFF);
    let mut client = server.client();
    client.run_all(lines);
    client.ok("SAVE");
    server.kill();
    server
}

#[test]
fn a_lone_snapshot_becomes_the_base_and_the_log_is_then_preferred() {
    let mut server = with_snapshot(&["SET a 1"]);
    let dump = fs::read(server.dir().join("dump.rdb")).unwrap();
    server.restart_with(EVERYSEC);
    server.client().ok("SET b 2");
    assert_eq!(fs::read(aof_file(&server, "1.base.rdb")).unwrap(), dump);
    server.restart();
    assert_eq!(keys(&server), "a b");
    server.restart_with(OFF);
    assert_eq!(keys(&server), "a");
}

#[test]
fn a_key_that_expired_in_the_snapshot_does_not_haunt_the_log() {
    let mut server = with_snapshot(&["DEBUG SET-ACTIVE-EXPIRE 0", "SET n 41 PX 1"]);
    server.restart_with(EVERYSEC);
    assert_eq!(server.client().run("INCR n"), 1);
    server.restart();
    assert_eq!(server.client().run("GET n"), "1");
}

#[test]
fn a_single_file_is_upgraded_with_or_without_a_preamble() {
    for has_preamble in [false, true] {
        let mut server = with_snapshot(&["SET a 1"]);
        let start = if has_preamble {
            fs::read(server.dir().join("dump.rdb")).unwrap()
        } else {
            resp(&["SET a 1"])
        };
        let whole = [start, resp(&["SET b 2"])].concat();
        let single_file = server.dir().join("appendonly.aof");

        fs::write(&single_file, [&whole[..], b"junk\r\n"].concat()).unwrap();
        assert_mentions(
            &server.fail_restart_with(EVERYSEC).log,
            &[&format!("offset {}", whole.len())],
        );
        assert!(single_file.exists());

        fs::write(&single_file, [&whole[..], b"*3\r\n$3"].concat()).unwrap();
        server.restart();
        server.client().ok("SET c 3");
        server.restart();
        assert_eq!(keys(&server), "a b c");
        assert!(!single_file.exists());
        assert_eq!(fs::read(server.dir().join("appendonlydir/appendonly.aof")).unwrap(), whole);
    }
}

#[test]
fn an_interrupted_upgrade_is_finished() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("appendonlydir")).unwrap();
    fs::write(
        dir.path().join("appendonlydir/appendonly.aof.manifest"),
        "file appendonly.aof seq 1 type b\n",
    )
    .unwrap();
    fs::write(dir.path().join("appendonly.aof"), resp(&["SET a 1"])).unwrap();
    assert_eq!(keys(&Server::builder().dir(&dir).args(EVERYSEC).start()), "a");
}

#[test]
fn leftovers_of_killed_jobs_are_removed_and_nothing_else() {
    for args in [EVERYSEC, OFF] {
        let mut server = killed_after_three_writes(EVERYSEC);
        let temps = ["temp-123.rdb", "temp-1700000000.9.rdb", "temp-rewriteaof-bg-5.aof"];
        for name in temps.into_iter().chain(["temp-notes.rdb", "temp-1.txt"]) {
            fs::write(server.dir().join(name), "x").unwrap();
        }
        for name in ["temp-appendonly.aof.base", "temp-appendonly.aof.incr"] {
            fs::write(server.dir().join("appendonlydir").join(name), "x").unwrap();
        }
        server.restart_with(args);
        assert_eq!(names_in(server.dir()), ["appendonlydir", "temp-1.txt", "temp-notes.rdb"]);
        assert_eq!(aof_names(&server), ["1.base.rdb", "1.incr.aof", "manifest"]);
    }
}

#[test]
fn a_second_server_on_the_same_files_is_refused() {
    for (args, other_files) in
        [(EVERYSEC, ["--appendfilename", "other.aof"]), (&[], ["--dbfilename", "other.rdb"])]
    {
        let first = Server::start(args);
        let second = || Server::builder().dir(first.dir()).args(args);
        assert_mentions(&second().fail().log, &["in use by another server"]);
        second().args(&other_files).start().client().ok("SET b 2");
        first.client().ok("SET a 1");
    }
}

#[test]
fn file_names_that_need_quoting_survive() {
    let args =
        [EVERYSEC, &["--appendfilename", "my \"log\" é", "--appenddirname", "my dir"]].concat();
    let mut server = killed_after_three_writes(&args);
    server.restart();
    rewrite(&mut server.client());
    server.restart();
    assert_eq!(keys(&server), "a b c");
}

#[test]
fn clients_are_told_to_wait_while_it_loads() {
    let mut server = with_snapshot(&[]);
    // Opening a pipe that nobody writes to keeps the load going for as long as the test needs.
    let dump = server.dir().join("dump.rdb");
    fs::remove_file(&dump).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &dump, rustix::fs::Mode::RWXU).unwrap();
    server.respawn_with(OFF);
    wait_until("the port is open", || Client::try_connect(("127.0.0.1", server.port())).is_ok());
    let mut client = server.client();
    assert!(client.run("GET a").error().starts_with("LOADING"));
    assert_eq!(client.info("loading"), "1");
}
