use crate::support::{Server, wait_until};

#[test]
fn keys_that_nobody_touches_expire_in_every_database() {
    let server = Server::start(&["--threads", "3"]);
    let mut client = server.client();
    for db in [0, 7, 15] {
        client.ok(&format!("SELECT {db}"));
        client.run_all((0..3000).map(|n| {
            format!("SET k{n} v PX {}", if n % 3 == 0 { 9_000_000 } else { 50 + n / 20 })
        }));
    }
    wait_until("they expire", || client.info_int("expired_keys") == 6000);
    assert_eq!(client.run("DBSIZE"), 1000);
}

#[test]
fn a_key_past_its_time_is_gone_for_every_reader() {
    let server = Server::start(&["--enable-debug-command", "yes"]);
    let mut client = server.client();
    client.run_all(["DEBUG SET-ACTIVE-EXPIRE 0", "SET k v PX 1"]);
    wait_until("KEYS skips it", || client.run("KEYS *").items().is_empty());
    assert!(client.run("RANDOMKEY").is_nil());
    assert!(client.run("SCAN 0").items()[1].items().is_empty());
    assert_eq!(client.run_all(["DBSIZE", "TTL k", "DBSIZE"]), [1, -2, 0]);
}

#[test]
fn scan_returns_every_key_of_a_growing_database() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.run_all((0..2000).map(|n| format!("SET old{n} v")));
    let (mut seen, mut cursor) = (std::collections::HashSet::new(), "0".to_string());
    for round in 0.. {
        let reply = client.run(&format!("SCAN {cursor} COUNT 400 MATCH old*"));
        seen.extend(reply.items()[1].texts());
        cursor = reply.items()[0].text();
        if cursor == "0" {
            break;
        } else if round < 3 {
            client.run(
                &(0..12_000)
                    .fold("MSET".to_string(), |line, n| line + &format!(" new{round}:{n} v")),
            );
        }
    }
    assert_eq!(seen.len(), 2000);
}

#[test]
fn a_destination_that_expires_inside_a_command_replays_in_order() {
    let mut server = Server::start(&["--appendonly", "yes", "--enable-debug-command", "yes"]);
    let mut client = server.client();
    client.run_all([
        "DEBUG SET-ACTIVE-EXPIRE 0",
        "SET from x",
        "HSET hash a 1 b 2",
        "HPEXPIRE hash 1 FIELDS 1 a",
        "SET text old PX 1",
    ]);
    wait_until("they are due", || client.run("KEYS text").items().is_empty());
    client.run_all(["BITOP ONE text from", "BITOP ONE hash from"]);
    server.restart();
    assert_eq!(server.client().run("MGET text hash").texts(), ["x", "x"]);
}
