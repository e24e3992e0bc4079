//! Salvaging an RDB.

use super::*;
use crate::support::{contents::Contents, dataset};

/// An RDB with a known order, and a checksum that is wrong. `stored` is the value of key:50.
pub fn numbered_rdb(count: u8, stored: &[u8]) -> Vec<u8> {
    let mut rdb = [&b"REDIS0010\xfa\x01a\x01b\xfe\x00\xfb\x40"[..], &[count, 0]].concat();
    for number in 0..count {
        let key = format!("key:{number}");
        rdb.extend([&[0, key.len() as u8], key.as_bytes()].concat());
        if number == 50 && !stored.is_empty() {
            rdb.extend([&(0x4000 + stored.len() as u16).to_be_bytes(), stored].concat());
        } else {
            rdb.extend(b"\x05value");
        }
    }
    [&rdb[..], b"\xffchecksum"].concat()
}

fn salvaged_from(rdb: &[u8]) -> (Value, Vec<String>) {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("dump.rdb"), rdb).unwrap();
    let (report, server) = salvaged(dir.path(), "dump.rdb", 1);
    (report, keys(&server))
}

#[test]
fn every_type_comes_out_of_a_sound_rdb_and_of_one_with_a_wrong_checksum() {
    let server = Server::start(&["--save", ""]);
    dataset::fill(&server);
    server.client().ok("SAVE");
    let (expected, path) = (Contents::of(&server), server.dir().join("dump.rdb"));
    expected.assert_held_by(&salvaged(server.dir(), "dump.rdb", 0).1, "sound");
    let mut rdb = fs::read(&path).unwrap();
    *rdb.last_mut().unwrap() ^= 1;
    fs::write(&path, rdb).unwrap();
    let (report, result) = salvaged(server.dir(), "dump.rdb", 1);
    assert_eq!(report["doubts"][0]["kind"], "unverified");
    expected.assert_held_by(&result, "unverified");
}

#[test]
fn keys_are_found_again_after_each_kind_of_damage() {
    for (start, length, byte) in [(0, 30, 0), (500, 200, 0), (500, 200, 0xff), (500, 200, b'x')] {
        let mut rdb = numbered_rdb(200, &[]);
        rdb[start..start + length].fill(byte);
        rdb[2000..2100].fill(byte);
        let (report, keys) = salvaged_from(&rdb);
        assert!((172..195).contains(&keys.len()), "{report}");
        assert!(keys.contains(&"key:100".into()) && keys.contains(&"key:199".into()), "{report}");
    }
    let (report, keys) = salvaged_from(&numbered_rdb(200, &[])[..1000]);
    assert_eq!((keys.len(), &report["missing"][0]["end_offset"]), (70, &1000.into()));
}

#[test]
fn an_rdb_that_a_user_stored_is_not_read() {
    let mut stored = numbered_rdb(40, &[]);
    while let Some(at) = memchr::memmem::find(&stored, b"key:") {
        stored[at..at + 3].copy_from_slice(b"bad");
    }
    let whole = numbered_rdb(100, &stored);
    let start = position_of(&whole, "key:50") - 2;
    // The type, then the lengths as well, then the stored file's magic as well.
    for length in [1, 10, 40] {
        let mut rdb = whole.clone();
        rdb[start..start + length].fill(99);
        let (report, keys) = salvaged_from(&rdb);
        assert!(keys.len() >= 98 && keys.iter().all(|key| key.starts_with("key:")), "{report}");
    }
    for end in [start + 300, start + 9 + stored.len()] {
        assert_eq!(salvaged_from(&whole[..end]).1.len(), 50);
    }
}

#[test]
fn hostile_bytes_end_in_a_report() {
    let dir = tempfile::tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let noise: Vec<_> = (0..100_000).map(|_| random.u8(..)).collect();
    let patterns = [
        &noise[..],
        b"\x01\x01a\x80\0\0\x7f\xff",
        b"\xfc",
        b"\xf9\x01",
        b"*9999\r\n$1\r\n",
        b"$99999999999\r\n",
    ];
    for (number, pattern) in patterns.into_iter().enumerate() {
        for (name, head) in [("bad.rdb", &b"REDIS0010c"[..]), ("bad.aof", b"x")] {
            fs::write(
                dir.path().join(name),
                [head, &pattern.repeat(100_000 / pattern.len())].concat(),
            )
            .unwrap();
            let started = std::time::Instant::now();
            tool(dir.path(), &format!("salvage {name} -o {name}.{number}"))
                .assert_says(1, "damaged");
            assert!(started.elapsed() < Duration::from_secs(20), "{name} {number}");
        }
    }
}
