//! What the checks say that a cut would cost.

use super::*;

#[test]
fn the_cost_of_cutting_a_log_is_in_the_text_the_json_and_the_question() {
    let (mut server, mut client) = start_logging(&[]);
    for line in ["SET a first", "SET b second", "MSET c 1 d 1", "SET c 2", "SELECT 1", "SET c 3"] {
        client.ok(line);
    }
    assert!(server.terminate().success());
    replace_in(&log_path(&server, "1.incr.aof"), "second", "seconD");
    let cut = &tool(server.dir(), "check-aof --json appendonlydir").json(1)["cut"];
    assert_eq!([&cut["batches"], &cut["commands"], &cut["keys"]], [3, 4, 3]);
    assert!(cut["first_time_ms"].as_u64().unwrap() <= cut["last_time_ms"].as_u64().unwrap());
    let cost = "4 sound commands in 3 batches on 3 keys, written from 2";
    tool(server.dir(), "check-aof appendonlydir").assert_says(1, cost);
    assert!(tool(server.dir(), "check-aof --fix appendonlydir").stderr.contains(cost));
    assert_eq!(&tool(server.dir(), "check-aof --fix -y --json appendonlydir").json(0)["cut"], cut);
    assert!(tool(server.dir(), "check-aof --json appendonlydir").json(0)["cut"].is_null());
}

#[test]
fn many_keys_are_estimated() {
    let dir = tempfile::tempdir().unwrap();
    let mut log = plain_log(&["#TS:1", "SET a 1", "#TS:2"]);
    for thousand in 0..150 {
        let keys = (0..1000).map(|number| format!("{thousand}:{number}"));
        log.extend(encode(&Vec::from_iter(["DEL".to_owned()].into_iter().chain(keys))));
    }
    fs::write(dir.path().join("old.aof"), log).unwrap();
    let cut =
        &tool(dir.path(), "check-aof --truncate-to-timestamp 1 --json old.aof").json(0)["cut"];
    assert_eq!(cut["keys_exact"], false);
    assert!(cut["keys"].as_u64().unwrap().abs_diff(150_000) < 4000, "{cut}");
}

#[test]
fn a_damaged_rdb_has_keys_before_and_behind_the_damage() {
    let dir = tempfile::tempdir().unwrap();
    let mut rdb = salvage_rdb::numbered_rdb(100, &[]);
    let at = position_of(&rdb, "key:40") - 2;
    rdb[at] = 99;
    fs::write(dir.path().join("dump.rdb"), rdb).unwrap();
    let cut = &tool(dir.path(), "check-rdb --json dump.rdb").json(1)["cut"];
    assert_eq!(
        [&cut["keys_before"], &cut["keys_behind"], &cut["keys_readable_behind"]],
        [40, 60, 59]
    );
    for line in ["check-rdb dump.rdb", "check-aof dump.rdb"] {
        tool(dir.path(), line).assert_says(1, "would lose 60 keys");
    }
}
