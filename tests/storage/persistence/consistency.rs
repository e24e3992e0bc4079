//! A snapshot is one instant, whatever is written meanwhile.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use super::*;
use crate::support::contents::Contents;

const ACCOUNTS: u32 = 3000;

/// Runs `body` while four clients repeat `work`.
fn under_load(
    server: &Server,
    work: impl Fn(&mut Client, &mut fastrand::Rng) + Sync,
    body: impl FnOnce(),
) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (stopped, work) = (&AtomicBool::new(false), &work);
    thread::scope(|scope| {
        let _stop = Stop(stopped);
        for seed in 0..4 {
            scope.spawn(move || {
                let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(seed));
                while !stopped.load(Relaxed) {
                    work(&mut client, &mut rng);
                }
            });
        }
        body();
    });
}

/// Moves an amount from a string key to a field of one large hash.
fn transfer(client: &mut Client, rng: &mut fastrand::Rng) {
    let mut one = |_| {
        let amount = rng.i32(1..1000);
        [
            "MULTI".to_owned(),
            format!("DECRBY account:{} {}", rng.u32(..ACCOUNTS), 2 * amount),
            format!("INCRBY account:{} {amount}", rng.u32(..ACCOUNTS)),
            format!("HINCRBY accounts {} {amount}", rng.u32(..ACCOUNTS)),
            "EXEC".to_owned(),
        ]
    };
    let replies = client.run_all((0..8).flat_map(&mut one));
    assert!(!replies.iter().any(|reply| reply.is_error()));
}

fn balances(client: &mut Client) -> Vec<i64> {
    let keys = (0..ACCOUNTS).map(|number| format!(" account:{number}")).collect::<String>();
    let texts = [client.run(&format!("MGET{keys}")).texts(), client.run("HVALS accounts").texts()];
    texts.concat().iter().map(|text| text.parse().unwrap()).collect()
}

fn every_snapshot_sums_to_zero(method: &str) {
    let (server, mut client) = start(&["--threads", "4", "--snapshot-method", method]);
    client.run_all(
        (0..ACCOUNTS).flat_map(|n| [format!("SET account:{n} 0"), format!("HSET accounts {n} 0")]),
    );
    let mut seen = Vec::new();
    under_load(&server, transfer, || {
        for _ in 0..8 {
            bgsave(&mut client);
            let saved = balances(&mut open_snapshot(&server).1);
            assert_eq!((saved.len(), saved.iter().sum()), (2 * ACCOUNTS as usize, 0i64));
            seen.push(saved);
        }
    });
    assert_ne!(seen.first(), seen.last(), "nothing moved");
}

#[test]
fn every_epoch_snapshot_sums_to_zero() {
    every_snapshot_sums_to_zero("epoch");
}

#[test]
fn every_fork_snapshot_sums_to_zero() {
    every_snapshot_sums_to_zero("fork");
}

#[test]
fn both_methods_and_both_base_formats_yield_the_same_contents() {
    let (mut server, _) = start(&["--appendonly", "yes"]);
    crate::support::dataset::fill(&server);
    let expected = Contents::of(&server);
    for (method, preamble) in [("epoch", "yes"), ("fork", "yes"), ("epoch", "no"), ("fork", "no")] {
        let mut client = server.client();
        client.ok(&format!("CONFIG SET snapshot-method {method} aof-use-rdb-preamble {preamble}"));
        rewrite(&mut client);
        server.restart();
        expected.assert_held_by(&server, &format!("{method}, preamble {preamble}"));
    }
}

#[test]
fn writers_wait_rather_than_let_a_slow_snapshot_grow() {
    let (server, mut client) = start(&["--rdbcompression", "no"]);
    let fill = |letter: &str| {
        let value = letter.repeat(3000);
        (0..10_000).map(move |number| format!("SET key:{number} {value}"))
    };
    client.run_all(fill("a"));
    hold_jobs(&mut client);
    client.run("BGSAVE");
    thread::scope(|scope| {
        let writer = scope.spawn(|| server.client().run_all(fill("b")));
        wait_until("writers are paused", || client.info("snapshot_writers_paused") == "1");
        assert_eq!(client.run("STRLEN key:9999"), 3000);
        assert!(!writer.is_finished());
        release_jobs(&mut client);
    });
    settle(&mut client);
    assert!((1 << 20..12 << 20).contains(&client.info_int("rdb_last_cow_size")));
    let (_copy, mut saved) = open_snapshot(&server);
    let firsts = saved.run_all((0..10_000).map(|number| format!("GETRANGE key:{number} 0 0")));
    assert!(firsts.iter().all(|first| *first == "a"));
}
