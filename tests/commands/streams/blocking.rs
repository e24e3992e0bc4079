use crate::conversation::{Source, converse, show};
use crate::support::{Client, Server, wait_until};

/// A client that is blocked in `command`, behind those that already are.
fn blocked(server: &Server, command: &str) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    let before = observer.info_int("blocked_clients");
    client.send(command);
    wait_until("the client blocks", || observer.info_int("blocked_clients") > before);
    client
}

#[test]
fn one_entry_wakes_every_reader_that_it_is_new_to() {
    let server = Server::start(&["--threads", "3"]);
    let mut writer = server.client();
    converse(&mut writer, "XADD s 1 n 1\nXREAD BLOCK 1 STREAMS s $ => nil-array");
    let mut later = blocked(&server, "XREAD BLOCK 0 STREAMS s 2");
    let readers = [(); 3].map(|()| blocked(&server, "XREAD BLOCK 0 STREAMS other s $ $"));
    converse(&mut writer, "XADD s 2 n 2");
    for mut reader in readers {
        assert_eq!(show(&reader.read()), "[[s, [[2-0, [n, 2]]]]]");
    }
    converse(&mut writer, "DEL s\nSET s text\nDEL s\nXADD s 3 n 3");
    assert_eq!(show(&later.read()), "[[s, [[3-0, [n, 3]]]]]");
}

#[test]
fn a_group_serves_its_waiting_consumers_in_turn() {
    let server = Server::start(&["--threads", "3"]);
    let mut writer = server.client();
    writer.ok("XGROUP CREATE s g $ MKSTREAM");
    let wait = |name| blocked(&server, &format!("XREADGROUP GROUP g {name} BLOCK 0 STREAMS s >"));
    for (ms, mut consumer) in (1..).zip(["ann", "bob", "cy"].map(wait)) {
        writer.run(&format!("XADD s {ms} n {ms}"));
        assert_eq!(show(&consumer.read()), format!("[[s, [[{ms}-0, [n, {ms}]]]]]"));
    }
    converse(&mut writer, "XPENDING s g => [3, 1-0, 3-0, [[ann, 1], [bob, 1], [cy, 1]]]");
}

#[test]
fn a_waiting_consumer_learns_that_its_stream_or_group_is_gone() {
    let server = Server::start(&[]);
    let gone = "NOGROUP No such key 's' or consumer group 'g' in XREADGROUP with GROUP option";
    for (command, error) in [
        ("DEL s", gone),
        ("SET s text", "WRONGTYPE Operation against a key holding the wrong kind of value"),
        ("RENAME s t", gone),
        ("PEXPIRE s 1", gone),
        ("FLUSHALL", gone),
        ("SWAPDB 0 1", gone),
        ("XGROUP DESTROY s g", gone),
    ] {
        converse(&mut server.client(), "FLUSHALL\nXGROUP CREATE s g $ MKSTREAM");
        let mut consumer = blocked(&server, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
        converse(&mut server.client(), command);
        assert_eq!(consumer.read().error(), error, "{command}");
    }
}

#[test]
fn a_plus_reads_the_last_entry_or_waits_for_one() {
    let server = Server::start(&[]);
    let mut reader = blocked(&server, "XREAD BLOCK 0 STREAMS s +");
    converse(&mut server.client(), "MULTI\nXADD s 1 n 1\nXADD s 2 n 2\nEXEC");
    assert_eq!(show(&reader.read()), "[[s, [[2-0, [n, 2]]]]]");
    converse(&mut reader, "XDEL s 2\nXREAD BLOCK 0 STREAMS s + => [[s, [[1-0, [n, 1]]]]]");
}

#[test]
fn a_consumer_that_only_waits_is_logged() {
    let mut server = Source::Log.start();
    server.client().ok("XGROUP CREATE s g $ MKSTREAM");
    converse(&mut server.client(), "XREADGROUP GROUP g c BLOCK 1 STREAMS s > => nil-array");
    Source::Log.crash(&mut server);
    converse(&mut server.client(), "XGROUP CREATECONSUMER s g c => 0");
}
