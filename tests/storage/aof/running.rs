//! The log of a running server: its policies, their changes, and a disk that stops taking it.

use std::time::Duration;

use super::*;

#[test]
fn a_kill_loses_no_acknowledged_write() {
    for policy in POLICIES {
        let mut server = Server::start(policy);
        let large = vec![b'x'; 3_500_000];
        std::thread::scope(|scope| {
            for mut client in [server.client(), server.client(), server.client()] {
                scope.spawn(move || (0..20).for_each(|_| drop(client.run_all(["INCR n"; 10]))));
            }
            assert_eq!(server.client().call(&[b"SET", &b"large"[..], &large]), "OK");
        });
        server.restart();
        assert_eq!(server.client().run("GET n"), "600");
        assert!(server.client().run("GET large").bytes() == large);
    }
}

#[test]
fn a_clean_shutdown_leaves_readable_commands_and_no_padding() {
    let mut server = Server::start(&[ALWAYS, &["--aof-timestamp-enabled", "yes"]].concat());
    server.client().run_all(["SET a 1", "DEL nothing", "GET a", "SELECT 2", "SET b 2"]);
    server.terminate();
    let text = fs::read_to_string(first_log(&server)).unwrap();
    let (comments, commands): (Vec<_>, Vec<_>) =
        text.split_inclusive('\n').partition(|line| line.starts_with('#'));
    assert_eq!(commands.concat().as_bytes(), resp(&["SELECT 0", "SET a 1", "SELECT 2", "SET b 2"]));
    assert!(comments.iter().any(|line| line.starts_with("#TS:")));
}

#[test]
fn policies_change_live_and_info_follows() {
    let mut server = Server::start(NO_FSYNC);
    let mut client = server.client();
    client.ok("SET a 1");
    wait_until("INFO shows unsynced data", || client.info_int("aof_unsynced_age_ms") > 0);
    assert_eq!(client.info_int("aof_fsyncs"), 0);
    for (policy, key) in [("everysec", "b"), ("always", "c"), ("everysec", "d")] {
        client.ok(&format!("CONFIG SET appendfsync {policy}"));
        client.ok(&format!("SET {key} 1"));
        wait_until("everything is synced", || client.info_int("aof_unsynced_bytes") == 0);
    }
    assert!(client.info_int("aof_fsyncs") >= 3);
    assert_eq!(client.info_int("aof_batches"), 4);
    let mut log = fs::read(first_log(&server)).unwrap();
    trim_filler(&mut log);
    let base_size = fs::metadata(aof_file(&server, "1.base.rdb")).unwrap().len() as i64;
    assert_eq!(client.info_int("aof_current_size"), base_size + log.len() as i64);
    server.restart();
    assert_eq!(keys(&server), "a b c d");
}

#[test]
fn a_file_that_cannot_grow_refuses_writes_until_it_can() {
    for policy in POLICIES {
        let mut server = Server::start(policy);
        let (mut writer, mut other) = (server.client(), server.client());
        writer.ok("SET a 1");
        server.limit_file_size(Some(100_000));
        writer.send(&format!("SETRANGE b 0 {}", "x".repeat(200_000)));
        wait_until("the failure shows", || other.info("aof_last_write_status") == "err");
        assert_eq!(
            other.run("SET c 3").error(),
            "MISCONF Errors writing to the AOF file: File too large"
        );
        assert_eq!(other.run("GET a"), "1");
        assert!(writer.read_within(Duration::from_millis(50)).is_none());

        server.limit_file_size(None);
        assert_eq!(writer.read(), 200_000);
        other.ok("SET d 4");
        server.restart();
        assert_eq!(keys(&server), "a b d");
    }
}

