//! SAVE, BGSAVE, save rules and the snapshot file.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::*;

fn dump(server: &Server) -> Vec<u8> {
    fs::read(server.dir().join("dump.rdb")).unwrap()
}

#[test]
fn save_holds_other_clients_until_the_file_is_there() {
    let (server, mut saver) = start(&[]);
    let mut other = server.client();
    saver.ok("SET a 1");
    saver.ok("CONFIG SET rdb-key-save-delay 1000000");
    saver.send("SAVE");
    wait_until("the save begins", || !file_names(server.dir()).is_empty());
    assert_eq!(other.run("GET a"), "1");
    assert_eq!(file_names(server.dir()), ["dump.rdb"]);
    assert_eq!(saver.read(), "OK");
}

#[test]
fn bgsave_returns_at_once_and_saves_that_instant() {
    for method in METHODS {
        let (server, mut client) = start(&["--snapshot-method", method]);
        client.ok("MSET kept 1 changed 1 deleted 1");
        hold_jobs(&mut client);
        let replies = client.run_all(["BGSAVE", "SET changed 2", "DEL deleted", "SET added 2"]);
        assert_eq!(replies[0], "Background saving started");
        assert_eq!(client.info("rdb_bgsave_in_progress"), "1");
        release_jobs(&mut client);
        settle(&mut client);
        let (_copy, mut saved) = open_snapshot(&server);
        assert_eq!(saved.run("MGET kept changed deleted").texts(), ["1", "1", "1"]);
        assert_eq!(saved.run("DBSIZE"), 3);
    }
}

#[test]
fn lastsave_is_the_last_success() {
    let (server, mut client) = start(&[]);
    let started = client.run("LASTSAVE").int();
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
    wait_until("a second passes", || now() > started);
    let obstacle = obstruct_saves(&server);
    assert_eq!(client.run("SAVE").error(), "ERR");
    assert_eq!(client.run("LASTSAVE"), started);
    fs::remove_dir(obstacle).unwrap();
    client.ok("SAVE");
    assert!((started + 1..=now()).contains(&client.run("LASTSAVE").int()));
}

#[test]
fn any_save_rule_triggers_once_both_its_parts_hold() {
    let (server, mut client) = start(&["--save", "3600 1 1 3"]);
    client.ok("MSET a 1 b 2");
    std::thread::sleep(Duration::from_millis(1300));
    assert_eq!(client.info("rdb_saves"), "0");
    client.ok("SET c 3");
    server.wait_for_log("3 changes in 1 seconds. Saving...");
    server.wait_for_log("Background saving terminated with success");
    assert_eq!(open_snapshot(&server).1.run("DBSIZE"), 3);
}

#[test]
fn an_empty_save_setting_turns_the_rules_off() {
    let (server, mut client) = start(&["--save", "1 1"]);
    assert_eq!(client.call(&["CONFIG", "SET", "save", ""]), "OK");
    client.ok("SET a 1");
    std::thread::sleep(Duration::from_millis(1300));
    assert!(file_names(server.dir()).is_empty());
}

#[test]
fn a_save_subtracts_only_the_changes_it_covered() {
    let (_server, mut client) = start(&[]);
    client.run_all(["SADD s a b c", "SADD s a", "DEL missing"]);
    assert_eq!(client.info("rdb_changes_since_last_save"), "3");
    hold_jobs(&mut client);
    client.run_all(["BGSAVE", "SADD s d e"]);
    assert_eq!(client.info("rdb_changes_since_last_save"), "5");
    release_jobs(&mut client);
    settle(&mut client);
    assert_eq!(client.info("rdb_changes_since_last_save"), "2");
}

#[test]
fn flushall_saves_when_rules_are_set_and_flushdb_never_does() {
    for (rules, flush, keys_left) in
        [("3600 1", "FLUSHALL", 0), ("3600 1", "FLUSHDB", 1), ("", "FLUSHALL", 1)]
    {
        let (server, mut client) = start(&["--save", rules]);
        for line in ["SET a 1", "SAVE", flush] {
            client.ok(line);
        }
        assert_eq!(open_snapshot(&server).1.run("DBSIZE"), keys_left, "{flush}, save {rules:?}");
    }
}

#[test]
fn flushall_ends_a_running_save_without_an_error() {
    for method in METHODS {
        let (server, mut client) = start(&["--save", "3600 1", "--snapshot-method", method]);
        client.ok("SET a 1");
        hold_jobs(&mut client);
        client.run("BGSAVE");
        client.ok("FLUSHALL");
        assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
        assert_eq!(file_names(server.dir()), ["dump.rdb"]);
        assert_eq!(open_snapshot(&server).1.run("DBSIZE"), 0);
    }
}

