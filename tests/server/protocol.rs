use std::io::Read;
use std::net::Shutdown;
use std::process::Command;

use crate::support::{Reply, Server, output_of, wait_until};

#[test]
fn malformed_input_gets_an_error_and_closes_only_that_connection() {
    let server = Server::start(&[]);
    let mut bystander = server.client();
    for (input, error) in [
        (&b"*2\r\n$3\r\nGET\r\n$-5\r\n"[..], "invalid bulk length"),
        (b"*1\r\n$99999999999\r\n", "invalid bulk length"),
        (b"*99999999999\r\n", "invalid multibulk length"),
        (b"*1\r\nPING\r\n", "expected '$', got 'P'"),
        (b"SET a \"b\r\n", "unbalanced quotes in request"),
        (&[b'x'; 70_000], "too big inline request"),
    ] {
        let mut client = server.client();
        client.send_raw(&[b"INCR before\r\n", input].concat());
        assert!(client.read().int() > 0);
        assert_eq!(client.read().error(), format!("ERR Protocol error: {error}"));
        assert!(client.is_closed());
    }
    assert_eq!(bystander.run("GET before"), "6");
}

#[test]
fn inline_empty_and_split_requests_mix_in_one_pipeline() {
    let server = Server::start(&[]);
    let mut client = server.client();
    for byte in b"SET k 'a b'\r\n\r\n*0\r\n*-1\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\nPING\n" {
        client.send_raw(&[*byte]);
    }
    assert_eq!([(); 3].map(|()| client.read().text()), ["OK", "a b", "PONG"]);
}

#[test]
fn an_http_request_is_dropped_before_its_body_runs() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.send_raw(b"POST / HTTP/1.1\r\nHost: x\r\n\r\nSET planted 1\r\n");
    assert!(client.is_closed());
    assert_eq!(server.client().run("EXISTS planted"), 0);
}

#[test]
fn a_client_that_stops_writing_still_gets_its_replies() {
    let server = Server::start(&["--appendonly", "yes", "--appendfsync", "always"]);
    let mut client = server.client();
    client.send_raw(b"SET a 1\r\nGET a\r\n");
    client.socket().shutdown(Shutdown::Write).unwrap();
    let mut replies = String::new();
    client.input().read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n$1\r\n1\r\n");
}

#[test]
fn unread_replies_hold_commands_back_without_deadlocking_the_writer() {
    const GETS: usize = 200;
    let server = Server::start(&[]);
    let (mut client, mut observer) = (server.client(), server.client());
    let value = vec![b'v'; 1 << 20];
    client.call(&[&b"SET"[..], b"big", &value]);
    // More input than any socket buffer holds follows the GETs, and is written before any reading.
    let padding = crate::support::encode(&[&b"EXISTS"[..], &value]).repeat(30);
    client.send_raw(&[&b"GET big\r\n".repeat(GETS), &padding[..], b"SET last 1\r\n"].concat());
    assert_eq!(observer.run("EXISTS last"), 0);
    assert!(observer.info_int("client_recent_max_output_buffer") < 20 << 20);
    (0..GETS).for_each(|_| assert_eq!(client.read().bytes().len(), value.len()));
    (0..30).for_each(|_| assert_eq!(client.read(), 0));
    assert_eq!(client.read(), "OK");
}

#[test]
fn the_query_buffer_limit_closes_the_connection() {
    let server = Server::start(&["--client-query-buffer-limit", "1mb"]);
    let mut client = server.client();
    let _ =
        client.try_send_raw(&[&b"*2\r\n$3\r\nGET\r\n$9000000\r\n"[..], &[b'k'; 3 << 20]].concat());
    assert!(client.is_closed());
    wait_until("it is counted", || {
        server.client().info_int("client_query_buffer_limit_disconnections") == 1
    });
}

#[test]
fn hello_switches_the_protocol() {
    let server = Server::start(&[]);
    let mut client = server.client();
    assert!(client.run("HELLO 4").error().starts_with("NOPROTO"));
    assert_eq!(client.run("HELLO 3 SETNAME me").field("proto"), 3);
    client.run("HSET h f v");
    assert!(matches!(client.run("HGETALL h"), Reply::Map(_)));
    assert_eq!(client.run_all(["CLIENT GETNAME", "RESET"]), ["me", "RESET"]);
    assert!(matches!(client.run("HGETALL h"), Reply::Array(_)));
}

#[test]
fn help_and_version_exit_without_serving() {
    let run = |flag| output_of(Command::new(env!("CARGO_BIN_EXE_ringkeep")).arg(flag));
    assert!(run("--help").starts_with("Usage: ringkeep"));
    assert!(run("--version").contains(env!("CARGO_PKG_VERSION")));
}

#[test]
#[ignore = "needs redis-cli and redis-benchmark"]
fn redis_cli_and_every_default_benchmark_work() {
    let server = Server::start(&["--appendonly", "yes"]);
    let run = |tool, args: &[&str]| {
        output_of(
            Command::new(tool)
                .args(["-h", "127.0.0.1", "-p", &server.port().to_string()])
                .args(args),
        )
    };
    assert_eq!(run("redis-cli", &["PING"]).trim(), "PONG");
    let report = run("redis-benchmark", &["-n", "700", "--csv"]);
    for test in
        ["PING_INLINE", "SET", "INCR", "RPOP", "SPOP", "HSET", "ZPOPMIN", "LRANGE_600", "MSET"]
    {
        assert!(report.contains(&format!("\"{test}")), "{report}");
    }
    assert_eq!(server.client().info_int("total_error_replies"), 0);
}

#[test]
#[ignore = "needs redis-cli"]
fn a_log_can_be_piped_in_without_errors() {
    let mut source = Server::start(&["--appendonly", "yes", "--aof-timestamp-enabled", "yes"]);
    let mut client = source.client();
    for line in ["SET gone 1", "FLUSHDB", "INCR n", "INCR n"] {
        assert!(!client.run(line).is_error());
    }
    assert!(source.terminate().success());
    let log = std::fs::File::open(source.dir().join("appendonlydir/appendonly.aof.1.incr.aof"));
    let target = Server::start(&[]);
    let mut pipe = std::process::Command::new("redis-cli");
    pipe.args(["-p", &target.port().to_string(), "--pipe"]).stdin(log.unwrap());
    assert!(crate::support::output_of(&mut pipe).contains("errors: 0"));
    assert_eq!(target.client().run_all(["DBSIZE", "INCR n"]), [1, 3]);
}
