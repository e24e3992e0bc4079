//! Bit commands on strings.

use crate::conversation::{Source, converse};
use crate::support::{Peer, Server};

#[test]
fn single_bits_and_ranges() {
    let server = Server::start(&[]);
    converse(
        &mut server.client(),
        r"
        SETBIT b 9 1 => 0
        SETBIT b 9 1 => 1
        GET b => \x00@
        GETBIT b 9 => 1
        GETBIT b 4294967295 => 0
        GETBIT b 4294967296 => -ERR bit offset is not an integer or out of range
        SETBIT b 1 2 => -ERR bit is not an integer or out of range
        SET n 1 EX 1000
        SETBIT n 6 1 => 0
        GET n => 3
        PERSIST n => 1
        SET s foobar
        BITCOUNT s => 26
        BITCOUNT s 1 1 => 6
        BITCOUNT s 5 30 BIT => 17
        BITCOUNT s -100 -200 => 0
        BITCOUNT s 1 => 22
        BITPOS s 1 2 => 17
        BITPOS s 0 -9223372036854775808 9223372036854775807 BIT => 0
        BITPOS missing 0 => 0
        BITPOS missing 1 => -1
        BITFIELD ones SET i16 0 -1
        BITPOS ones 0 => 16
        BITPOS ones 0 0 -1 => -1
        BITPOS ones 2 => -ERR The bit argument must be 1 or 0.
        ",
    );
}

#[test]
fn bitop_pads_with_zeros_and_deletes_an_empty_result() {
    let server = Server::start(&[]);
    converse(
        &mut server.client(),
        r"
        MSET a abc b A
        SET d old EX 1000
        BITOP AND d a b => 3
        GET d => A\x00\x00
        TTL d => -1
        BITOP XOR a a b missing => 3
        GET a =>  bc
        BITOP NOT d b => 1
        GET d => \xbe
        BITOP NOT d a b => -ERR BITOP NOT must be called with a single source key.
        BITOP OR d missing => 0
        EXISTS d => 0
        ",
    );
}

#[test]
fn bitfields_wrap_saturate_or_fail() {
    let server = Server::start(&[]);
    converse(
        &mut server.client(),
        "
        BITFIELD f GET u8 0 => [0]
        EXISTS f => 0
        BITFIELD f SET u8 #1 255 INCRBY u8 #1 10 GET i4 12 => [0, 9, -7]
        BITFIELD f OVERFLOW SAT INCRBY i8 8 -1000 SET u8 8 -1 GET u8 8 => [-128, 128, 255]
        BITFIELD f OVERFLOW FAIL INCRBY u8 8 1 INCRBY u8 8 -1 => [nil, 254]
        BITFIELD g SET i64 3 9223372036854775807 INCRBY i64 3 1 => [0, -9223372036854775808]
        BITFIELD g SET u8 0 1 GET u8 x => -ERR bit offset is not an integer or out of range
        BITFIELD_RO g GET u3 0 => [0]
        BITFIELD_RO g SET u3 0 1 => -ERR BITFIELD_RO only supports the GET subcommand
        ",
    );
}

#[test]
fn long_bitmaps_survive_a_crash() {
    for source in Source::ALL {
        let mut server = source.start();
        converse(
            &mut server.client(),
            "
            SETBIT long 8000000 1
            BITFIELD long SET u16 524280 65535
            BITOP NOT inverse long
            BITFIELD grown OVERFLOW FAIL SET u2 80 9 => [nil]
            ",
        );
        source.crash(&mut server);
        converse(
            &mut server.client(),
            "
            BITCOUNT long => 17
            BITPOS long 1 => 524280
            BITPOS inverse 0 524296 -1 BIT => 8000000
            BITFIELD_RO long GET u18 524279 => [131070]
            STRLEN grown => 11
            ",
        );
    }
}

#[test]
#[ignore = "needs the peers"]
fn the_operators_of_redis_8_replay_here_and_then_in_redis_7() {
    let aof = ["--appendonly", "yes"];
    let mut newer = Server::start_peer(Peer::Redis82, &aof);
    let fill = |server: &Server, prefix| {
        converse(&mut server.client(), "MSET a hello b wo c rld!!!");
        for operator in ["DIFF", "DIFF1", "ANDOR", "ONE"] {
            assert_eq!(
                server.client().run(&format!("BITOP {operator} {prefix}{operator} a b c")),
                6
            );
        }
    };
    let read = |server: &Server, prefix| {
        let keys = format!("MGET {prefix}DIFF {prefix}DIFF1 {prefix}ANDOR {prefix}ONE");
        server.client().run(&keys)
    };
    fill(&newer, "theirs");
    let expected = read(&newer, "theirs");
    newer.terminate();
    assert_eq!(read(&Server::builder().dir(newer.dir()).args(&aof).start(), "theirs"), expected);

    let mut ours = Server::start(&aof);
    fill(&ours, "ours");
    ours.terminate();
    let older = Server::builder().peer(Peer::Redis70).dir(ours.dir()).args(&aof).start();
    assert_eq!(read(&older, "ours"), expected);
}
