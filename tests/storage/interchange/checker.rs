//! `ringkeep check-rdb`.

use std::process::Command;

use serde_json::{Value, json};

use super::{dir_with_rdb, rdb_of};
use crate::support::RINGKEEP;

const RECORDS: &[u8] = b"\x00\x01s\x01v\xfe\x03\x01\x02l\n\x03\x01a\x01b\x01c\x02\x01t\x01\x01m";

fn check(rdb: &[u8], args: &[&str]) -> (i32, String) {
    let dir = dir_with_rdb(rdb);
    let mut command = Command::new(RINGKEEP);
    let output = command.arg("check-rdb").args(args).current_dir(&dir).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

fn check_json(rdb: &[u8]) -> (i32, Value) {
    let (code, text) = check(rdb, &["--json", "--top", "1", "dump.rdb"]);
    (code, serde_json::from_str(&text).unwrap())
}

#[test]
fn a_sound_file_is_summarised() {
    let (code, report) = check_json(&rdb_of(RECORDS));
    assert_eq!((code, &report["sound"], &report["keys"]), (0, &json!(true), &json!(3)));
    assert_eq!(report["databases"], json!({ "0": 1, "3": 2 }));
    assert_eq!(report["types"]["set"], json!({ "keys": 1, "file_bytes": 6 }));
    let list = json!({ "db": 3, "key": "l\\n", "type": "list", "length": 3, "file_bytes": 11 });
    assert_eq!(report["biggest"], json!([list]));
    let (_, text) = check(&rdb_of(RECORDS), &["dump.rdb"]);
    assert!(text.starts_with("dump.rdb: sound\n") && text.contains(r#""l\n": list"#), "{text}");
}

#[test]
fn damage_has_an_offset_and_its_own_exit_code() {
    for (flaw, problem) in [(&b"\x40"[..], "type 64"), (b"\x00\x01t\x00", "appears twice")] {
        let (code, report) = check_json(&rdb_of(&[RECORDS, flaw].concat()));
        assert_eq!((code, &report["first_bad_offset"]), (1, &json!(9 + RECORDS.len())));
        assert!(report["problem"].as_str().unwrap().contains(problem), "{report}");
    }
    assert_eq!(check(b"", &["dump.rdb"]).0, 1);
    assert_eq!(check(b"", &["missing.rdb"]).0, 3);
    assert_eq!(check(b"", &["."]).0, 3);
}
