//! Eviction keeps up, and takes no more than it must.

use super::*;
use crate::support::{encode, wait_until};

#[test]
fn eviction_keeps_pace_with_large_batches() {
    for appendonly in ["no", "yes"] {
        let (server, mut client) = start(&[&CACHE[..], &["--appendonly", appendonly]].concat());
        let growth = peak_growth(&server, || {
            std::thread::scope(|scope| {
                scope.spawn(|| fill(&mut server.client(), "a", 40_000, 1000));
                fill(&mut client, "b", 40_000, 1000);
            });
        });
        assert!(counted_bytes(&mut client) < 18 * MB);
        // The log's own buffer depends on the disk's speed.
        assert!(appendonly == "yes" || growth < 40 * MB, "{growth}");
        assert!(client.run("DBSIZE").int() > 4000);
    }
}

#[test]
fn a_lowered_limit_is_reached_without_any_traffic_and_refuses_no_write() {
    let (_server, mut client) = start(&["--maxmemory-policy", "allkeys-lru"]);
    fill(&mut client, "k", 100_000, 200);
    client.ok("CONFIG SET maxmemory 8mb");
    assert!(client.run_all((0..100).map(|n| format!("SET new{n} v"))).iter().all(|ok| *ok == "OK"));
    wait_until("it is reached", || counted_bytes(&mut client) < 8 * MB + 100_000);
    assert!(counted_bytes(&mut client) > 7 * MB);
}

#[test]
fn scripts_get_no_oom_while_there_is_something_to_evict() {
    let (_server, mut client) = start(&CACHE);
    fill(&mut client, "k", 70_000, 200);
    set_megabytes(&mut client, "large", 1);
    for n in 0..100 {
        let shebang = if n % 2 == 0 { "" } else { "#!lua\n" };
        let script = format!("{shebang}return redis.call('SET', KEYS[1], 'v')");
        assert_eq!(client.call(&["EVAL", &script, "1", &format!("s{n}")]), "OK");
    }
}

#[test]
fn a_write_waits_for_flushed_memory_to_be_freed() {
    for policy in ["noeviction", "allkeys-lru"] {
        let (_server, mut client) = start(&["--maxmemory-policy", policy]);
        fill(&mut client, "k", 60_000, 200);
        let lines =
            ["MULTI", "FLUSHALL ASYNC", "CONFIG SET maxmemory 8mb", "EXEC", "SET a 1", "SET b 1"];
        assert_eq!(client.run_all(lines)[4..], ["OK", "OK"]);
        assert_eq!(client.run("DBSIZE"), 2);
    }
}

#[test]
fn the_buffers_of_idle_connections_cost_no_keys() {
    let (server, mut client) = start(&["--maxmemory", "20mb", "--maxmemory-policy", "allkeys-lru"]);
    fill(&mut client, "k", 30_000, 200);
    let mut pool: Vec<_> = (0..40).map(|_| server.client()).collect();
    for pooled in &mut pool {
        set_megabytes(pooled, "large", 1);
        assert_eq!(pooled.run("GET large").bytes().len(), 1 << 20);
    }
    pool.iter_mut().for_each(|pooled| assert_eq!(pooled.run("PING"), "PONG"));
    assert_eq!(client.info_int("evicted_keys"), 0);
    assert!(client.info_int("mem_clients_normal") < 5 * MB);
}

#[test]
fn a_stalled_replica_costs_no_keys() {
    let (server, mut client) = start(&CACHE);
    fill(&mut client, "k", 1000, 200);
    let mut replica = server.client();
    replica.send("PSYNC ? -1");
    server.wait_for_log("is sent");
    let write = encode(&["SET", "one", &"v".repeat(140_000)]);
    for _ in 0..400 {
        client.send_raw(&write);
        assert_eq!(client.read(), "OK");
    }
    wait_until("it is shown", || client.info_int("mem_clients_slaves") > 30 * MB);
    assert_eq!(client.info_int("evicted_keys"), 0);
}

#[test]
fn volatile_policies_find_every_one_of_a_few_keys_with_a_ttl() {
    let (_server, mut client) = start(&["--maxmemory-policy", "volatile-lru"]);
    fill(&mut client, "k", 100_000, 1);
    client.run_all((0..50).map(|n| format!("EXPIRE k{n} 10000")));
    client.ok("CONFIG SET maxmemory 1");
    wait_until("nothing is left to evict", || client.run("SET k99 v").is_error());
    assert_eq!((client.info_int("evicted_keys"), client.run("DBSIZE").int()), (50, 99_950));
}

#[test]
fn scripts_that_run_once_cost_no_keys() {
    let (_server, mut client) = start(&CACHE);
    fill(&mut client, "k", 5000, 1000);
    let text = "a".repeat(10_000);
    let evals = (0..1500).map(|n| ["EVAL".into(), format!("return #'{text}{n}'"), "0".into()]);
    assert!(!client.pipeline(evals).iter().any(|reply| reply.is_error()));
    assert_eq!(client.info_int("evicted_keys"), 0);
}
