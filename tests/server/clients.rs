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

#[test]
fn filters_choose_the_clients_to_list_and_kill() {
    let server = Server::start(&[]);
    let [mut admin, mut first, mut second] = [(); 3].map(|()| server.client());
    admin.ok("CLIENT SETNAME admin");
    first.run_all([
        "CLIENT SETNAME first",
        "SELECT 2",
        "CLIENT NO-TOUCH ON",
        "CLIENT CAPA redirect",
    ]);
    let id = second.run_all(["CLIENT SETNAME second", "CLIENT SETINFO lib-name lib", "CLIENT ID"])
        [2]
    .int();
    let mut names = |filters: &str| {
        let list = admin.run(&format!("CLIENT LIST {filters}")).text();
        let names = list.split(' ').filter_map(|field| field.strip_prefix("name="));
        let mut names: Vec<_> = names.map(String::from).collect();
        names.sort();
        names.join(" ")
    };
    for filters in
        ["NAME first", "DB 2", "FLAGS T", "CAPA r", "NOT-DB 0", "SKIPME yes NOT-LIB-NAME lib"]
    {
        assert_eq!(names(filters), "first", "{filters}");
    }
    assert_eq!(names(&format!("ID 999 {id} IP 127.0.0.1")), "second");
    assert_eq!(names(&format!("NOT-ID {id} TYPE normal USER default")), "admin first");
    assert_eq!(names("MAXAGE 100000"), "");
    wait_until("the others are idle", || names("IDLE 1") == "first second");
    for filters in
        ["FLAGS Z", "DB 16", "NOT-IDLE 1", "MAXAGE 0", "ID 0", "USER nobody", "DB 0 NAME"]
    {
        assert!(admin.run(&format!("CLIENT KILL {filters}")).is_error(), "{filters}");
    }
    assert_eq!(admin.run("CLIENT KILL MAXAGE 1"), 2);
    assert!(first.is_closed() && second.is_closed());
}

#[test]
fn no_touch_leaves_idle_times_to_touch() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.run_all(["SET key v", "CLIENT NO-TOUCH ON"]);
    let payload = client.run("DUMP key");
    client.call(&[b"RESTORE", b"old".as_slice(), b"0", payload.bytes(), b"IDLETIME", b"5000"]);
    assert!(client.run_all(["GET old", "OBJECT IDLETIME old"])[1].int() >= 5000);
    assert!(client.run_all(["TOUCH old", "OBJECT IDLETIME old"])[1].int() < 5000);
}

#[test]
fn a_blocked_command_is_checked_again_when_it_resumes() {
    let server = Server::start(&[]);
    let (mut admin, mut worker) = (server.client(), server.client());
    admin.ok("ACL SETUSER worker on nopass +@all ~jobs");
    worker.ok("AUTH worker any");
    worker.send("BLPOP jobs 0");
    wait_until("it blocks", || admin.info_int("blocked_clients") == 1);
    admin.ok("ACL SETUSER worker resetkeys");
    assert_eq!(admin.run_all(["RPUSH jobs one", "LLEN jobs"]), [1, 1]);
    assert_eq!(worker.read().error(), "NOPERM No permissions to access a key");
    assert!(worker.run_all(["GET other", "LLEN jobs"]).iter().all(Reply::is_error));
    let log = admin.run("ACL LOG");
    let summary =
        |entry: &Reply| ["object", "count", "entry-id"].map(|name| entry.field(name).text());
    assert_eq!(
        Vec::from_iter(log.items().iter().map(summary)),
        [["jobs", "2", "0"], ["other", "1", "1"]]
    );
    assert_eq!(admin.info_int("acl_access_denied_key"), 3);
    assert!(log.items()[1].field("client-info").text().contains(" cmd=get user=worker "));
}

#[test]
fn waiters_on_several_keys_are_served_by_a_transaction_and_by_an_expiry() {
    let server = Server::start(&[]);
    let [mut admin, mut popper, mut reader] = [(); 3].map(|()| server.client());
    admin.run_all([
        "DEBUG SET-ACTIVE-EXPIRE 0",
        "XGROUP CREATE s1 g $ MKSTREAM",
        "XGROUP CREATE s2 g $ MKSTREAM",
    ]);
    popper.send("BRPOP a b c d 0");
    reader.send("XREADGROUP GROUP g c BLOCK 0 STREAMS s1 s2 > >");
    wait_until("they block", || admin.info_int("total_blocking_keys") == 6);
    admin.run_all(["MULTI", "GET unrelated", "RPUSH c x", "EXEC", "PEXPIRE s2 20"]);
    assert_eq!(popper.read().texts(), ["c", "x"]);
    wait_until("a read expires it", || admin.run("EXISTS s2") == 0);
    assert!(reader.read().is_error());
}
