//! The mixed data set through `kill -9` and back, with other thread counts.

use super::Medium;
use crate::support::contents::Contents;
use crate::support::{Server, dataset};

fn survives_a_kill(medium: Medium) {
    let mut server = Server::start(medium.args());
    dataset::fill(&server);
    dataset::add_field_ttls(&server);
    // Pending entries that no longer exist: one trimmed away, one deleted.
    let removed = server.client().run_all(["XTRIM jobs MINID 4", "XDEL jobs 20-9"]);
    assert_eq!(removed, [2, 1]);
    let contents = Contents::of(&server);
    assert!(contents.len() > 500);
    medium.store(&server);
    for threads in ["1", "3"] {
        server.restart_with(&[medium.args(), &["--threads", threads]].concat());
        contents.assert_held_by(&server, &format!("{medium:?} with {threads} threads"));
    }
    assert_eq!(server.client().run("FCALL answer 0"), 42);
}

#[test]
fn through_the_rdb() {
    survives_a_kill(Medium::Rdb);
}

#[test]
fn through_the_log() {
    survives_a_kill(Medium::Log);
}

#[test]
fn through_a_rewritten_log() {
    survives_a_kill(Medium::RdbBase);
}

#[test]
fn through_a_log_rewritten_as_commands() {
    survives_a_kill(Medium::CommandBase);
}

#[test]
fn through_an_rdb_without_compression_or_checksum() {
    let mut server = Server::start(&["--rdbcompression", "no", "--rdbchecksum", "no"]);
    dataset::fill(&server);
    let contents = Contents::of(&server);
    Medium::Rdb.store(&server);
    let rdb = std::fs::read(server.dir().join("dump.rdb")).unwrap();
    assert!(rdb.len() > 2 << 20 && rdb.ends_with(&[0; 8]));
    server.restart_with(&[]);
    contents.assert_held_by(&server, "a plain RDB");
}