#[test]
fn turning_the_log_off_releases_writers_that_a_failing_disk_holds() {
    let server = Server::start(ALWAYS);
    let (mut writer, mut other) = (server.client(), server.client());
    server.limit_file_size(Some(100_000));
    writer.send(&format!("SET a {}", "x".repeat(200_000)));
    wait_until("the failure shows", || other.info("aof_last_write_status") == "err");
    other.ok("CONFIG SET appendonly no");
    assert_eq!(writer.read(), "OK");
    other.ok("SET b 2");
}

#[test]
fn the_log_is_turned_on_and_off_live() {
    let mut server = Server::start(&["--save", "", "--appendfsync", "always"]);
    let mut client = server.client();
    client.ok("SET a 1");
    // Under `always` the write is answered only once the first base makes it recoverable.
    client.run_all(["CONFIG SET appendonly yes", "SET b 2"]);
    server.restart_with(ALWAYS);
    assert_eq!(keys(&server), "a b");

    let mut client = server.client();
    client.run_all([
        "SET c 3",
        "CONFIG SET appendonly no",
        "DEL a",
        "CONFIG SET appendonly yes",
        "SET d 4",
    ]);
    await_rewrite(&mut client);
    server.restart();
    assert_eq!(keys(&server), "b c d");
    assert_eq!(aof_names(&server), ["2.base.rdb", "2.incr.aof", "manifest"]);
}

#[test]
fn superseded_files_are_kept_only_under_retention() {
    let mut server = Server::start(&[EVERYSEC, &["--aof-retention-seconds", "3600"]].concat());
    rewrite(&mut server.client());
    // Forgetting the setting for one start costs nothing.
    server.restart_with(EVERYSEC);
    let names = aof_names(&server);
    assert!(names[0].starts_with("1.") && names[0].ends_with(".retained"), "{names:?}");
    assert_eq!(names[1..], ["1.base.rdb", "1.incr.aof", "2.base.rdb", "2.incr.aof", "manifest"]);
    rewrite(&mut server.client());
    assert_eq!(aof_names(&server), ["3.base.rdb", "3.incr.aof", "manifest"]);
}

#[test]
fn nothing_is_logged_after_the_log_is_turned_off() {
    let mut server = Server::start(EVERYSEC);
    server.client().run_all(["SET a 1", "CONFIG SET appendonly no", "FLUSHALL"]);
    server.terminate();
    server.restart();
    assert_eq!(keys(&server), "a");
}

#[test]
fn gathered_writes_are_all_answered_and_survive_a_kill() {
    for policy in [EVERYSEC, ALWAYS] {
        let mut server =
            Server::start(&[policy, &["--threads", "1", "--gather-usec", "2000"]].concat());
        let mut clients: Vec<_> = (0..40).map(|_| server.client()).collect();
        let mut left_to_the_tick = 0;
        for round in 1..=100 {
            clients.iter_mut().for_each(|client| client.send("INCR crowd"));
            clients.iter_mut().for_each(|client| drop(client.read()));
            // No other write follows to complete this one's batch.
            clients[0].send("INCR straggler");
            let reply = clients[0].read_within(Duration::from_millis(50)).unwrap_or_else(|| {
                left_to_the_tick += 1;
                clients[0].read()
            });
            assert_eq!(reply, round);
        }
        assert!(left_to_the_tick < 30, "{left_to_the_tick} wake-ups were lost");
        server.kill();
        server.restart();
        assert_eq!(server.client().run_all(["GET crowd", "GET straggler"]), ["4000", "100"]);
    }
}

#[test]
fn a_read_is_answered_although_the_write_behind_it_waits_for_the_disk() {
    for policy in POLICIES {
        let server = Server::start(policy);
        let mut client = server.client();
        client.ok("SET a 1");
        server.limit_file_size(Some(1));
        client.send_raw(b"GET a\r\nSET b 2\r\n");
        assert_eq!(client.read(), "1");
        assert!(client.read_within(Duration::from_millis(50)).is_none());
        server.limit_file_size(None);
        assert_eq!(client.read(), "OK");
    }
}