#[test]
fn debug_reload_saves_and_loads() {
    let (server, mut client) = start(&[]);
    client.run_all(["SET a 1", "RPUSH list x y"]);
    client.ok("DEBUG RELOAD");
    assert_eq!(client.run("LRANGE list 0 -1").texts(), ["x", "y"]);
    assert_eq!(open_snapshot(&server).1.run("DBSIZE"), 2);
    client.ok("SET unsaved 1");
    client.ok("DEBUG RELOAD NOSAVE");
    assert_eq!(client.run("DBSIZE"), 2);
}

#[test]
fn dir_and_dbfilename_place_the_file() {
    let (server, mut client) =
        start(&["--dbfilename", "one.rdb", "--enable-protected-configs", "yes"]);
    client.ok("SAVE");
    assert_eq!(file_names(server.dir()), ["one.rdb"]);
    let elsewhere = tempfile::tempdir().unwrap();
    client.ok(&format!("CONFIG SET dir {} dbfilename two.rdb", elsewhere.path().display()));
    bgsave(&mut client);
    assert_eq!(file_names(elsewhere.path()), ["two.rdb"]);
}

#[test]
fn rdbcompression_and_rdbchecksum_shape_the_file() {
    for (setting, is_on) in [("yes", true), ("no", false)] {
        let (mut server, mut client) =
            start(&["--rdbcompression", setting, "--rdbchecksum", setting]);
        client.run("SETRANGE padded 9999 x");
        client.ok("SAVE");
        assert_eq!(dump(&server).len() < 10_000, is_on);
        assert_eq!(!dump(&server).ends_with(&[0; 8]), is_on);
        server.restart_with(&[]);
        assert_eq!(server.client().run("STRLEN padded"), 10_000);
    }
}

#[test]
fn a_file_of_several_sync_intervals_is_whole_with_and_without_incremental_fsync() {
    for setting in ["yes", "no"] {
        let (mut server, mut client) =
            start(&["--rdb-save-incremental-fsync", setting, "--rdbcompression", "no"]);
        client.run("SETRANGE big 9999999 x");
        client.ok(&format!("CONFIG SET aof-rewrite-incremental-fsync {setting}"));
        bgsave(&mut client);
        rewrite(&mut client);
        for appendonly in ["no", "yes"] {
            server.restart_with(&["--appendonly", appendonly]);
            assert_eq!(server.client().run("GETRANGE big 9999999 -1"), "x");
        }
    }
}

#[test]
fn a_failed_bgsave_stops_writes_until_a_save_succeeds() {
    for method in METHODS {
        let (server, mut client) = start(&["--save", "3600 1", "--snapshot-method", method]);
        client.ok("SET a 1");
        let obstacle = obstruct_saves(&server);
        bgsave(&mut client);
        assert_eq!(client.info("rdb_last_bgsave_status"), "err");
        assert_eq!(file_names(server.dir()), ["dump.rdb"]);
        assert!(client.run("SET a 2").error().starts_with("MISCONF Redis is configured to save"));
        assert_eq!(client.run("GET a"), "1");
        client.ok("CONFIG SET stop-writes-on-bgsave-error no");
        client.ok("SET a 3");
        client.ok("CONFIG SET stop-writes-on-bgsave-error yes");
        assert!(client.run("SET a 4").is_error());
        fs::remove_dir(obstacle).unwrap();
        bgsave(&mut client);
        client.ok("SET a 5");
    }
}

#[test]
fn the_file_is_replaced_whole() {
    let (server, mut client) = start(&[]);
    client.run_all(["SET a 1", "SAVE", "SET a 2"]);
    let inode = || fs::metadata(server.dir().join("dump.rdb")).unwrap().ino();
    let before = (inode(), dump(&server));
    hold_jobs(&mut client);
    client.run("BGSAVE");
    wait_until("the temporary file exists", || file_names(server.dir()).len() == 2);
    assert_eq!((inode(), dump(&server)), before);
    release_jobs(&mut client);
    settle(&mut client);
    assert_ne!(inode(), before.0);
    assert_eq!(file_names(server.dir()), ["dump.rdb"]);
}

#[test]
fn a_killed_save_leaves_the_old_file_and_no_temporary_one() {
    for method in METHODS {
        let (mut server, mut client) = start(&["--snapshot-method", method]);
        client.run_all(["SET a 1", "SAVE", "SET a 2"]);
        hold_jobs(&mut client);
        client.run("BGSAVE");
        wait_until("the temporary file exists", || file_names(server.dir()).len() == 2);
        server.restart();
        assert_eq!(server.client().run("GET a"), "1");
        assert_eq!(file_names(server.dir()), ["dump.rdb"]);
    }
}
