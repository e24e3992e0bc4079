//! Scripts that run too long.

use super::{assert_error, eval, load_function};
use crate::support::{Client, Server, encode, wait_until};

fn start(threads: &str) -> Server {
    Server::start(&["--busy-reply-threshold", "10", "--threads", threads, "--appendonly", "yes"])
}

fn wait_until_busy(other: &mut Client) {
    wait_until("BUSY", || other.run("GET key").is_error());
    assert_error(other.run("GET key"), "BUSY");
}

#[test]
fn a_killed_script_cannot_carry_on() {
    let spin = "local function spin() while true do end end";
    for threads in ["1", "4"] {
        let server = start(threads);
        let mut client = server.client();
        for body in [
            "spin()",
            "while true do pcall(spin) end",
            "xpcall(spin, spin)",
            "xpcall(error, spin)",
            "return pcall(spin)",
            "coroutine.resume(coroutine.create(spin)) redis.call('SET', 'key', 1)",
            "local function grow(n) for _ = 1, n > 0 and 50 or 0 do coroutine.resume(coroutine.create(grow), n - 1) end end grow(50)",
        ] {
            client.send_raw(&encode(&["EVAL", &format!("{spin} {body}"), "0"]));
            let mut other = server.client();
            wait_until_busy(&mut other);
            assert_error(other.run("FUNCTION KILL"), "You can only call SCRIPT KILL");
            other.ok("SCRIPT KILL");
            assert_error(client.read(), "Script killed by user");
            assert_eq!(eval(&mut client, "return redis.call('EXISTS', 'key')"), 0, "{body}");
        }
        assert_error(client.run("SCRIPT KILL"), "NOTBUSY");
    }
}

#[test]
fn a_busy_function_is_reported_and_killed() {
    let server = start("2");
    let (mut client, mut other) = (server.client(), server.client());
    load_function(&mut client, "spin", "while true do end");
    client.send("FCALL spin 0 argument");
    wait_until_busy(&mut other);
    let running = other.run("FUNCTION STATS").field("running_script");
    assert_eq!(running.field("command").texts(), ["FCALL", "spin", "0", "argument"]);
    assert_error(other.run("SCRIPT KILL"), "You can only call FUNCTION KILL");
    other.ok("FUNCTION KILL");
    assert_error(client.read(), "Script killed by user");
    assert!(client.run("FUNCTION STATS").field("running_script").is_nil());
}

#[test]
fn a_script_that_wrote_ends_only_with_the_server_and_leaves_nothing() {
    let mut server = start("2");
    let (mut client, mut other) = (server.client(), server.client());
    client.ok("SET before 1");
    client.send_raw(&encode(&["EVAL", "redis.call('SET', 'half', 1) while true do end", "0"]));
    wait_until_busy(&mut other);
    assert_error(other.run("SCRIPT KILL"), "UNKILLABLE");
    other.send("SHUTDOWN NOSAVE");
    assert!(server.wait_exit().success());
    server.restart();
    assert_eq!(server.client().run("KEYS *").texts(), ["before"]);
}

#[test]
fn loading_a_library_times_out() {
    let server = start("1");
    let reply = server.client().call(&["FUNCTION", "LOAD", "#!lua name=spin\nwhile true do end"]);
    assert_error(reply, "FUNCTION LOAD timeout");
}
