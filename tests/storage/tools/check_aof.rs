//! Verdicts and repairs.

use super::*;
use crate::support::Peer;

/// A stopped server whose log has one batch for each of three keys.
fn three_writes(args: &[&str]) -> Server {
    let (mut server, mut client) = start_logging(args);
    ["SET a first", "SET b second", "SET c third"].into_iter().for_each(|line| client.ok(line));
    assert!(server.terminate().success());
    server
}

#[test]
fn a_sound_log_passes_by_manifest_directory_or_file() {
    let server = three_writes(&[]);
    for path in ["", "/appendonly.aof.manifest", "/appendonly.aof.1.incr.aof"] {
        let report = tool(server.dir(), &format!("check-aof --json appendonlydir{path}")).json(0);
        assert_eq!(report["valid"], true);
        assert_eq!(report["files"].as_array().unwrap().last().unwrap()["commands"], 4);
    }
}

#[test]
fn fix_says_what_it_will_cut_asks_first_and_keeps_it() {
    let mut server = three_writes(&[]);
    let path = log_path(&server, "1.incr.aof");
    replace_in(&path, "second", "seconD");
    let damaged = fs::read(&path).unwrap();
    let report = tool(server.dir(), "check-aof --json appendonlydir").json(1);
    assert_eq!(report["files"][1]["status"], "damaged");
    let offset = report["files"][1]["first_bad_offset"].as_u64().unwrap() as usize;

    let mut fix = command(server.dir(), "check-aof --fix --json appendonlydir");
    for refusal in ["n\n", ""] {
        let plan = format!("from {} to {offset} bytes", damaged.len());
        run_with_input(&mut fix, refusal).assert_says(1, &plan);
        assert_eq!(fs::read(&path).unwrap(), damaged);
    }
    let report = run_with_input(&mut fix, "y\n").json(0);
    assert_eq!(fs::read(&path).unwrap(), damaged[..offset]);
    let kept = server.dir().join(report["kept"][0].as_str().unwrap());
    assert_eq!(fs::read(kept).unwrap(), damaged[offset..]);
    server.restart();
    assert_eq!(keys(&server), ["a"]);
}

#[test]
fn fixing_an_earlier_increment_also_empties_the_later_ones() {
    let (mut server, mut client) = start_logging(&["--rdb-key-save-delay", "100000000"]);
    for line in ["SET a first", "SET b second", "BGREWRITEAOF", "SET c third"] {
        client.run(line);
    }
    server.kill();
    replace_in(&log_path(&server, "1.incr.aof"), "second", "seconD");
    let line = "check-aof --fix --yes --json appendonlydir/appendonly.aof.1.incr.aof";
    assert_eq!(tool(server.dir(), line).json(0)["kept"].as_array().unwrap().len(), 2);
    server.restart();
    assert_eq!(keys(&server), ["a"]);
}

#[test]
fn zeros_are_padding_only_in_the_last_file() {
    let server = three_writes(&[]);
    let base = fs::File::options().append(true).open(log_path(&server, "1.base.rdb"));
    base.unwrap().write_all(&[0; 600]).unwrap();
    tool(server.dir(), "check-aof appendonlydir").assert_says(1, "is not the last file");
    let line = format!("restore appendonlydir -o new.rdb --at {}", mark_time());
    tool(server.dir(), &line).assert_says(1, "is not the last file");
}

#[test]
fn a_damaged_base_or_a_missing_file_is_never_cut() {
    for (preamble, base) in [("yes", "2.base.rdb"), ("no", "2.base.aof")] {
        let mut server = three_writes(&["--aof-use-rdb-preamble", preamble]);
        server.restart();
        rewrite(&mut server.client());
        assert!(server.terminate().success());
        replace_in(&log_path(&server, base), "second", "seconD");
        let before = files_in(&server.dir().join("appendonlydir"));
        tool(server.dir(), "check-aof --fix -y appendonlydir").assert_says(1, "No cut can repair");
        assert_eq!(files_in(&server.dir().join("appendonlydir")), before);
        fs::remove_file(log_path(&server, base)).unwrap();
        tool(server.dir(), "check-aof --fix -y appendonlydir").assert_says(1, "missing");
    }
}

