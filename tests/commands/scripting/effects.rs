//! What scripts do to the data: atomically, within their rights, and durably.

use std::thread;

use super::{assert_error, assert_fails, eval};
use crate::support::Server;

#[test]
fn scripts_on_undeclared_keys_are_atomic_across_threads() {
    const TRANSFER: &str = "
        for _, change in ipairs({{ARGV[1], -7}, {ARGV[2], 7}}) do
            local key = 'account:' .. change[1]
            redis.call('SET', key, (redis.call('GET', key) or 0) + change[2])
        end
        return redis.call('INCR', 'transfers')";
    let mut server = Server::start(&["--threads", "4", "--appendonly", "yes"]);
    let digest = server.client().call(&["SCRIPT", "LOAD", TRANSFER]).text();
    let read_all =
        (0..32).fold("MGET".to_owned(), |line, account| format!("{line} account:{account}"));
    server.client().run_all((0..32).map(|account| format!("SET account:{account} 0")));
    thread::scope(|scope| {
        for seed in 0..8 {
            let (mut client, digest, read_all) = (server.client(), &digest, &read_all);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for _ in 0..200 {
                    client
                        .run(&format!("EVALSHA {digest} 0 {} {}", random.u8(..32), random.u8(..32)))
                        .int();
                    let balances = client.run(read_all).texts();
                    assert_eq!(
                        balances.iter().map(|text| text.parse::<i64>().unwrap()).sum::<i64>(),
                        0
                    );
                }
            });
        }
    });
    let balances = server.client().run(&read_all);
    server.restart_with(&["--threads", "1", "--appendonly", "yes"]);
    assert_eq!(server.client().run(&read_all), balances);
    assert_eq!(server.client().run("GET transfers"), "1600");
}

#[test]
fn effects_survive_a_crash_even_if_random_or_followed_by_an_error() {
    let mut server = Server::start(&["--appendonly", "yes", "--appendfsync", "always"]);
    let client = &mut server.client();
    let script = "
        redis.call('SADD', 'set', 1, 2, 3, 4, 5, 6, 7, 8, 9)
        redis.call('SET', 'popped', redis.call('SPOP', 'set') .. redis.call('TIME')[2], 'EX', 1000)
        redis.call('SELECT', 3)
        redis.call('SET', 'elsewhere', 1)
        error('late')";
    assert_fails(client, script, "late");
    let reads = ["GET popped", "PEXPIRETIME popped", "SORT set", "SELECT 3", "GET elsewhere"];
    let before = client.run_all(reads);
    assert!(before[1].int() > 0 && before[4] == "1", "{before:?}");
    server.restart();
    assert_eq!(server.client().run_all(reads), before);
}

#[test]
fn set_repl_cannot_make_a_log_that_fails_to_replay() {
    let mut server = Server::start(&["--appendonly", "yes"]);
    let script = "
        redis.set_repl(redis.REPL_NONE) redis.call('RPUSH', 'list', 'a')
        redis.set_repl(redis.REPL_ALL) return redis.call('LSET', 'list', 0, 'b')";
    assert_eq!(eval(&mut server.client(), script), "OK");
    server.wait_for_log("acts as REPL_ALL");
    server.restart();
    assert_eq!(server.client().run("LRANGE list 0 -1").texts(), ["b"]);
}

#[test]
fn read_only_scripts_cannot_write() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    let (write, refusal) =
        ("return redis.call('SET', 'k', 1)", "not allowed from read-only scripts");
    assert_error(client.call(&["EVAL_RO", write, "0"]), refusal);
    assert_fails(client, &format!("#!lua flags=no-writes\n{write}"), refusal);
    assert_error(client.call(&["EVAL_RO", "#!lua\nreturn 1", "0"]), "with write flag using *_ro");
    assert_eq!(client.run("DBSIZE"), 0);
}

#[test]
fn a_full_server_refuses_scripts_by_their_flags() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    client.ok("SET old 1");
    client.ok("CONFIG SET maxmemory 1");
    let write = "return redis.call('SET', 'k', 1)";
    assert_fails(client, write, "OOM");
    assert_fails(client, "#!lua\nreturn 1", "OOM");
    assert_eq!(eval(client, &format!("#!lua flags=allow-oom\n{write}")), "OK");
    assert_eq!(eval(client, &format!("redis.call('DEL', 'old') {write}")), "OK");
}

#[test]
fn scripts_have_only_their_users_rights() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    client.ok("ACL SETUSER limited on >secret +eval +get ~mine:*");
    client.ok("AUTH limited secret");
    assert!(eval(client, "return redis.call('GET', 'mine:1')").is_nil());
    assert_fails(client, "return redis.call('GET', 'theirs')", "No permissions to access a key");
    assert_fails(client, "return redis.call('SET', 'mine:1', 1)", "run the 'set' command");
    let ask =
        "return {redis.acl_check_cmd('GET', 'mine:1'), redis.acl_check_cmd('GET', 'theirs') or 0}";
    assert_eq!(eval(client, ask).texts(), ["1", "0"]);
}

#[test]
fn the_script_cache_is_shared_and_can_be_flushed() {
    let server = Server::start(&[]);
    let digest = server.client().call(&["SCRIPT", "LOAD", "return {KEYS[1], ARGV[1]}"]).text();
    let client = &mut server.client();
    assert_eq!(client.run(&format!("EVALSHA {} 1 k v", digest.to_uppercase())).texts(), ["k", "v"]);
    assert_error(
        client.run(&format!("EVALSHA {digest} 2 k")),
        "can't be greater than number of args",
    );
    assert_eq!(client.run(&format!("SCRIPT EXISTS {digest} other")).texts(), ["1", "0"]);
    client.ok("SCRIPT FLUSH");
    assert_error(client.run(&format!("EVALSHA {digest} 0")), "NOSCRIPT");
}
