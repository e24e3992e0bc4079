//! Logs that are read while they are written, and logs that are stored as values.

use std::io::Read;

use super::*;
use crate::support::Peer;

#[test]
fn a_stored_log_does_not_turn_a_torn_tail_into_damage() {
    let mut other = Server::start(ALWAYS);
    let mut client = other.client();
    (0..100).for_each(|number| client.ok(&format!("SET key{number} value")));
    other.terminate();
    let mut value = fs::read(first_log(&other)).unwrap();
    value.resize(4_000_000, b'v');

    for loses_annotation in [false, true] {
        let mut server = killed_after_three_writes(EVERYSEC);
        let start = fs::metadata(first_log(&server)).unwrap().len() as usize;
        server.restart();
        assert_eq!(server.client().call(&[&b"SET"[..], &[b'k'; 600], &value]), "OK");
        server.kill();
        edit(&first_log(&server), |bytes| {
            bytes.truncate(1 << 20);
            if loses_annotation {
                bytes[start..start.next_multiple_of(512)].fill(0);
            }
        });
        server.restart();
        assert_eq!(keys(&server), "a b c");
    }
}

/// Copies the directory, letting `writes` more INCRs pass after each piece of the log.
fn copy_slowly(server: &Server, pieces: &[u64], writes: usize) -> tempfile::TempDir {
    let (copy, mut client) = (tempfile::tempdir().unwrap(), server.client());
    let dir = copy.path().join("appendonlydir");
    fs::create_dir(&dir).unwrap();
    for name in ["appendonly.aof.manifest", "appendonly.aof.1.base.rdb"] {
        fs::copy(server.dir().join("appendonlydir").join(name), dir.join(name)).unwrap();
    }
    let (mut log, mut bytes) = (fs::File::open(first_log(server)).unwrap(), Vec::new());
    for &piece in pieces {
        log.by_ref().take(piece).read_to_end(&mut bytes).unwrap();
        (0..writes).for_each(|_| drop(client.run_all(["INCR n", "APPEND trail x"])));
    }
    log.read_to_end(&mut bytes).unwrap();
    fs::write(dir.join("appendonly.aof.1.incr.aof"), bytes).unwrap();
    copy
}

#[test]
fn a_live_copy_made_at_any_speed_loads_a_prefix() {
    let paces: [(&[u64], usize); 4] =
        [(&[4096], 200), (&[1000; 12], 5), (&[333; 20], 2), (&[2 << 20, 10], 30)];
    for (policy, (pieces, writes)) in
        POLICIES.into_iter().flat_map(|it| paces.map(|pace| (it, pace)))
    {
        let server = Server::start(policy);
        server.client().run_all(["INCR n", "APPEND trail x"]);
        let copy = copy_slowly(&server, pieces, writes);
        let loaded = Server::builder().dir(&copy).args(policy).start();
        let count: i64 = loaded.client().run("GET n").text().parse().unwrap();
        let trail = loaded.client().run("STRLEN trail").int();
        assert!(count >= 1 && (count - 1..=count).contains(&trail), "{count}, {trail}");
    }
}

#[test]
fn synced_data_that_was_zeroed_is_refused_although_filler_follows() {
    let mut server = Server::start(ALWAYS);
    let mut client = server.client();
    (0..200).for_each(|number| client.ok(&format!("SET key{number} value")));
    server.kill();
    edit(&first_log(&server), |bytes| bytes[4096..8192].fill(0));
    assert_mentions(&server.fail_restart_with(ALWAYS).log, &["Bad file format"]);
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.2 and Valkey 9.1"]
fn each_peer_loads_the_log_of_a_killed_server_and_hands_it_back() {
    let mut server = Server::start(ALWAYS);
    for (turn, peer) in (0..).zip(Peer::ALL) {
        assert_eq!(server.client().run("INCR turns"), 2 * turn + 1);
        server.kill();
        let mut other = Server::builder().peer(peer).dir(server.dir()).args(ALWAYS).start();
        assert_eq!(other.client().run("INCR turns"), 2 * turn + 2);
        other.kill();
        server.restart();
    }
    assert_eq!(server.client().run("GET turns"), "6");
}