#[test]
fn a_log_of_redis_is_cut_before_its_unfinished_transaction() {
    let dir = tempfile::tempdir().unwrap();
    let whole = plain_log(&["SET a 1"]);
    fs::write(dir.path().join("old.aof"), plain_log(&["SET a 1", "MULTI", "SET b 1"])).unwrap();
    tool(dir.path(), "check-aof old.aof")
        .assert_says(1, &format!("torn at offset {}", whole.len()));
    tool(dir.path(), "check-aof --truncate-to-timestamp 5 old.aof").assert_says(3, "no timestamps");
    tool(dir.path(), "check-aof --fix -y old.aof").assert_says(0, "Kept aside");
    assert_eq!(fs::read(dir.path().join("old.aof")).unwrap(), whole);
}

#[test]
fn truncating_to_a_time_keeps_the_rest_aside() {
    let too_early = mark_time();
    let (mut server, mut client) = start_logging(&[]);
    client.ok("SET a 1");
    let time = mark_time();
    client.ok("SET b 1");
    server.kill();
    let truncate = |time| {
        tool(server.dir(), &format!("check-aof --truncate-to-timestamp {time} appendonlydir"))
    };
    truncate(too_early).assert_says(3, "the log's base is from");
    truncate(time).assert_says(0, "Kept aside");
    server.restart();
    assert_eq!(keys(&server), ["a"]);
}

#[test]
fn an_edited_log_loads_once_it_is_accepted() {
    let mut server = three_writes(&[]);
    let path = log_path(&server, "1.incr.aof");
    replace_in(&path, "$6\r\nsecond", "$9\r\ncorrected");
    let edited = fs::read(&path).unwrap();
    assert!(server.fail_restart_with(&["--appendonly", "yes"]).log.contains("--accept-edits"));
    let report = tool(server.dir(), "check-aof --accept-edits --json appendonlydir").json(0);
    assert_eq!(fs::read(server.dir().join(report["kept"][0].as_str().unwrap())).unwrap(), edited);
    server.restart();
    assert_eq!(server.client().run("MGET a b c").texts(), ["first", "corrected", "third"]);
}

#[test]
fn an_accepted_log_keeps_its_mode() {
    use std::os::unix::fs::PermissionsExt;
    let server = three_writes(&[]);
    let path = log_path(&server, "1.incr.aof");
    replace_in(&path, "second", "SECOND");
    fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
    let report = tool(server.dir(), "check-aof --accept-edits --json appendonlydir").json(0);
    for file in [path, server.dir().join(report["kept"][0].as_str().unwrap())] {
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn an_emptied_base_is_neither_valid_nor_restored() {
    let server = three_writes(&[]);
    fs::write(log_path(&server, "1.base.rdb"), "").unwrap();
    for line in
        ["check-aof appendonlydir", "restore --at 4000000000 --output out.rdb appendonlydir"]
    {
        tool(server.dir(), line).assert_says(1, "does not start as an RDB");
    }
}

#[test]
fn an_edit_may_not_leave_a_hole_before_a_later_file() {
    let (mut server, mut client) = start_logging(&["--rdb-key-save-delay", "100000000"]);
    client.run_all(["SET a first", "BGREWRITEAOF", "SET b second"]);
    server.kill();
    replace_in(&log_path(&server, "1.incr.aof"), "first\r\n", "fir");
    tool(server.dir(), "check-aof --accept-edits appendonlydir")
        .assert_says(1, "ends inside a command");
}

#[test]
fn the_log_of_a_running_server_can_be_checked_but_not_changed() {
    let (server, mut client) = start_logging(&[]);
    client.ok("SET a 1");
    tool(server.dir(), "check-aof appendonlydir").assert_says(0, "The log is valid");
    let line = "check-aof --fix -y appendonlydir/appendonly.aof.1.incr.aof";
    tool(server.dir(), line).assert_says(3, "in use");
}

#[test]
#[ignore = "needs Redis 7.0"]
fn redis_loads_a_crashed_log_after_fix() {
    let (mut server, mut client) = start_logging(&["--appendfsync", "always"]);
    client.ok("SET a 1");
    server.kill();
    let mut log = fs::File::options().append(true).open(log_path(&server, "1.incr.aof")).unwrap();
    log.write_all(&[0; 5000]).unwrap();
    tool(server.dir(), "check-aof appendonlydir").assert_says(0, "zero bytes");
    tool(server.dir(), "check-aof --fix appendonlydir").assert_says(0, "The log is valid");
    let redis = Server::builder().peer(Peer::Redis70).dir(server.dir());
    assert_eq!(keys(&redis.args(&["--appendonly", "yes"]).start()), ["a"]);
}
