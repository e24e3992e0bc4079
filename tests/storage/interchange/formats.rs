//! Files that the peers here cannot write: very old ones, and those of later Redis and Valkey.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::{Medium, dir_with_rdb, rdb_of};
use crate::support::contents::Contents;
use crate::support::{Peer, RINGKEEP, Server, dataset, output_of, shared};

fn serve(dir: impl AsRef<Path>) -> Server {
    Medium::Rdb.start(Server::builder(), dir.as_ref())
}

/// The result of salvaging the dump in `dir`, which is damaged.
fn salvaged(dir: impl AsRef<Path>) -> tempfile::TempDir {
    let mut salvage = Command::new(RINGKEEP);
    salvage.args(["salvage", "dump.rdb", "-o", "salvaged.rdb"]).current_dir(&dir);
    assert_eq!(salvage.output().unwrap().status.code(), Some(1));
    dir_with_rdb(&fs::read(dir.as_ref().join("salvaged.rdb")).unwrap())
}

/// A stream with the one entry 1-0, which says that it has `stated_len`.
fn stream_record(stated_len: u8) -> Vec<u8> {
    let node = b"\x1d\x1d\0\0\0\x0a\0\x01\x01\0\x01\x01\x01\x81f\x02\0\x01\x02\x01\0\x01\0\x01\x81v\x02\x04\x01\xff";
    [&b"\x0f\x01s\x01\x10"[..], &(1u128 << 64).to_be_bytes(), node, &[stated_len, 1, 0, 0]].concat()
}

#[test]
fn a_stream_that_overstates_its_length_is_corrected_with_a_warning() {
    let warning = "the stream \"s\" in database 0 states 3 entries and has 1";
    let dir = dir_with_rdb(&rdb_of(&stream_record(3)));
    let report =
        output_of(Command::new(RINGKEEP).args(["check-rdb", "dump.rdb"]).current_dir(&dir));
    assert!(report.starts_with("dump.rdb: sound") && report.contains(warning), "{report}");
    let mut server = serve(&dir);
    server.wait_for_log(warning);
    assert_eq!(server.client().run("XLEN s"), 1);
    Medium::Rdb.store(&server);
    server.restart();
    assert!(!server.log().contains("states"));

    let dir = dir_with_rdb(&rdb_of(&stream_record(0)));
    assert!(Server::builder().dir(&dir).fail().log.contains("a stream's length differs"));
}

#[test]
#[ignore = "needs Redis 7.0 and ../shared"]
fn public_streams_have_the_entries_that_redis_serves() {
    let Some(folder) = shared("rdb-streams") else { return };
    for name in ["overstated_v9.rdb", "overstated_v10.rdb"] {
        let dir = dir_with_rdb(&fs::read(folder.join(name)).unwrap());
        let redis = Medium::Rdb.start(Server::builder().peer(Peer::Redis70), dir.path());
        let (ours, entries) = (serve(&dir), redis.client().run("XRANGE trim - +"));
        ours.wait_for_log("its length was corrected");
        assert_eq!(ours.client().run("XRANGE trim - +"), entries);
        assert_eq!(ours.client().run("XLEN trim").int(), entries.items().len() as i64);
        assert_eq!(ours.client().run("DBSIZE"), redis.client().run("DBSIZE"));
    }
    let dir = dir_with_rdb(&fs::read(folder.join("idempotent_v13.rdb")).unwrap());
    assert!(Server::builder().dir(&dir).fail().log.contains("idempotent producers"));
}

#[test]
fn templated_hashes_are_loaded_and_salvaged() {
    let hashes = |ids: std::ops::Range<u8>| -> Vec<u8> {
        ids.flat_map(|id| [0x20, 2, b'k', b'a' + id, 7, 0xC0, id, 1, b'x']).collect()
    };
    let file = |middle: &[u8]| {
        let head = b"REDIS0015\xf2\x07\x02\x02id\x04name\xfe\0";
        [head, &hashes(0..10)[..], middle, &hashes(10..20), b"\xff\0\0\0\0\0\0\0\0"].concat()
    };
    let (sound, damaged) = (dir_with_rdb(&file(b"")), dir_with_rdb(&file(b"\x40\x01z\x01v")));
    for dir in [sound, salvaged(&damaged)] {
        let server = serve(&dir);
        assert_eq!(server.client().run("DBSIZE"), 20);
        assert_eq!(server.client().run("HMGET kt id name").texts(), ["19", "x"]);
    }
}

/// Valkey 9.1's file, renumbered and wrapped as Valkey 9.2 describes.
#[test]
#[ignore = "needs Valkey 9.1, lz4 and zstd"]
fn valkey_81_loads_as_one_compressed_stream() {
    let valkey =
        Server::start_peer(Peer::Valkey91, &["--rdbcompression", "no", "--rdbchecksum", "no"]);
    dataset::fill(&valkey);
    dataset::add_field_ttls(&valkey);
    Medium::Rdb.store(&valkey);
    let (contents, path) = (Contents::of(&valkey), valkey.dir().join("dump.rdb"));
    fs::write(&path, [b"VALKEY081", &fs::read(&path).unwrap()[9..]].concat()).unwrap();
    for (codec, line) in [(1, "lz4 -c -B4 -BX"), (1, "lz4 -c -B4 -BD"), (2, "zstd -c")] {
        let mut words = line.split(' ');
        let frame = Command::new(words.next().unwrap()).args(words).arg(&path).output().unwrap();
        let file = [b"VCS", &[1, codec, 0, 1][..], &frame.stdout].concat();
        let dir = dir_with_rdb(&file);
        contents.assert_held_by(&serve(&dir), line);
        // With the log turned on, the file becomes its base.
        for _ in 0..2 {
            contents.assert_held_by(&Medium::Log.start(Server::builder(), dir.path()), line);
        }
        let cut = dir_with_rdb(&file[..file.len() - 2]);
        assert!(Server::builder().dir(&cut).fail().log.contains("unexpected end of file"));
        assert!(!Contents::of(&serve(salvaged(&cut))).is_empty());
    }
}
