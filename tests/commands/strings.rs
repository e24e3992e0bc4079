//! Valkey's conditional writes, and the log that they leave for Redis.

use crate::conversation::{Source, converse};
use crate::support::contents::Contents;
use crate::support::{Peer, Server};

fn write_conditionally(server: &Server) {
    let mut client = server.client();
    converse(
        &mut client,
        "
        SET a 1 IFEQ 1 => nil
        SET a 1 PXAT 4102444800000
        SET a 2 IFEQ 0 GET => 1
        SET a 2 IFEQ 1 KEEPTTL => +OK
        PEXPIRETIME a => 4102444800000
        MSETEX 2 a 3 b 3 NX => 0
        MSETEX 2 a 3 b 3 XX => 0
        MSETEX 2 a 3 b 3 KEEPTTL => 1
        MSETEX 3 c 1 d 1 e 1 NX EXAT 4102444801 => 1
        MSETEX 1 c 2 => 1
        SET d 2 IFEQ 1 => +OK
        MSETEX 2 a 1 => -ERR syntax error
        DELIFEQ b 4 => 0
        DELIFEQ b 3 => 1
        HSETEX h XX FIELDS 1 f 1 => 0
        HSETEX h NX FIELDS 1 f 2 => 1
        HSETEX h NX FIELDS 1 g 3 => 0
        DELIFEQ h 1 => -WRONGTYPE Operation against a key holding the wrong kind of value
        RESTORE-ASKING copy 0 nonsense => -ERR DUMP payload version or checksum are wrong
        MGET a b c d e => [3, nil, 2, 2, 1]
        ",
    );
    let [long, nearly] = [b'x', b'y'].map(|last| [&vec![b'x'; 3 << 20][..], &[last]].concat());
    assert_eq!(client.call(&[b"SET", &b"long"[..], &long]), "OK");
    assert_eq!(client.call(&[b"DELIFEQ", &b"long"[..], &nearly]), 0);
    assert_eq!(client.call(&[b"SET", &b"long"[..], &nearly, b"IFEQ", &long]), "OK");
}

#[test]
fn conditional_writes_survive_a_crash() {
    let mut server = Source::Log.start();
    write_conditionally(&server);
    let contents = Contents::of(&server);
    Source::Log.crash(&mut server);
    contents.assert_held_by(&server, "after a crash");
}

#[test]
#[ignore = "needs the peers"]
fn redis_7_0_replays_the_log_of_conditional_writes() {
    let mut ours = Source::Log.start();
    write_conditionally(&ours);
    let contents = Contents::of(&ours);
    ours.terminate();
    let aof = ["--appendonly", "yes"];
    let redis = Server::builder().peer(Peer::Redis70).dir(ours.dir()).args(&aof).start();
    contents.assert_held_by(&redis, "in Redis");
}
