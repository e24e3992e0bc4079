//! Salvaging a log.

use super::*;

/// A stopped server whose log has a batch for each line. Commands joined by `;` are sent together.
fn logged(args: &[&str], lines: &[&str]) -> Server {
    let (mut server, mut client) = start_logging(args);
    for line in lines {
        match *line {
            "REWRITE" => rewrite(&mut client),
            _ => assert!(!client.run_all(line.split(';')).iter().any(|reply| reply.is_error())),
        }
    }
    assert!(server.terminate().success());
    server
}

fn salvaged_from(log: &[u8]) -> (Value, Vec<String>) {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("old.aof"), log).unwrap();
    let (report, server) = salvaged(dir.path(), "old.aof", 1);
    (report, keys(&server))
}

fn garbled(mut log: Vec<u8>, texts: &[&str]) -> Vec<u8> {
    for text in texts {
        let at = position_of(&log, text);
        log[at..at + text.len()].fill(b'?');
    }
    log
}

#[test]
fn a_sound_log_is_whole_and_no_output_is_replaced() {
    let server = logged(&[], &["SET a 1"]);
    let line = "salvage appendonlydir --output new.rdb";
    tool(server.dir(), line).assert_says(0, "the result is whole");
    tool(server.dir(), line).assert_says(2, "exists already");
    tool(server.dir(), "salvage absent.rdb -o other.rdb").assert_says(3, "cannot open");
}

#[test]
fn zeros_at_the_end_are_not_called_whole() {
    let (report, keys) = salvaged_from(&[plain_log(&["SET a 1"]), vec![0; 600]].concat());
    assert_eq!((keys, &report["missing"][0]["kind"]), (vec!["a".into()], &"torn".into()));
}

#[test]
fn a_damaged_batch_is_listed_and_what_follows_goes_to_a_guessed_database() {
    let server = logged(&[], &["SET a first", "SELECT 3;SET b\x1b second", "SET c third"]);
    replace_in(&log_path(&server, "1.incr.aof"), "second", "seconD");
    let before = files_in(&server.dir().join("appendonlydir"));
    let (report, result) = salvaged(server.dir(), "appendonlydir", 1);
    assert_eq!(files_in(&server.dir().join("appendonlydir")), before);
    let gap = &report["missing"][0];
    assert_eq!(gap["keys"][0], "b\\x1b");
    assert!(gap["after_time_ms"].as_u64().unwrap() <= gap["before_time_ms"].as_u64().unwrap());
    assert_eq!(keys(&result), ["a"]);
    assert_eq!(result.client().run_all(["SELECT 3", "GET c"])[1], "third");
    let outcome = tool(server.dir(), "salvage appendonlydir -o text.rdb");
    outcome.assert_says(1, "database 3 is a guess");
    outcome.assert_says(1, "The result is not a state that existed");
}

#[test]
fn a_transaction_that_fails_for_what_was_lost_is_left_out_whole() {
    let lines = ["SET a text", "SET a 12345", "MULTI;SET b 1;INCR a;EXEC", "INCR a", "SET c 1"];
    let server = logged(&[], &lines);
    replace_in(&log_path(&server, "1.incr.aof"), "\n12345", "\n12346");
    let (report, result) = salvaged(server.dir(), "appendonlydir", 1);
    assert_eq!((keys(&result), &report["failed"]), (vec!["a".into(), "c".into()], &2.into()));
}

#[test]
fn a_stored_log_is_not_replayed_whichever_annotation_is_lost() {
    let other = logged(&[], &["SET forged 1", "SET forged 2"]);
    let stored = fs::read(log_path(&other, "1.incr.aof")).unwrap();
    let (mut server, mut client) = start_logging(&[]);
    client.call(&[&b"SET"[..], b"holder", &stored]);
    client.ok("SET a 1");
    client.call(&[&b"SET"[..], b"last", &stored]);
    let unsealed = fs::read(log_path(&server, "1.incr.aof")).unwrap();
    assert!(server.terminate().success());
    for whole in [unsealed, fs::read(log_path(&server, "1.incr.aof")).unwrap()] {
        for start in [0, 94] {
            let mut log = whole.clone();
            log[start..position_of(&whole, "holder") + 10].fill(0);
            assert_eq!(salvaged_from(&log).1, ["a", "last"]);
        }
    }
}

#[test]
fn a_lost_or_garbled_manifest_is_made_up_from_names_without_older_generations() {
    let server = logged(&["--aof-retention-seconds", "3600"], &["INCR n", "REWRITE", "INCR n"]);
    let path = log_path(&server, "manifest");
    let text = fs::read_to_string(&path).unwrap();
    for garbled in [Some("junk".into()), Some(text.replace("2.incr", "2.inXr")), None] {
        garbled.map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text)).unwrap();
        let (report, result) = salvaged(server.dir(), "appendonlydir", 1);
        assert_eq!(report["doubts"][0]["kind"], "guess");
        assert_eq!(result.client().run("GET n"), "2");
    }
}

#[test]
fn the_increments_outlive_a_damaged_or_missing_base() {
    for (preamble, base) in [("yes", "2.base.rdb"), ("no", "2.base.aof")] {
        let server =
            logged(&["--aof-use-rdb-preamble", preamble], &["SET old 1", "REWRITE", "SET b 1"]);
        let path = log_path(&server, base);
        let bytes = fs::read(&path).unwrap();
        fs::write(&path, &bytes[..position_of(&bytes, "old")]).unwrap();
        assert_eq!(keys(&salvaged(server.dir(), "appendonlydir", 1).1), ["b"]);
        fs::remove_file(&path).unwrap();
        let (report, result) = salvaged(server.dir(), "appendonlydir", 1);
        assert_eq!(
            (keys(&result), &report["missing"][0]["kind"]),
            (vec!["b".into()], &"missing".into())
        );
    }
}

#[test]
fn a_log_of_redis_loses_whole_transactions_only() {
    let lines =
        ["SET a 1", "MULTI", "SET t 11", "SET u 1", "SET v 222", "SET w 1", "EXEC", "SET z 1"];
    let log = plain_log(&lines);
    for texts in [&["$5\r\nMULTI"][..], &["$2"], &["$5", "$3\r\n222"], &["$4"], &["C\r\n*"]] {
        let mut log = garbled(log.clone(), texts);
        log.extend(plain_log(&["SET zz 1"]));
        let (report, mut keys) = salvaged_from(&log);
        keys.retain(|key| key != "z");
        assert_eq!(keys, ["a", "zz"], "{texts:?} {report}");
    }
    let mut misspelt = log.clone();
    misspelt[position_of(&log, "EXEC")] = b'F';
    assert_eq!(salvaged_from(&misspelt).1, ["a", "z"]);
}

#[test]
fn commands_in_a_value_of_a_log_of_redis_are_not_run() {
    let stored = plain_log(&["SET forged 1", "FLUSHALL", "SET forged 2"]);
    let holder = encode(&[&b"SET"[..], b"holder", &stored]);
    let log = [plain_log(&["SET a 1"]), holder, plain_log(&["SHUTDOWN", "SET z 1"])].concat();
    for text in ["$6\r\nholder", &format!("holder\r\n${}", stored.len())] {
        let (report, keys) = salvaged_from(&garbled(log.clone(), &[text]));
        assert_eq!((keys, &report["failed"]), (vec!["a".into(), "z".into()], &1.into()));
    }
    let (report, keys) = salvaged_from(&log[..position_of(&log, "FLUSHALL") + 10]);
    assert_eq!((keys, &report["missing"][0]["kind"]), (vec!["a".into()], &"torn".into()));
}
