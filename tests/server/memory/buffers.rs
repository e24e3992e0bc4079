//! One request cannot take a buffer far past its limit.

use super::*;
use crate::support::wait_until;

const OUTPUT_LIMITS: [&str; 2] = ["--client-output-buffer-limit", "normal 8mb 0 0 pubsub 8mb 0 0"];
const PUBLISH_300_MB: &str =
    "local text = string.rep('m', 1048576) for i = 1, 300 do redis.call('PUBLISH', 'c', text) end";

#[test]
fn a_reply_stops_at_the_hard_limit() {
    let mget = format!("MGET{}\r\n", " large".repeat(300));
    let exec = format!("MULTI\r\n{}INCR n\r\nEXEC\r\n", "GET large\r\n".repeat(300));
    let eval = "EVAL \"local t, v = {}, redis.call('GET', 'large') for i = 1, 300 do t[i] = v end return t\" 0\r\n";
    for request in [&mget, &exec, eval] {
        let (server, mut admin) = start(&OUTPUT_LIMITS);
        set_megabytes(&mut admin, "large", 1);
        let growth = peak_growth(&server, || {
            let mut client = server.client();
            client.send_raw(request.as_bytes());
            assert!(client.is_closed());
        });
        assert!(growth < 28 * MB, "{growth}");
        assert_eq!(admin.info_int("client_output_buffer_limit_disconnections"), 1);
        assert_eq!(admin.run("EXISTS n"), i64::from(request == exec), "a transaction runs whole");
    }
}

#[test]
fn what_a_script_sends_stops_at_the_limit_of_each_receiver() {
    let notify =
        "local key = string.rep('k', 65536) for i = 1, 2000 do redis.call('SET', key, 1) end";
    let monitored =
        "local key = string.rep('k', 8192) for i = 1, 6000 do redis.call('GET', key) end";
    for (listen, script) in
        [("SUBSCRIBE c", PUBLISH_300_MB), ("PSUBSCRIBE *", notify), ("MONITOR", monitored)]
    {
        let (server, mut admin) = start(&OUTPUT_LIMITS);
        admin.run_all(["CONFIG SET notify-keyspace-events E$", "CONFIG SET lua-time-limit 0"]);
        let mut receiver = server.client();
        receiver.run(listen);
        let growth = peak_growth(&server, || assert!(admin.call(&["EVAL", script, "0"]).is_nil()));
        assert!(growth < 28 * MB, "{listen}: {growth}");
        assert!(receiver.is_closed());
        assert_eq!(admin.info_int("client_output_buffer_limit_disconnections"), 1);
    }
}

#[test]
fn many_messages_from_a_script_arrive_in_order() {
    let (server, mut client) = start(&["--notify-keyspace-events", "E$"]);
    let mut subscriber = server.client();
    subscriber.run("PSUBSCRIBE *");
    let script = "for i = 1, 3000 do redis.call('PUBLISH', 'c', 'm' .. i) redis.call('SET', 'k' .. i, 1) end";
    client.call(&["EVAL", script, "0"]);
    for text in (1..=3000).flat_map(|n| [format!("m{n}"), format!("k{n}")]) {
        assert_eq!(subscriber.read().items()[3].text(), text);
    }
}

#[test]
fn many_messages_from_a_script_wait_until_its_writes_are_durable() {
    let (server, mut client) = start(&["--appendonly", "yes", "--appendfsync", "always"]);
    let mut subscriber = server.client();
    subscriber.run("SUBSCRIBE c");
    client.ok("SET k v");
    server.limit_file_size(Some(64 << 10));
    let script =
        "local v = string.rep('v', 400000) redis.call('PUBLISH', 'c', v) redis.call('SET', 'k', v)";
    client.send_raw(&crate::support::encode(&["EVAL", script, "0"]));
    assert!(subscriber.read_within(std::time::Duration::from_millis(300)).is_none());
    server.limit_file_size(None);
    assert_eq!(subscriber.read().items()[2].bytes().len(), 400_000);
}

#[test]
fn maxmemory_bounds_the_subscribers_together() {
    let (server, mut client) = start(&["--maxmemory", "8mb"]);
    let mut subscribers: Vec<_> = (0..30).map(|_| server.client()).collect();
    subscribers.iter_mut().for_each(|subscriber| drop(subscriber.run("SUBSCRIBE c")));
    client.call(&["EVAL", PUBLISH_300_MB, "0"]);
    assert!(client.info_int("used_memory_peak") < 160 * MB);
    wait_until("most are evicted", || client.info_int("evicted_clients") >= 28);
}

