//! HyperLogLog commands.

use std::ops::Range;

use crate::conversation::{Source, converse};
use crate::support::{Client, Peer, Reply, Server};

fn add(client: &mut Client, key: &str, elements: Range<u32>) -> Reply {
    let elements: Vec<_> = elements.map(|element| format!("element:{element}")).collect();
    client.run(&format!("PFADD {key} {}", elements.join(" ")))
}

#[test]
fn counts_merges_and_caches() {
    let server = Server::start(&[]);
    converse(
        &mut server.client(),
        r"
        PFADD h => 1
        PFADD h => 0
        PFADD h a b c => 1
        PFADD h c b => 0
        PFDEBUG DECODE h => Z:8436 v:1,1 Z:4274 v:2,1 Z:3068 v:1,1 Z:603
        GETRANGE h 8 15 => \x00\x00\x00\x00\x00\x00\x00\x80
        PFCOUNT h => 3
        GETRANGE h 8 15 => \x03\x00\x00\x00\x00\x00\x00\x00
        PFADD i c d
        PFCOUNT h i missing => 4
        EXPIRE i 1000
        PFMERGE i h missing => +OK
        PFCOUNT i => 4
        PFDEBUG TODENSE i => 1
        PFADD i e => 1
        PFCOUNT i => 5
        PERSIST i => 1
        PFSELFTEST => +OK
        ",
    );
}

#[test]
fn the_sparse_form_keeps_within_its_limit() {
    let server = Server::start(&["--hll-sparse-max-bytes", "100"]);
    let mut client = server.client();
    let lengths = (0..60).map(|element| {
        add(&mut client, "h", element..element + 1);
        client.run("STRLEN h").int()
    });
    let (sparse, dense): (Vec<_>, Vec<_>) = lengths.partition(|&length| length <= 100);
    assert!(sparse.last() > Some(&96));
    assert!(!dense.is_empty() && dense.iter().all(|&length| length == 12304));
}

#[test]
fn other_strings_and_damaged_sketches_are_refused_unchanged() {
    let server = Server::start(&[]);
    converse(
        &mut server.client(),
        "
        SET text HYLL
        PFADD text a => -WRONGTYPE Key is not a valid HyperLogLog string value.
        PFADD h a b c
        APPEND h hello => 32
        PFCOUNT h => -INVALIDOBJ Corrupted HLL object detected
        PFMERGE fresh h => -INVALIDOBJ Corrupted HLL object detected
        PFDEBUG TODENSE h => -INVALIDOBJ Corrupted HLL object detected
        EXISTS fresh => 0
        STRLEN h => 32
        SETRANGE h 3000000 x
        PFCOUNT h => -INVALIDOBJ Corrupted HLL object detected
        ",
    );
}

#[test]
fn sketches_survive_a_crash_byte_for_byte() {
    for source in Source::ALL {
        let mut server = source.start();
        let mut client = server.client();
        add(&mut client, "sparse", 0..100);
        add(&mut client, "dense", 0..5000);
        converse(&mut client, "PFMERGE both sparse dense\nPFCOUNT dense");
        assert!(client.run("PFCOUNT both sparse").int().abs_diff(5000) < 150);
        // A cached count is logged, but only a later write waits for that.
        client.ok("SET later 1");
        let before = client.run("MGET sparse dense both");
        source.crash(&mut server);
        assert!(server.client().run("MGET sparse dense both") == before, "{source:?}");
    }
}

#[test]
#[ignore = "needs the peers"]
fn the_bytes_and_counts_are_those_of_redis() {
    let observe = |server: Server| {
        let (mut client, mut seen) = (server.client(), Vec::new());
        // The second limit lets the sparse form fill up, so that runs are split and joined.
        for (limit, step) in [(3000, 200), (30000, 600)] {
            client.ok(&format!("CONFIG SET hll-sparse-max-bytes {limit}"));
            client.run("FLUSHALL");
            for round in 0..12 {
                let key = ["a", "b"][round as usize % 4 / 3];
                seen.push(add(&mut client, key, round * step..(round + 1) * step + 5));
                let reads = ["GET a", "PFCOUNT a", "PFCOUNT a b", "PFMERGE c a b", "MGET a b c"];
                seen.extend(client.run_all(reads));
            }
        }
        seen.push(client.run("PFDEBUG GETREG c"));
        seen
    };
    let (ours, theirs) =
        (observe(Server::start(&[])), observe(Server::start_peer(Peer::Redis82, &[])));
    assert_eq!(ours.iter().zip(&theirs).position(|(ours, theirs)| ours != theirs), None);
}
