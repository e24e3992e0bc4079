//! What invalidates a key, and when its readers hear of it.

use std::time::Duration;

use super::{NONE, exchange, invalidated, keys_of, tracker};
use crate::replication::attach;
use crate::support::{Reply, Server, wait_until};

#[test]
fn expiry_and_eviction_invalidate() {
    let server = Server::start(&["--maxmemory-policy", "allkeys-random"]);
    let (mut client, mut writer) = (tracker(&server, "NOLOOP"), server.client());
    client.run_all(["MULTI", "SET key v PX 1", "GET key", "EXEC"]);
    assert_eq!(keys_of(&client.read()), ["key"]);
    client.run_all([
        "MULTI",
        "HSET hash a 1 b 2",
        "HPEXPIRE hash 1 FIELDS 1 a",
        "HLEN hash",
        "EXEC",
    ]);
    assert_eq!(keys_of(&client.read()), ["hash"]);
    let mut listener = tracker(&server, "BCAST");
    writer.ok("CONFIG SET maxmemory 1");
    assert_eq!(keys_of(&listener.read()), ["hash"]);
}

#[test]
fn a_change_of_a_whole_database_invalidates_everything() {
    let server = Server::start(&[]);
    let (mut client, mut writer) = (tracker(&server, ""), server.client());
    for change in ["FLUSHDB", "FLUSHALL", "SWAPDB 0 1", "DEBUG RELOAD"] {
        client.run("GET a");
        writer.ok(change);
        assert_eq!(invalidated(&mut client), ["*"], "{change}");
        assert_eq!(writer.info_int("tracking_total_keys"), 0);
    }
}

#[test]
fn a_replica_invalidates_for_its_primary() {
    let (primary, replica) = (Server::start(&[]), Server::start(&[]));
    let mut client = tracker(&replica, "");
    attach(&replica, &primary);
    assert_eq!(keys_of(&client.read()), ["*"]);
    client.run("GET a");
    primary.client().ok("SET a 1");
    assert_eq!(keys_of(&client.read()), ["a"]);
}

#[test]
fn a_script_tracks_what_it_reads_and_a_blocked_read_what_it_gets() {
    let server = Server::start(&[]);
    let (mut client, mut writer) = (tracker(&server, ""), tracker(&server, ""));
    client.run("EVAL_RO return(redis.call('GET','read')) 1 declared");
    writer.ok("MSET declared 1 read 1");
    assert_eq!(invalidated(&mut client), ["read"]);
    client.send("XREAD BLOCK 0 STREAMS stream $");
    wait_until("it blocks", || writer.info_int("blocked_clients") == 1);
    writer.run_all(["XADD stream * a 1", "XADD stream * a 2"]);
    while matches!(client.read(), Reply::Push(_)) {}
    assert!(invalidated(&mut client).contains(&"stream".into()));
    assert_eq!(invalidated(&mut writer), NONE);
}

#[test]
fn an_invalidation_follows_the_reply_that_it_is_about() {
    let server = Server::start(&[]);
    let mut client = tracker(&server, "");
    // The first is answered at once, and the second by another thread.
    for last in ["PING", "ACL SAVE"] {
        let replies = client.run_all(["MULTI", "GET a", "INCR a", last, "EXEC"]);
        assert_eq!(replies[4].items().len(), 3);
        assert_eq!(keys_of(&client.read()), ["a"]);
    }
    client.send_raw(b"GET a\r\nINCR a\r\nPING\r\n");
    let [_, _, invalidation, pong] = [(); 4].map(|()| client.read());
    assert_eq!((keys_of(&invalidation), pong.text()), (vec!["a".into()], "PONG".into()));
}

#[test]
fn a_blocked_client_hears_of_earlier_writes_before_it_is_served() {
    let server = Server::start(&[]);
    let (mut client, mut writer) = (tracker(&server, ""), server.client());
    client.run("MGET details result");
    client.send("BLMOVE jobs result LEFT LEFT 0");
    wait_until("it blocks", || writer.info_int("blocked_clients") == 1);
    writer.run_all(["MULTI", "SET details new", "RPUSH jobs job", "EXEC"]);
    assert_eq!(keys_of(&client.read()), ["details"]);
    assert_eq!(client.read(), "job");
    assert_eq!(keys_of(&client.read()), ["result"]);
}

#[test]
fn under_always_an_invalidation_waits_for_the_disk() {
    let server = Server::start(&["--appendonly", "yes", "--appendfsync", "always"]);
    let (mut reader, mut listener) = (tracker(&server, ""), tracker(&server, "BCAST PREFIX a"));
    let mut writer = server.client();
    writer.ok("SET other 1");
    reader.run("GET a");
    server.limit_file_size(Some(1));
    writer.send("SET a 1");
    wait_until("the write fails", || server.client().info("aof_last_write_status") == "err");
    for client in [&mut reader, &mut listener] {
        assert_eq!(client.read_within(Duration::from_millis(50)), None);
    }
    server.limit_file_size(None);
    for client in [&mut reader, &mut listener] {
        assert_eq!(keys_of(&client.read()), ["a"]);
    }
}

#[test]
fn the_list_stays_within_its_limit_by_invalidating() {
    let server = Server::start(&["--tracking-table-max-keys", "500"]);
    let (mut client, mut admin) = (tracker(&server, ""), server.client());
    client.call(&["EVAL", "for i = 1, 20000 do redis.call('GET', 'k' .. i) end", "0"]);
    assert_eq!(admin.info_int("tracking_total_keys"), 500);
    assert_eq!(invalidated(&mut client).len(), 19_500);
    admin.ok("CONFIG SET tracking-table-max-keys 10");
    wait_until("it shrinks", || admin.info_int("tracking_total_keys") <= 10);
    assert_eq!(invalidated(&mut client).len() as i64, 500 - admin.info_int("tracking_total_keys"));
    drop(client);
    wait_until("it is freed", || admin.info_int("tracking_total_keys") == 0);
}

#[test]
fn long_names_do_not_take_the_list_past_maxmemory() {
    let server = Server::start(&["--maxmemory", "32mb"]);
    let mut client = tracker(&server, "");
    for number in 0..600 {
        exchange(&mut client, &format!("GET {number}{}", "x".repeat(100_000)));
    }
    assert!((1..=42).contains(&server.client().info_int("tracking_total_keys")));
    server.client().ok("SET a 1");
}
