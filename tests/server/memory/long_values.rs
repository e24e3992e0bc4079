//! A long string is stored as it arrives.

use super::*;
use crate::support::Reply;

#[test]
fn a_long_value_is_in_memory_once() {
    let (server, mut client) = start(&[]);
    let growth = peak_growth(&server, || set_megabytes(&mut client, "k", 64));
    assert!(growth < 80 * MB, "{growth}");
    assert_eq!(client.run("STRLEN k"), 64 * MB);
}

#[test]
fn every_form_stores_and_logs_the_whole_value() {
    let (mut server, mut client) = start(&["--appendonly", "yes"]);
    let value: Vec<u8> = Vec::from_iter(0..251).repeat(25_000);
    let lines = [
        "SET plain *",
        "SET plain * NX",
        "SET short v",
        "SET timed * EX 1000",
        "SET timed * KEEPTTL",
        "SETEX setex 1000 *",
        "SETNX setnx *",
        "GETSET getset *",
        "MULTI",
        "SET queued *",
        "EXEC",
        "SET bad * EX",
        "APPEND appended *",
    ];
    let arg = |word: &'static str| if word == "*" { &value[..] } else { word.as_bytes() };
    let replies = client.pipeline(lines.map(|line| Vec::from_iter(line.split(' ').map(arg))));
    assert_eq!((&replies[1], &replies[7]), (&Reply::Nil, &Reply::Nil));
    for _ in 0..2 {
        for key in ["plain", "timed", "setex", "setnx", "getset", "queued", "appended"] {
            assert!(client.run(&format!("GET {key}")).bytes() == value, "{key}");
            let has_ttl = client.run(&format!("TTL {key}")).int() > 0;
            assert_eq!(has_ttl, ["timed", "setex"].contains(&key), "{key}");
        }
        assert_eq!((client.run("GET short").text(), client.run("DBSIZE").int()), ("v".into(), 8));
        server.restart();
        client = server.client();
    }
}

#[test]
fn a_value_that_can_never_fit_is_skipped_and_evicts_nothing() {
    let (server, mut client) = start(&["--maxmemory", "16mb", "--maxmemory-policy", "allkeys-lru"]);
    fill(&mut client, "k", 1000, 200);
    let value = vec![b'v'; 40 << 20];
    let growth = peak_growth(&server, || {
        assert!(client.call(&[b"SET", &b"k"[..], &value]).error().starts_with("OOM"));
        assert!(client.call(&[b"RPUSH", &b"list"[..], &value, &value]).error().starts_with("OOM"));
        client.ok("MULTI");
        assert!(client.call(&[b"SET", &b"k"[..], &value[..15 << 20]]).error().starts_with("OOM"));
        assert!(client.run("EXEC").error().starts_with("EXECABORT"));
    });
    assert!(growth < 30 * MB, "{growth}");
    assert_eq!(client.run("DBSIZE"), 1000);
}

#[test]
fn keys_are_evicted_while_a_long_value_arrives() {
    let (_server, mut client) =
        start(&["--maxmemory", "40mb", "--maxmemory-policy", "allkeys-lru"]);
    fill(&mut client, "k", 40_000, 1000);
    set_megabytes(&mut client, "large", 24);
    assert!(client.info_int("used_memory_peak") < 58 * MB);
}

#[test]
fn keys_are_evicted_before_a_string_is_stretched() {
    let (_server, mut client) =
        start(&["--maxmemory", "50mb", "--maxmemory-policy", "allkeys-lru"]);
    fill(&mut client, "k", 10_000, 5000);
    assert_eq!(client.run("SETRANGE s 45000000 x"), 45_000_001);
    assert!(client.info_int("used_memory_peak") < 88 * MB);
    assert_eq!(client.info_int("total_error_replies"), 0);
}
