//! What the append-only file holds, and its rewrites.

use std::path::Path;

use super::*;

fn start_logging(args: &[&str]) -> (Server, Client) {
    start(&[&["--appendonly", "yes"], args].concat())
}

/// The newest file of the log whose name contains `part`.
fn log_file(server: &Server, part: &str) -> PathBuf {
    let dir = server.dir().join("appendonlydir");
    dir.join(file_names(&dir).into_iter().rfind(|name| name.contains(part)).unwrap())
}

/// A file's commands with their arguments joined by spaces, for arguments without line breaks.
fn commands(path: &Path) -> Vec<String> {
    let text = fs::read_to_string(path).unwrap();
    let lines = text.trim_end_matches('\0').lines().filter(|line| !line.starts_with(['#', '$']));
    let joined = lines.map(|line| if line.starts_with('*') { "\n" } else { line });
    let joined = joined.collect::<Vec<_>>().join(" ");
    joined.split('\n').skip(1).map(|command| command.trim().to_owned()).collect()
}

#[test]
fn the_log_is_readable_resp_of_changes_only() {
    let (server, mut client) = start_logging(&[]);
    client.run_all(["SET a 1", "GET a", "DEL none", "SETNX a 2", "LPUSH a x", "SELECT 5"]);
    client.run_all(["SADD s x", "SADD s x"]);
    let logged = commands(&log_file(&server, ".incr"));
    assert_eq!(logged, ["SELECT 0", "SET a 1", "SELECT 5", "SADD s x"]);
}

#[test]
fn every_policy_survives_a_kill_under_the_configured_names() {
    for policy in ["always", "everysec", "no"] {
        let (mut server, mut client) = start_logging(&[
            "--appendfsync",
            policy,
            "--appenddirname",
            "logs",
            "--appendfilename",
            "main.aof",
        ]);
        client.ok("SET a 1");
        server.restart();
        assert_eq!(server.client().run("GET a"), "1");
        assert_eq!(
            file_names(&server.dir().join("logs")),
            ["main.aof.1.base.rdb", "main.aof.1.incr.aof", "main.aof.manifest"]
        );
    }
}

#[test]
fn timestamps_are_written_when_enabled() {
    let (server, mut client) = start_logging(&[]);
    let has_stamp = || fs::read_to_string(log_file(&server, ".incr")).unwrap().contains("#TS:");
    client.ok("SET a 1");
    assert!(!has_stamp());
    client.ok("CONFIG SET aof-timestamp-enabled yes");
    client.ok("SET a 2");
    assert!(has_stamp());
}

#[test]
fn a_rewrite_comes_from_memory_in_short_commands_without_expired_keys() {
    for method in METHODS {
        let (server, mut client) =
            start_logging(&["--aof-use-rdb-preamble", "no", "--snapshot-method", method]);
        client.run_all((0..150).map(|number| format!("RPUSH list {number}")));
        client.run_all(["INCR n", "INCR n", "DEBUG SET-ACTIVE-EXPIRE 0", "SET gone 1 PX 1"]);
        std::thread::sleep(std::time::Duration::from_millis(5));
        fs::remove_file(log_file(&server, ".base")).unwrap();
        rewrite(&mut client);
        let mut base = commands(&log_file(&server, ".base.aof"));
        base.retain(|command| !command.starts_with("SELECT"));
        let (pushes, others): (Vec<_>, Vec<_>) =
            base.into_iter().partition(|command| command.starts_with("RPUSH"));
        assert_eq!(others, ["SET n 2"]);
        let sizes: Vec<_> = pushes.iter().map(|push| push.split(' ').count() - 2).collect();
        assert_eq!(sizes, [64, 64, 22]);
    }
}

/// Increments a counter before, during and after a rewrite that `interfere` may spoil.
fn count_through_a_rewrite(method: &str, interfere: impl FnOnce(&mut Server, &mut Client)) {
    let (mut server, mut client) = start_logging(&["--snapshot-method", method]);
    hold_jobs(&mut client);
    client.run_all(["INCR n", "BGREWRITEAOF", "INCR n"]);
    interfere(&mut server, &mut client);
    assert_eq!(server.client().run("INCR n"), 3);
    server.restart();
    assert_eq!(server.client().run("GET n"), "3");
}

#[test]
fn writes_are_safe_whether_a_rewrite_succeeds_fails_or_is_killed() {
    for method in METHODS {
        count_through_a_rewrite(method, |_, client| {
            release_jobs(client);
            settle(client);
            assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
        });
        count_through_a_rewrite(method, |server, client| {
            let unfinished = server.dir().join("appendonlydir/temp-appendonly.aof.base");
            wait_until("the new base can be removed", || fs::remove_file(&unfinished).is_ok());
            release_jobs(client);
            settle(client);
            assert_eq!(client.info("aof_last_bgrewrite_status"), "err");
            assert_eq!(client.info("aof_rewrites_consecutive_failures"), "1");
        });
        count_through_a_rewrite(method, |server, _| server.restart());
    }
}

