use std::time::Duration;

use crate::support::{Reply, Server, wait_until};

#[test]
fn clients_on_other_workers_are_listed_unblocked_and_killed() {
    let server = Server::start(&["--threads", "2"]);
    let (mut admin, mut other) = (server.client(), server.client());
    let id = other.run_all(["CLIENT SETNAME other", "SELECT 3", "CLIENT ID"])[2].int();
    other.send("BLPOP list 0");
    wait_until("it blocks", || admin.info_int("blocked_clients") == 1);
    let line = admin.run(&format!("CLIENT LIST ID {id}")).text();
    assert!(
        ["name=other ", "flags=b ", "db=3 ", "cmd=blpop "].iter().all(|field| line.contains(field)),
        "{line}"
    );
    assert_eq!(admin.run(&format!("CLIENT UNBLOCK {id}")), 1);
    assert_eq!(other.read(), Reply::NilArray);
    assert_eq!(admin.run(&format!("CLIENT KILL ID {id}")), 1);
    assert!(other.is_closed());
}

#[test]
fn a_write_pause_holds_writes_and_not_reads() {
    let server = Server::start(&[]);
    let (mut admin, mut writer) = (server.client(), server.client());
    admin.ok("CLIENT PAUSE 600000 WRITE");
    writer.send("SET k v");
    wait_until("it is held", || admin.info_int("blocked_clients") == 1);
    assert!(admin.run("GET k").is_nil());
    admin.ok("CLIENT UNPAUSE");
    assert_eq!(writer.read(), "OK");
}

#[test]
fn replies_can_be_skipped_and_turned_off() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.send_raw(b"CLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\nCLIENT REPLY OFF\r\nINCR n\r\nCLIENT REPLY ON\r\nINCR n\r\n");
    assert_eq!(
        [client.read(), client.read(), client.read()],
        [Reply::Int(2), Reply::Status("OK".into()), Reply::Int(4)]
    );
}

#[test]
fn maxclients_refuses_the_next_connection() {
    let server = Server::start(&[]);
    let mut first = server.client();
    first.ok("CONFIG SET maxclients 1");
    assert_eq!(server.client().read().error(), "ERR max number of clients reached");
    assert_eq!(first.info_int("rejected_connections"), 1);
}

#[test]
fn the_timeout_closes_idle_clients_but_not_waiting_ones() {
    let server = Server::start(&["--timeout", "1"]);
    let [mut blocked, mut subscriber, mut idle] = [(); 3].map(|()| server.client());
    blocked.send("BLPOP list 0");
    subscriber.run("SUBSCRIBE c");
    idle.run("PING");
    assert!(idle.is_closed());
    assert_eq!(server.client().run_all(["PUBLISH c m", "RPUSH list a"]), [1, 1]);
    assert!(
        blocked
            .read_within(Duration::from_secs(30))
            .is_some_and(|reply| reply.texts() == ["list", "a"])
    );
}

#[test]
fn a_client_that_is_unblocked_or_killed_takes_no_element() {
    let server = Server::start(&["--threads", "2"]);
    let mut admin = server.client();
    for command in ["CLIENT UNBLOCK", "CLIENT KILL ID"].repeat(5) {
        let mut other = server.client();
        let id = other.run("CLIENT ID").int();
        other.send("BLPOP list 0");
        wait_until("it blocks", || {
            admin.run(&format!("CLIENT LIST ID {id}")).text().contains("flags=b")
        });
        assert_eq!(
            admin.run_all([&format!("{command} {id}"), "RPUSH list v", "DEL list"]),
            [1, 1, 1]
        );
    }
}

#[test]
fn a_skipped_reply_stays_skipped_when_it_comes_late() {
    let server = Server::start(&[]);
    let mut client = server.client();
    for late in ["BLPOP list 0.01", "WAIT 1 10", "SAVE"] {
        client.send_raw(format!("CLIENT REPLY SKIP\r\n{late}\r\n").as_bytes());
        assert_eq!(client.run("ECHO next"), "next", "{late}");
    }
}
