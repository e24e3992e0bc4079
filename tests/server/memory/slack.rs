//! Memory that is freed goes back to the system, however it is scattered.

use super::*;
use crate::support::wait_until;

/// Huge pages would blur sizes this small.
const SMALL_PAGES: [&str; 4] = ["--huge-pages", "no", "--enable-debug-command", "yes"];

/// Not counting the workers' receive buffers, of 4 MiB each.
fn slack_bytes(server: &Server, client: &mut Client) -> i64 {
    status_bytes(server, "RssAnon:") - client.info_int("used_memory") - 8 * MB
}

/// Deletes nine in ten of the keys `k0` and on, in no order that they were written in.
fn thin_out(client: &mut Client, keys: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    let doomed = (0..keys).filter(|_| random.u8(..10) != 0).map(|n| format!("k{n}"));
    let doomed: Vec<_> = doomed.collect();
    client.pipeline(doomed.chunks(500).map(|keys| [&["DEL".to_owned()], keys].concat()));
}

#[test]
fn deleted_keys_give_their_pages_back() {
    let (server, mut client) = start(&SMALL_PAGES);
    fill(&mut client, "k", 30_000, 2000);
    client.run_all((0..30_000).map(|n| format!("DEL k{n}")));
    wait_until("they are back", || slack_bytes(&server, &mut client) < 15 * MB);
}

#[test]
fn sparse_pages_are_emptied_unless_that_is_turned_off() {
    let (server, mut client) = start(&[&SMALL_PAGES[..], &["--activedefrag", "no"]].concat());
    fill(&mut client, "k", 60_000, 1000);
    thin_out(&mut client, 60_000);
    let digest = client.run("DEBUG DIGEST").text();
    client.ok("MEMORY PURGE");
    assert!(slack_bytes(&server, &mut client) > 40 * MB);
    assert_eq!(client.info_int("active_defrag_hits"), 0);

    client.ok("CONFIG SET activedefrag yes");
    wait_until("they are emptied", || slack_bytes(&server, &mut client) < 15 * MB);
    assert!(client.info_int("active_defrag_hits") > 4000);
    assert_eq!(client.run("DEBUG DIGEST").text(), digest);
}

#[test]
fn the_insides_of_large_values_move_too() {
    let (server, mut client) = start(&SMALL_PAGES);
    let text = "x".repeat(900);
    let script = format!(
        "for i = 1, 12 do redis.call('RPUSH', KEYS[1] .. 'l', '{text}' .. i)
           redis.call('HSET', KEYS[1] .. 'h', i, '{text}{text}')
           redis.call('SADD', KEYS[1] .. 's', '{text}' .. i)
           redis.call('ZADD', KEYS[1] .. 'z', i, '{text}' .. i)
           redis.call('XADD', KEYS[1] .. 'x', i, 'f', '{text}') end
         redis.call('SETRANGE', KEYS[1] .. 't', 70000, 'x')"
    );
    let sha = client.call(&["SCRIPT", "LOAD", &script]).text();
    let filled = client.run_all((0..400).map(|n| format!("EVALSHA {sha} 1 k{n}")));
    assert!(!filled.iter().any(|reply| reply.is_error()));
    let doomed = (0..400).filter(|n| n % 5 != 0);
    client.run_all(doomed.map(|n| format!("DEL k{n}l k{n}h k{n}s k{n}z k{n}x k{n}t")));
    let digest = client.run("DEBUG DIGEST").text();
    assert!(slack_bytes(&server, &mut client) > 30 * MB);
    wait_until("they have moved", || slack_bytes(&server, &mut client) < 15 * MB);
    assert_eq!(client.run("DEBUG DIGEST").text(), digest);
}
