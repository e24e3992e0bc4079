//! What start-up makes of RDB files that are odd or wrong.

use std::fs;

use super::{Medium, dir_with_rdb, rdb_of};
use crate::support::Server;

/// Start-up fails with `expected` in its message on one thread or several, leaving the file alone.
#[track_caller]
fn assert_refused(rdb: &[u8], expected: &str) {
    let dir = dir_with_rdb(rdb);
    for threads in ["1", "4"] {
        let log = Server::builder().dir(&dir).args(&["--threads", threads]).fail().log;
        assert!(log.contains(expected) && log.contains("dump.rdb"), "{log}");
        assert!(fs::read(dir.path().join("dump.rdb")).unwrap() == rdb);
    }
}

#[test]
fn a_changed_byte_or_a_cut_stops_start_up() {
    let server = Server::start(&[]);
    server.client().ok("SET key precious");
    Medium::Rdb.store(&server);
    let mut rdb = fs::read(server.dir().join("dump.rdb")).unwrap();
    let value_offset = memchr::memmem::find(&rdb, b"precious").unwrap();
    assert_refused(&rdb[..value_offset], &format!("offset {value_offset}, in key \"key\": unexp"));
    rdb[value_offset] ^= 1;
    assert_refused(&rdb, "wrong checksum");
}

#[test]
fn the_first_of_several_flaws_is_named() {
    let sound = |ids: std::ops::Range<u32>| -> Vec<u8> {
        ids.flat_map(|id| [b"\x00\x04", &id.to_be_bytes()[..], b"\x01v"].concat()).collect()
    };
    let flawed = b"\x02\x03set\x02\x01m\x01m".to_vec();
    let rdb = rdb_of(&[sound(0..50_000), flawed, sound(50_000..60_000), vec![0x40]].concat());
    assert_refused(&rdb, "offset 400017, in key \"set\"");
}

#[test]
fn repeated_keys_and_missing_databases_are_refused() {
    assert_refused(&rdb_of(b"\x00\x01k\x01a\x00\x01k\x01b"), "offset 14, in key \"k\"");
    assert_refused(&rdb_of(b"\xfe\x10\x00\x01k\x01v"), "database 16, but 'databases' is set to 16");
}

#[test]
fn expired_keys_empty_collections_and_wild_hints_are_passed_over() {
    let hint = b"\xfb\x81\x7f\xff\xff\xff\xff\xff\xff\xff\x00";
    let expired = b"\xfc\x01\0\0\0\0\0\0\0\x00\x03old\x01v";
    let idle = b"\xf8\x43\xe8\x00\x04kept\x01v";
    let dir = dir_with_rdb(&rdb_of(&[&hint[..], expired, b"\x02\x05empty\x00", idle].concat()));
    let server = Medium::Rdb.start(Server::builder(), dir.path());
    let mut client = server.client();
    assert_eq!(client.run("DBSIZE"), 1);
    assert!((1000..1100).contains(&client.run("OBJECT IDLETIME kept").int()));
    assert_eq!(client.info_int("rdb_last_load_keys_expired"), 1);
}
