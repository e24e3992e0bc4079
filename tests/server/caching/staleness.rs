//! Caches that race with writers on four workers, and are then compared with the server.

use std::collections::HashMap;

use fastrand::Rng;

use super::{keys_of, tracker};
use crate::support::{Client, Reply, Server, encode};

const KEYS: usize = 12;
const ROUNDS: usize = 60;
const STEPS: usize = 24;

/// It trusts the order of what it receives, as client libraries do.
struct Cache {
    client: Client,
    opts_in: bool,
    values: HashMap<String, Reply>,
}

impl Cache {
    fn next_reply(&mut self) -> Reply {
        loop {
            let keys = match self.client.read() {
                push @ Reply::Push(_) => keys_of(&push),
                reply => return reply,
            };
            self.values.retain(|key, _| !keys.contains(key) && keys != ["*"]);
        }
    }

    fn read_some(&mut self, random: &mut Rng) {
        let keys: Vec<_> = (0..random.usize(1..4)).map(|_| key(random)).collect();
        let request = |key: &String| {
            let choice =
                if self.opts_in { encode(&["CLIENT", "CACHING", "YES"]) } else { Vec::new() };
            [choice, encode(&["GET", key])].concat()
        };
        self.client.send_raw(&keys.iter().flat_map(request).collect::<Vec<_>>());
        for key in keys {
            if self.opts_in {
                assert_eq!(self.next_reply(), "OK");
            }
            let value = self.next_reply();
            self.values.insert(key, value);
        }
    }
}

fn key(random: &mut Rng) -> String {
    format!("k{}", random.usize(..KEYS))
}

fn write_some(client: &mut Client, random: &mut Rng) {
    let (a, b, value) = (key(random), key(random), random.u32(..));
    let lines = match random.u8(..100) {
        0 => "FLUSHDB".into(),
        1 => "SWAPDB 0 1".into(),
        2..10 => format!("DEL {a} {b}"),
        10..18 => format!("RENAME {a} {b}"),
        18..26 => format!("SET {a} {value} PX {}", random.u8(1..20)),
        26..34 => format!("MULTI;INCR {a};INCR {b};EXEC"),
        34..42 => format!("EVAL return(redis.call('SET','{a}',{value})) 0"),
        42..50 => format!("MSET {a} {value} {b} {value}"),
        _ => format!("SET {a} {value}"),
    };
    client.run_all(lines.split(';'));
}

/// Returns how many cached values were compared.
fn race(seed: u64, args: &[&str]) -> usize {
    let server = Server::start(&[&["--threads", "4"], args].concat());
    let mut random = Rng::with_seed(seed);
    let mut caches = ["", "OPTIN", "BCAST PREFIX k", "OPTOUT", ""].map(|options| Cache {
        client: tracker(&server, options),
        opts_in: options == "OPTIN",
        values: HashMap::new(),
    });
    let (mut writers, mut compared) = ([(); 3].map(|()| server.client()), 0);
    for round in 0..ROUNDS {
        std::thread::scope(|scope| {
            for cache in &mut caches {
                let mut random = random.fork();
                scope.spawn(move || (0..STEPS).for_each(|_| cache.read_some(&mut random)));
            }
            for writer in &mut writers {
                let mut random = random.fork();
                scope.spawn(move || (0..STEPS).for_each(|_| write_some(writer, &mut random)));
            }
        });
        let truth: HashMap<_, _> = (0..KEYS)
            .map(|number| (format!("k{number}"), writers[0].run(&format!("GET k{number}"))))
            .collect();
        for cache in &mut caches {
            cache.client.send("PING");
            assert_eq!(cache.next_reply(), "PONG");
            for (key, value) in &cache.values {
                assert_eq!(*value, truth[key], "{key} is stale, with seed {seed} in round {round}");
                compared += 1;
            }
        }
    }
    compared
}

#[test]
fn no_cached_value_is_left_stale() {
    let settings: [&[&str]; 3] = [
        &[],
        &["--tracking-table-max-keys", "6"],
        &["--appendonly", "yes", "--appendfsync", "always"],
    ];
    for (seed, args) in (0..).zip(settings) {
        assert!(race(seed, args) > ROUNDS, "the caches kept next to nothing");
    }
}
