//! Commands that have run when the log stops taking writes.

use super::*;

#[track_caller]
fn assert_unknown(reply: &crate::support::Reply) {
    assert!(reply.error().starts_with("IOERR outcome unknown"), "{reply:?}");
}

#[test]
fn a_write_that_cannot_be_stored_is_told_that_its_outcome_is_unknown() {
    let servers = POLICIES.map(Server::start);
    let mut clients = servers.each_ref().map(|server| {
        let mut client = server.client();
        client.ok("SET a 1");
        server.limit_file_size(Some(1));
        client.send_raw(&resp(&["SET b 2", "GET a", "ECHO in-step"]));
        client
    });
    for (mut server, client) in servers.into_iter().zip(&mut clients) {
        assert_unknown(&client.read());
        assert_eq!([client.read(), client.read()], ["1", "in-step"]);
        assert!(client.run("SET c 3").error().starts_with("MISCONF"));
        assert_eq!(client.run("GET a"), "1");
        server.limit_file_size(None);
        wait_until("writes resume", || client.run("SET d 4") == "OK");
        server.restart();
        assert_eq!(keys(&server), "a b d");
    }
}

#[test]
fn under_always_whatever_has_seen_that_write_is_answered_too() {
    let server = Server::start(ALWAYS);
    let [mut writer, mut popper, mut reader, mut listener] = [(); 4].map(|()| server.client());
    reader.ok("SET settled 1");
    listener.run("SUBSCRIBE news");
    popper.send("BLPOP list 0");
    wait_until("it blocks", || reader.info("blocked_clients") == "1");
    server.limit_file_size(Some(1));
    let transaction = [
        "MULTI",
        "SET b 2",
        "RPUSH list x",
        "PUBLISH news b",
        "CONFIG SET tls-auth-clients no",
        "EXEC",
    ];
    let replies = writer.run_all(transaction);
    assert_eq!(replies[..5], ["OK", "QUEUED", "QUEUED", "QUEUED", "QUEUED"]);
    assert_unknown(&replies[5]);
    assert_eq!(writer.run("ECHO in-step"), "in-step");
    assert_unknown(&popper.read());
    reader.run_all(["DBSIZE", "SCAN 0", "GET b"]).iter().for_each(assert_unknown);
    assert_eq!(reader.run("GET settled"), "1");

    assert!(listener.read_within(std::time::Duration::from_millis(10)).is_none());
    server.limit_file_size(None);
    assert_eq!(listener.read().texts(), ["message", "news", "b"]);
    assert_eq!(reader.run("GET b"), "2");
}

#[test]
fn a_shutdown_does_not_wait_for_writes_that_nobody_was_told_of() {
    for policy in POLICIES {
        let mut server = Server::start(policy);
        let (mut writer, mut other) = (server.client(), server.client());
        writer.ok("SET a 1");
        server.limit_file_size(Some(100_000));
        writer.send(&format!("SET b {}", "x".repeat(200_000)));
        wait_until("the failure shows", || other.info("aof_last_write_status") == "err");
        assert!(server.terminate().success());
        server.restart();
        assert_eq!(keys(&server), "a");
    }
}

#[test]
fn a_first_base_that_cannot_be_written_shows_with_its_cause() {
    let server =
        Server::start(&["--save", "", "--appendfsync", "always", "--rdbcompression", "no"]);
    let mut client = server.client();
    client.ok("DEBUG POPULATE 10 key 50000");
    server.limit_file_size(Some(100_000));
    client.ok("CONFIG SET appendonly yes");
    wait_until("the failure shows", || client.info("aof_last_write_status") == "err");
    assert!(client.run("SET a 1").error().ends_with("could not be written (File too large)"));
    let info = client.run("INFO persistence").text();
    assert!(info.contains("aof_rewrite_in_progress:1") || info.contains("aof_rewrite_scheduled:1"));
    server.limit_file_size(None);
    wait_until("writes are taken", || client.run("SET a 1") == "OK");
}
