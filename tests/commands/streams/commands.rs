use crate::conversation::{converse, show};
use crate::support::Server;

#[test]
fn ids_only_go_up() {
    let server = Server::start(&[]);
    converse(
        &mut server.client(),
        "
        XADD s NOMKSTREAM * a 1 => nil
        XADD s 0-0 a 1 => -ERR The ID specified in XADD must be greater than 0-0
        XADD s 1-x a 1 => -ERR Invalid stream ID specified as stream command argument
        XADD s 1 a 1 b => -ERR wrong number of arguments for 'xadd' command
        EXISTS s => 0
        XADD s 0-* a 1 => 0-1
        XADD s 5 a 1 => 5-0
        XADD s 5-* a 1 => 5-1
        XADD s 4-* a 1 => -ERR The ID specified in XADD is equal or smaller than the target stream top item
        XSETID s 5-0 => -ERR The ID specified in XSETID is smaller than the target stream top item
        XSETID s 18446744073709551615-18446744073709551614 => +OK
        XADD s * a 1 => 18446744073709551615-18446744073709551615
        XADD s * a 1 => -ERR The stream has exhausted the last possible ID, unable to add more items
        ",
    );
}

#[test]
fn ranges_deletion_and_trimming() {
    let server = Server::start(&["--stream-node-max-entries", "10"]);
    let mut client = server.client();
    client.run_all((1..=55).map(|ms| format!("XADD s {ms} n {ms}")));
    converse(
        &mut client,
        "
        XRANGE s (9 + COUNT 2 => [[10-0, [n, 10]], [11-0, [n, 11]]]
        XREVRANGE s (12-0 10 => [[11-0, [n, 11]], [10-0, [n, 10]]]
        XRANGE s - + COUNT 0 => nil-array
        XRANGE s - (0-0 => -ERR invalid end ID for the interval
        XDEL s 2 2 99 => 1
        XTRIM s MAXLEN ~ 46 => 0
        XTRIM s MAXLEN ~ 0 LIMIT 20 => 19
        XTRIM s MINID ~ 35 => 10
        XTRIM s MINID 35 => 4
        XTRIM s MAXLEN 1 LIMIT 5 => -ERR syntax error, LIMIT cannot be used without the special ~ option
        XADD s MAXLEN 2 56 x y
        XREAD STREAMS s missing 0 0 => [[s, [[55-0, [n, 55]], [56-0, [x, y]]]]]
        XREAD STREAMS s $ => nil-array
        XTRIM s MAXLEN 0 => 2
        TYPE s => +stream
        ",
    );
}

#[test]
fn groups_deliver_acknowledge_and_claim() {
    let server = Server::start(&[]);
    let mut client = server.client().resp3();
    client.run_all((1..=4).map(|ms| format!("XADD s {ms} n {ms}")));
    converse(
        &mut client,
        "
        XGROUP CREATE s g 0 => +OK
        XGROUP CREATE s g 0 => -BUSYGROUP Consumer Group name already exists
        XREADGROUP GROUP g ann COUNT 2 STREAMS s > => map[(s, [[1-0, [n, 1]], [2-0, [n, 2]]])]
        XREADGROUP GROUP g bob COUNT 1 STREAMS s > => map[(s, [[3-0, [n, 3]]])]
        XPENDING s g => [3, 1-0, 3-0, [[ann, 2], [bob, 1]]]
        XINFO GROUPS s => [map[(name, g), (consumers, 2), (pending, 3), (last-delivered-id, 3-0), (entries-read, 3), (lag, 1)]]
        XDEL s 1
        XREADGROUP GROUP g ann STREAMS s 0 => map[(s, [[1-0, nil], [2-0, [n, 2]]])]
        XCLAIM s g bob 3600000 2 => []
        XAUTOCLAIM s g bob 0 - COUNT 2 JUSTID => [3-0, [2-0], [1-0]]
        XCLAIM s g cy 0 4 FORCE IDLE 3600000 RETRYCOUNT 7 => [[4-0, [n, 4]]]
        XACK s g 3 3 99 => 1
        XGROUP DELCONSUMER s g bob => 1
        XPENDING s nothing => -NOGROUP No such key 's' or consumer group 'nothing'
        ",
    );
    let pending = client.run("XPENDING s g IDLE 3000000 - + 10");
    let [id, consumer, idle_ms, count] = pending.items()[0].items() else { panic!("{pending:?}") };
    assert!(*id == "4-0" && *consumer == "cy" && idle_ms.int() >= 3_600_000 && *count == 7);
}

#[test]
fn changes_raise_keyspace_events() {
    let server = Server::start(&["--notify-keyspace-events", "Kt"]);
    let mut listener = server.client();
    listener.run("SUBSCRIBE __keyspace@0__:s");
    converse(
        &mut server.client(),
        "
        XGROUP CREATE s g $ MKSTREAM
        XADD s 1 a 1
        XADD s MAXLEN 1 2 a 1
        XREADGROUP GROUP g c STREAMS s >
        XACK s g 2
        XGROUP SETID s g 0
        XGROUP DELCONSUMER s g c
        XGROUP DESTROY s g
        XDEL s 2
        XSETID s 9
        ",
    );
    let events = "xgroup-create xadd xadd xtrim xgroup-createconsumer xgroup-setid \
                  xgroup-delconsumer xgroup-destroy xdel xsetid";
    for event in events.split(' ') {
        assert_eq!(show(&listener.read()), format!("[message, __keyspace@0__:s, {event}]"));
    }
}

#[test]
fn lag_leaves_out_what_was_trimmed_before_the_group_read_it() {
    converse(
        &mut Server::start(&[]).client(),
        "
        XGROUP CREATE s g 0 MKSTREAM
        XADD s 1 n 1
        XADD s 2 n 2
        XADD s 3 n 3
        XADD s 4 n 4
        XREADGROUP GROUP g c COUNT 1 NOACK STREAMS s >
        XTRIM s MAXLEN 1 => 3
        XINFO GROUPS s => [[name, g, consumers, 1, pending, 0, last-delivered-id, 1-0, entries-read, 1, lag, 1]]
        XREADGROUP GROUP g c NOACK STREAMS s > => [[s, [[4-0, [n, 4]]]]]
        XINFO GROUPS s => [[name, g, consumers, 1, pending, 0, last-delivered-id, 4-0, entries-read, 4, lag, 0]]
        ",
    );
}

#[test]
fn a_consumer_is_active_only_once_it_has_been_given_something() {
    let server = Server::start(&[]);
    let mut client = server.client();
    let mut inactive_ms_after = |script| {
        converse(&mut client, script);
        client.run("XINFO CONSUMERS s g").items()[0].items()[7].int()
    };
    assert_eq!(
        inactive_ms_after("XGROUP CREATE s g 0 MKSTREAM\nXREADGROUP GROUP g c STREAMS s >"),
        -1
    );
    assert!(inactive_ms_after("XADD s 1 n 1\nXREADGROUP GROUP g c STREAMS s >") >= 0);
}