#[test]
fn no_appendfsync_on_rewrite_suspends_syncs_for_the_job() {
    let (mut server, mut client) =
        start_logging(&["--appendfsync", "always", "--no-appendfsync-on-rewrite", "yes"]);
    client.ok("SET a 1");
    hold_jobs(&mut client);
    client.run("BGSAVE");
    let syncs = client.info_int("aof_fsyncs");
    (0..20).for_each(|_| client.ok("SET a 2"));
    assert_eq!(client.info_int("aof_fsyncs"), syncs);
    release_jobs(&mut client);
    settle(&mut client);
    client.ok("SET a 3");
    assert!(client.info_int("aof_fsyncs") > syncs);
    server.restart();
    assert_eq!(server.client().run("GET a"), "3");
}

#[test]
fn a_rewrite_starts_by_itself_past_both_the_size_and_the_growth() {
    let (server, mut client) =
        start_logging(&["--auto-aof-rewrite-min-size", "50000", "--rdbcompression", "no"]);
    let mut rewrites_after_writing = |bytes: usize, expected: i64| {
        client.ok(&format!("SET a {}", "x".repeat(bytes)));
        std::thread::sleep(std::time::Duration::from_millis(250));
        wait_until("the rewrite starts", || client.info_int("aof_rewrites") >= expected);
        settle(&mut client);
        assert_eq!(client.info_int("aof_rewrites"), expected);
    };
    rewrites_after_writing(20_000, 0);
    rewrites_after_writing(40_000, 1);
    rewrites_after_writing(30_000, 1);
    rewrites_after_writing(30_000, 2);
    assert!(server.log().contains("Starting automatic rewriting of AOF on "));
}

#[test]
fn appendonly_is_switched_live_and_kept_by_config_rewrite() {
    let home = tempfile::tempdir().unwrap();
    let config = home.path().join("redis.conf");
    fs::write(&config, "save \"\"\n").unwrap();
    let mut server = Server::builder().config_file(&config).start();
    let mut client = server.client();
    client.run_all(["INCR n", "CONFIG SET appendonly yes", "INCR n"]);
    assert_eq!(client.info("aof_enabled"), "1");
    settle(&mut client);
    client.run_all(["INCR n", "CONFIG REWRITE"]);
    server.restart();
    let mut client = server.client();
    assert_eq!(client.run("GET n"), "3");
    client.run_all(["CONFIG SET appendonly no", "INCR n"]);
    assert_eq!(client.info("aof_enabled"), "0");
    server.restart();
    assert_eq!(server.client().run("GET n"), "3");
}

#[test]
fn writes_made_while_the_log_was_off_are_in_it_once_it_is_on_again() {
    let (mut server, mut client) = start_logging(&[]);
    client.run("INCR n");
    hold_jobs(&mut client);
    client.run("BGREWRITEAOF");
    client.run_all(["CONFIG SET appendonly no", "INCR n", "CONFIG SET appendonly yes", "INCR n"]);
    release_jobs(&mut client);
    settle(&mut client);
    client.run("INCR n");
    server.restart();
    assert_eq!(server.client().run("GET n"), "4");
}

#[test]
fn snapshots_go_on_beside_the_log_which_is_preferred_at_start() {
    let (mut server, mut client) = start_logging(&[]);
    client.ok("SET a saved");
    bgsave(&mut client);
    client.ok("SET a logged");
    assert_eq!(open_snapshot(&server).1.run("GET a"), "saved");
    server.restart();
    assert_eq!(server.client().run("GET a"), "logged");
}

#[test]
fn debug_loadaof_replays_the_log() {
    let (mut server, mut client) = start_logging(&[]);
    client.run_all(["INCR n", "INCR n"]);
    client.ok("DEBUG LOADAOF");
    assert_eq!(client.run("INCR n"), 3);
    server.restart();
    assert_eq!(server.client().run("GET n"), "3");
}

#[test]
fn flushall_is_undone_by_deleting_it_from_the_log() {
    let (mut server, mut client) = start_logging(&["--save", "3600 1"]);
    client.run_all(["SET a 1", "SET b 2", "FLUSHALL"]);
    assert!(server.terminate().success());
    let path = log_file(&server, ".incr");
    let edited = fs::read_to_string(&path).unwrap().replace("*1\r\n$8\r\nFLUSHALL\r\n", "");
    fs::write(path, edited).unwrap();
    server.restart();
    assert_eq!(server.client().run("MGET a b").texts(), ["1", "2"]);
}