#[test]
fn maxmemory_bounds_a_request_that_has_no_other_limit() {
    let (server, mut client) = start(&["--maxmemory", "8mb"]);
    set_megabytes(&mut client, "large", 1);
    let mget = format!("MGET{}", " large".repeat(300));
    let call = "local keys = {} for i = 1, 300 do keys[i] = 'large' end return #redis.call('MGET', unpack(keys))";
    assert!(client.run(&mget).error().starts_with("OOM"));
    assert!(client.call(&["EVAL", call, "0"]).error().starts_with("OOM"));
    for line in
        ["SETRANGE s 300000000 x", "SETBIT s 4000000000 1", "BITFIELD s SET u8 #300000000 1"]
    {
        assert!(client.run(line).error().starts_with("OOM"));
    }
    assert!(client.call(&["EVAL", "return #string.rep('x', 3e8)", "0"]).is_error());
    let copy = "for i = 1, 300 do redis.call('COPY', 'large', i) end";
    assert!(client.call(&["EVAL", copy, "0"]).error().starts_with("OOM"));
    assert!(client.run("DBSIZE").int() < 180);
    assert!(peak_resident_bytes(&server) < 290 * MB);
}

#[test]
fn a_transaction_that_multiplies_data_is_stopped_as_a_last_resort() {
    let (_server, mut client) = start(&["--maxmemory", "8mb"]);
    client.ok("MULTI");
    client.run_all((0..600).map(|n| format!("SETRANGE k{n} 500000 x")));
    let replies = client.run("EXEC");
    assert!(replies.items()[0] == 500_001 && replies.items()[599].error().starts_with("OOM"));
    assert!(client.info_int("used_memory_peak") < 180 * MB);
}

#[test]
fn what_has_begun_to_write_in_a_full_cache_runs_to_its_end() {
    let (_server, mut client) = start(&[&CACHE[..], &["--appendonly", "yes"]].concat());
    fill(&mut client, "k", 20_000, 1000);
    let replies = client.run_all(["MULTI", "DECR from", "SETBIT b 320000000 1", "INCR to", "EXEC"]);
    assert_eq!(replies[4].items().iter().map(|reply| reply.int()).collect::<Vec<_>>(), [-1, 0, 1]);
    let script = "for i = 1, 200 do redis.call('SET', i, string.rep('y', 100000)) end return 1";
    assert_eq!(client.call(&["EVAL", script, "0"]), 1);
}

#[test]
fn a_pop_that_is_larger_than_the_margin_is_answered() {
    let (_server, mut client) = start(&["--maxmemory", "50mb"]);
    let item = "v".repeat(100_000);
    client.pipeline((0..400).map(|_| ["RPUSH", "list", &item]));
    assert_eq!(client.run("LPOP list 400").items().len(), 400);
}

#[test]
fn clients_that_read_a_large_value_take_turns() {
    let (server, mut client) = start(&["--maxmemory", "16mb"]);
    set_megabytes(&mut client, "large", 8);
    let mut readers: Vec<_> = (0..16).map(|_| server.client()).collect();
    readers.iter_mut().for_each(|reader| reader.send("GET large"));
    std::thread::scope(|scope| {
        for reader in &mut readers {
            scope.spawn(|| assert_eq!(reader.read().bytes().len(), 8 << 20));
        }
    });
    assert_eq!(client.info_int("evicted_clients"), 0);
}

#[test]
fn a_script_logs_no_more_than_a_transaction_may_queue() {
    let (mut server, mut client) =
        start(&["--appendonly", "yes", "--client-query-buffer-limit", "6mb"]);
    let script = "local v = string.rep('v', 1048576) for i = 1, 300 do redis.call('SET', 'k', v) redis.call('INCR', 'n') end";
    assert!(client.call(&["EVAL", script, "0"]).error().contains("client-query-buffer-limit"));
    assert_eq!(client.run("GET n"), "5");
    server.restart();
    let mut client = server.client();
    assert_eq!(client.run("GET n"), "5");
    assert!(client.run("GET k").bytes() == vec![b'v'; 1 << 20]);
}
