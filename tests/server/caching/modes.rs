//! The options of CLIENT TRACKING.

use super::{NONE, invalidated, keys_of, tracker};
use crate::support::{Peer, Reply, Server, wait_until};

#[test]
fn a_key_is_invalidated_once_for_each_read_in_any_database() {
    let server = Server::start(&[]);
    let (mut client, mut writer) = (tracker(&server, ""), server.client());
    client.run_all(["MGET a missing", "SET written 1"]);
    assert_eq!(writer.info_int("tracking_total_items"), 2);
    writer.run_all(["SET written 2", "SELECT 3", "INCR a", "INCR a"]);
    assert_eq!(invalidated(&mut client), ["a"]);
    client.ok("CLIENT TRACKING OFF");
    writer.ok("SET missing 1");
    assert_eq!(invalidated(&mut client), NONE);
}

#[test]
fn opt_in_and_out_cover_the_next_command_or_transaction() {
    let server = Server::start(&[]);
    for (mode, answer, cached) in
        [("OPTIN", "YES", ["b", "d", "e"]), ("OPTOUT", "NO", ["a", "c", "f"])]
    {
        let (mut client, caching) = (tracker(&server, mode), format!("CLIENT CACHING {answer}"));
        client.run_all(["GET a", &caching, "CLIENT ID", "GET b", "GET c"]);
        client.run_all([&caching, "MULTI", "GET d", "GET e", "EXEC", "GET f"]);
        server.client().ok("MSET a 1 b 1 c 1 d 1 e 1 f 1");
        assert_eq!(invalidated(&mut client), cached);
    }
}

#[test]
fn a_broadcast_names_a_units_keys_by_prefix() {
    let server = Server::start(&[]);
    let (mut some, mut all) =
        (tracker(&server, "BCAST PREFIX a: PREFIX bb:"), tracker(&server, "BCAST"));
    let mut writer = server.client();
    writer.run_all(["MULTI", "INCR a:2", "INCR bb:1", "INCR a:1", "INCR a:2", "INCR a", "EXEC"]);
    assert_eq!(
        [some.read(), some.read()].each_ref().map(keys_of),
        [vec!["a:1", "a:2"], vec!["bb:1"]]
    );
    assert_eq!(keys_of(&all.read()), ["a", "a:1", "a:2", "bb:1"]);
    assert_eq!(writer.info_int("tracking_total_prefixes"), 3);
    some.run("RESET");
    drop(all);
    wait_until("both are forgotten", || writer.info_int("tracking_clients") == 0);
    assert_eq!(writer.info_int("tracking_total_prefixes"), 0);
}

#[test]
fn noloop_spares_only_a_clients_own_writes() {
    let server = Server::start(&[]);
    for options in ["NOLOOP", "NOLOOP BCAST"] {
        let (mut client, mut blocked) = (tracker(&server, options), server.client());
        blocked.send("BLMOVE source target LEFT LEFT 0");
        wait_until("it blocks", || server.client().info_int("blocked_clients") == 1);
        client.run_all(["EXISTS own source target", "INCR own", "RPUSH source x"]);
        assert_eq!(blocked.read(), "x");
        let keys = invalidated(&mut client);
        assert!(keys.contains(&"target".into()) && !keys.contains(&"own".into()), "{keys:?}");
    }
}

#[test]
fn a_redirect_reaches_a_subscriber_until_that_leaves() {
    let server = Server::start(&[]);
    let (mut listener, mut writer) = (server.client(), server.client());
    let id = listener.run("CLIENT ID").int();
    let mut client = tracker(&server, &format!("REDIRECT {id}"));
    client.run("MGET unheard a b");
    writer.ok("SET unheard 1");
    assert_eq!(listener.run("SUBSCRIBE __redis__:invalidate").items()[0], "subscribe");
    writer.ok("SET a 1");
    let message = listener.read();
    assert_eq!(message.items()[..2], ["message", "__redis__:invalidate"]);
    assert_eq!(keys_of(&message), ["a"]);
    listener.ok("QUIT");
    writer.ok("SET b 1");
    assert_eq!(
        client.read(),
        Reply::Push(vec![Reply::bulk("tracking-redir-broken"), Reply::Int(id)])
    );
    let line = client.run("CLIENT INFO").text();
    assert!(line.contains(" flags=tR ") && line.contains(&format!(" redir={id} ")), "{line}");
}

#[test]
fn resp2_without_a_redirect_is_sent_nothing() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.run_all(["CLIENT TRACKING ON", "GET a", "SET a 1", "FLUSHDB"]);
    assert_eq!(client.run("PING"), "PONG");
}

#[test]
#[ignore = "needs the peers"]
fn options_are_checked_and_shown_as_by_redis() {
    let steps = "TRACKING maybe, TRACKING on fast, TRACKING on redirect 999, TRACKING on redirect x, \
        TRACKING on prefix a, TRACKING on bcast optin, TRACKING on optin optout, CACHING yes, GETREDIR, \
        TRACKING on optin, CACHING no, CACHING x, CACHING yes, TRACKING on optout, TRACKING on bcast, GETREDIR, \
        TRACKING off, TRACKING on optout noloop, CACHING yes, CACHING no, TRACKING off, \
        TRACKING on bcast prefix ab prefix a, TRACKING on bcast prefix a prefix ab, TRACKING on bcast prefix ab prefix c, \
        TRACKING on bcast prefix abc, TRACKING on bcast prefix a, TRACKING on, TRACKING on bcast, TRACKING on bcast prefix z";
    let servers = [Server::start(&[]), Server::start_peer(Peer::Redis82, &[])];
    let mut clients = servers.each_ref().map(|server| server.client().resp3());
    for step in steps.split(", ") {
        let lines = [format!("CLIENT {step}"), "CLIENT TRACKINGINFO".into()];
        let [ours, theirs] = clients.each_mut().map(|client| client.run_all(&lines));
        assert_eq!(ours, theirs, "{step}");
    }
}
