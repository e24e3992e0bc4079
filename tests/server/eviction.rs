use crate::support::{Client, Server, wait_until};

const ROOM_BYTES: i64 = 4 << 20;

fn limited(policy: &str) -> (Server, Client) {
    let server =
        Server::start(&["--maxmemory-policy", policy, "--appendonly", "yes", "--save", ""]);
    let mut client = server.client();
    let limit = counted_bytes(&mut client) + ROOM_BYTES;
    client.ok(&format!("CONFIG SET maxmemory {limit}"));
    (server, client)
}

fn counted_bytes(client: &mut Client) -> i64 {
    client.info_int("used_memory_dataset") + client.info_int("used_memory_startup")
}

/// Writes 10 KB values, and returns how many were refused.
fn write(client: &mut Client, prefix: &str, count: usize, options: &str) -> usize {
    let value = "v".repeat(10_000);
    let replies = (0..count).map(|n| client.run(&format!("SET {prefix}{n} {value}{options}")));
    replies.filter(|reply| reply.is_error() && reply.error().starts_with("OOM")).count()
}

fn count(client: &mut Client, prefix: &str) -> usize {
    client.run(&format!("KEYS {prefix}*")).items().len()
}

#[test]
fn without_eviction_writes_are_refused_and_reads_and_deletes_are_not() {
    let (_server, mut client) = limited("noeviction");
    assert!(write(&mut client, "k", 600, "") > 150);
    assert_eq!(client.run_all(["STRLEN k0", "DEL k0"]), [10_000, 1]);
    client.ok("FLUSHALL");
    assert_eq!(write(&mut client, "k", 100, ""), 0);
}

#[test]
fn every_allkeys_policy_stays_at_the_limit_and_logs_what_it_evicts() {
    for policy in ["allkeys-lru", "allkeys-lfu", "allkeys-random"] {
        let (mut server, mut client) = limited(policy);
        assert_eq!(write(&mut client, "k", 900, ""), 0, "{policy}");
        let limit: i64 = client.config("maxmemory").parse().unwrap();
        wait_until("memory is at the limit", || counted_bytes(&mut client) < limit + 100_000);
        // The write waits for the log, which the evictions are ahead of it in.
        client.run_all(["CONFIG SET maxmemory 0", "SET last 1"]);
        let kept = count(&mut client, "k");
        assert!((250..420).contains(&kept), "{policy} kept {kept}");
        server.restart();
        assert_eq!(count(&mut server.client(), "k"), kept);
    }
}

#[test]
fn volatile_policies_spare_keys_without_a_ttl() {
    for policy in ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"] {
        let (_server, mut client) = limited(policy);
        assert_eq!(
            write(&mut client, "kept", 100, "") + write(&mut client, "cached", 500, " EX 1000"),
            0
        );
        assert_eq!(count(&mut client, "kept"), 100, "{policy}");
        assert!(write(&mut client, "more", 500, "") > 0, "{policy}");
        assert_eq!(count(&mut client, "cached"), 0, "{policy}");
    }
}

#[test]
fn lfu_keeps_the_keys_that_are_used() {
    let (_server, mut client) = limited("allkeys-lfu");
    write(&mut client, "hot", 50, "");
    client.run_all((0..2500).map(|n| format!("TOUCH hot{}", n % 50)));
    write(&mut client, "cold", 900, "");
    assert!(count(&mut client, "hot") >= 48);
}

#[test]
fn memory_is_accounted_when_a_large_value_is_freed_in_the_background() {
    let server = Server::start(&["--save", ""]);
    let mut client = server.client();
    let before = client.info_int("used_memory");
    client.run("SETRANGE big 50000000 x");
    assert!((50_000_000..51_000_000).contains(&(client.info_int("used_memory") - before)));
    assert!(client.run("MEMORY USAGE big").int() > 50_000_000);
    client.run("DEL big");
    wait_until("it is freed", || client.info_int("used_memory") < before + 1_000_000);
}
