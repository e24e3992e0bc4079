use crate::replication::attach;
use crate::support::{Client, Server, wait_until};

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

/// Gives the hash `h` 5,000 fields that are due, `due0` and so on, beside `kept`.
fn add_due_fields(client: &mut Client) {
    client.run_all(["HSET h kept 1", "MULTI"]);
    client.run_all((0..5000).map(|n| format!("HSETEX h PX 20 FIELDS 1 due{n} 7")));
    client.run_all(["SET clock 1 PX 20", "EXEC"]);
    wait_until("they are due", || client.run("GET clock").is_nil());
}

fn assert_only_kept_is_served(client: &mut Client) {
    assert!(client.run("HGET h due4999").is_nil());
    assert_eq!(client.run_all(["HLEN h", "HEXISTS h due4998", "HSTRLEN h due4997"]), [1, 0, 0]);
    assert_eq!(client.run("HGETALL h").texts(), ["kept", "1"]);
    assert_eq!(client.run("HRANDFIELD h -3").texts(), ["kept"; 3]);
    assert_eq!(client.run("HSCAN h 0 COUNT 9000").items()[1].texts(), ["kept", "1"]);
    assert_eq!(client.run("HTTL h FIELDS 1 due4996").items(), [-2]);
}

#[test]
fn due_fields_go_in_slices_and_are_never_served() {
    let mut server = Server::start(&["--enable-debug-command", "yes", "--appendonly", "yes"]);
    let mut client = server.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    add_due_fields(&mut client);
    assert_only_kept_is_served(&mut client);
    let writes = ["HINCRBY h due999 1", "HSETNX h due998 2", "HDEL h due997", "HSET h due996 3"];
    assert_eq!(client.run_all(writes), [1, 1, 0, 1]);
    assert!(client.info_int("expired_subkeys") < 5000);

    client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("the rest go", || client.info_int("expired_subkeys") == 5000);
    server.restart();
    let values = server.client().run("HMGET h due999 due998 due996 kept");
    assert_eq!(values.texts(), ["1", "2", "3", "1"]);
}

#[test]
fn a_hash_whose_fields_are_all_due_is_gone() {
    let server = Server::start(&["--enable-debug-command", "yes"]);
    let mut client = server.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    add_due_fields(&mut client);
    client.run("HDEL h kept");
    assert!(client.run("KEYS *").items().is_empty());
    assert_eq!(client.run_all(["EXISTS h", "DBSIZE"]), [0, 0]);
    assert_eq!(client.info_int("expired_subkeys"), 5000);
}

#[test]
fn a_replica_hides_due_fields_and_expires_only_what_its_clients_wrote() {
    let primary = Server::start(&["--enable-debug-command", "yes"]);
    let replica = Server::start(&["--replica-read-only", "no"]);
    attach(&replica, &primary);
    primary.client().ok("DEBUG SET-ACTIVE-EXPIRE 0");
    add_due_fields(&mut primary.client());
    let mut client = replica.client();
    primary.client().run("SET done 1");
    wait_until("the replica catches up", || client.run("EXISTS done") == 1);
    assert_only_kept_is_served(&mut client);

    client.run_all(["SELECT 3", "SET own 1 PX 30", "HSETEX fields PX 30 FIELDS 1 a 1"]);
    client.run_all(["SET saved 1 PX 30000", "PERSIST saved"]);
    wait_until("its own keys go", || client.run("DBSIZE") == 1);
    assert_eq!(client.info_int("expired_subkeys"), 1);
}
