use crate::support::{Reply, Server, wait_until};

#[test]
fn messages_reach_subscribers_on_other_workers_in_order() {
    let server = Server::start(&["--threads", "4"]);
    let [mut channel, mut pattern, mut shard, mut publisher] = [(); 4].map(|()| server.client());
    channel.run("SUBSCRIBE news");
    pattern.run("PSUBSCRIBE n*");
    shard.run("SSUBSCRIBE news");
    assert!(
        publisher
            .run_all((0..200).map(|n| format!("PUBLISH news {n}")))
            .iter()
            .all(|count| *count == 2)
    );
    assert_eq!(publisher.run("SPUBLISH news apart"), 1);
    for n in (0..200).map(|n| n.to_string()) {
        assert_eq!(channel.read().texts(), ["message", "news", &n]);
        assert_eq!(pattern.read().texts(), ["pmessage", "n*", "news", &n]);
    }
    assert_eq!(shard.read().texts(), ["smessage", "news", "apart"]);
    assert!(channel.run("GET k").error().starts_with("ERR Can't execute 'get'"));
    drop(channel);
    wait_until("its subscription ends", || publisher.run("PUBSUB CHANNELS").items().is_empty());
}

#[test]
fn no_message_follows_the_reply_to_unsubscribe() {
    let server = Server::start(&["--threads", "2"]);
    let (mut subscriber, mut publisher) = (server.client(), server.client());
    let publishing = std::thread::spawn(move || {
        (0..300).for_each(|_| drop(publisher.run_all(["PUBLISH c m"; 20])))
    });
    while !publishing.is_finished() {
        subscriber.run("SUBSCRIBE c");
        subscriber.send("UNSUBSCRIBE");
        while subscriber.read().items()[0] != "unsubscribe" {}
        assert_eq!(subscriber.run("PING"), "PONG");
    }
    publishing.join().unwrap();
}

#[test]
fn keyspace_events_are_pushed_in_resp3() {
    let server = Server::start(&["--notify-keyspace-events", "EA"]);
    let mut subscriber = server.client().resp3();
    subscriber.send("PSUBSCRIBE __keyevent@0__:*");
    subscriber.push();
    server.client().run_all(["RPUSH l a", "LPOP l", "SET s v PX 1"]);
    for (event, key) in [
        ("rpush", "l"),
        ("lpop", "l"),
        ("del", "l"),
        ("set", "s"),
        ("expire", "s"),
        ("expired", "s"),
    ] {
        let push = subscriber.push();
        assert!(matches!(push, Reply::Push(_)));
        assert_eq!(push.texts()[2..], [format!("__keyevent@0__:{event}"), key.into()]);
    }
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped_at_its_limit() {
    let server = Server::start(&["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let (mut subscriber, mut publisher) = (server.client(), server.client());
    subscriber.run("SUBSCRIBE c");
    let line = format!("PUBLISH c {}", "m".repeat(500_000));
    wait_until("it is dropped", || publisher.run(&line) == 0);
    assert_eq!(publisher.info_int("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn a_transaction_keeps_its_messages_and_events_in_order() {
    let server = Server::start(&["--notify-keyspace-events", "E$"]);
    let mut subscriber = server.client();
    subscriber.run("PSUBSCRIBE *");
    server.client().run_all([
        "MULTI",
        "PUBLISH c first",
        "SET second v",
        "PUBLISH c third",
        "EXEC",
    ]);
    assert_eq!([(); 3].map(|()| subscriber.read().items()[3].text()), ["first", "second", "third"]);
}

#[test]
fn no_event_tells_of_a_write_that_is_not_durable() {
    let server = Server::start(&[
        "--appendonly",
        "yes",
        "--appendfsync",
        "always",
        "--notify-keyspace-events",
        "Ex",
    ]);
    let [mut subscriber, mut writer, mut observer] = [(); 3].map(|()| server.client());
    subscriber.run("SUBSCRIBE __keyevent@0__:expired");
    writer.ok("SET k v");
    server.limit_file_size(Some(64 << 10));
    writer.send_raw(
        format!("MULTI\r\nPEXPIRE k 20\r\nSET a {0}\r\nSET b {0}\r\nEXEC\r\n", "v".repeat(60_000))
            .as_bytes(),
    );
    wait_until("the key expires", || observer.info_int("expired_keys") == 1);
    assert!(subscriber.read_within(std::time::Duration::from_millis(200)).is_none());
    server.limit_file_size(None);
    assert_eq!(subscriber.read().items()[2], "k");
}
