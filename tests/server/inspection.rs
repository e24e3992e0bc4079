use crate::support::Server;

#[test]
fn monitor_shows_commands_as_text_and_hides_passwords() {
    let server = Server::start(&[]);
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.ok("MONITOR");
    client.call(&["SET", "k", "a\r\n+\"b"]);
    client.run_all(["AUTH secret", "MULTI", "INCR n", "EXEC"]);
    for shown in [
        r#""SET" "k" "a\r\n+\"b""#,
        r#""AUTH" "(redacted)""#,
        r#""MULTI""#,
        r#""INCR" "n""#,
        r#""EXEC""#,
    ] {
        assert_eq!(monitor.read().text().split_once("] ").unwrap().1, shown);
    }
}

#[test]
fn slow_commands_reach_the_slow_log_and_the_latency_monitor() {
    let server =
        Server::start(&["--enable-debug-command", "yes", "--latency-monitor-threshold", "20"]);
    let mut client = server.client();
    client.ok("DEBUG SLEEP 0.03");
    assert_eq!(
        client.run("SLOWLOG GET 1").items()[0].items()[3].texts(),
        ["DEBUG", "SLEEP", "0.03"]
    );
    assert!(client.run("LATENCY HISTORY command").items()[0].items()[1].int() >= 30);
    client.run_all(["CONFIG SET slowlog-log-slower-than 0", "CONFIG SET masterauth secret"]);
    assert_eq!(client.run("SLOWLOG GET 1").items()[0].items()[3].texts()[3], "(redacted)");
}

#[test]
fn info_counts_what_happened() {
    let server = Server::start(&["--threads", "2"]);
    let mut client = server.client();
    client.run_all(["SET a 1", "SET b 1 EX 100", "GET a", "GET c", "LPUSH a x", "GET"]);
    let info = server.client().run("INFO all").text();
    for line in [
        "keyspace_hits:1\r",
        "keyspace_misses:1\r",
        "db0:keys=2,expires=1,",
        "errorstat_WRONGTYPE:count=1\r",
        "cmdstat_set:calls=2,",
    ] {
        assert!(info.contains(line), "{line} is not in {info}");
    }
    client.ok("CONFIG RESETSTAT");
    assert_eq!(client.info_int("keyspace_hits") + client.info_int("total_error_replies"), 0);
}

#[test]
fn command_reports_key_positions_from_the_table() {
    let server = Server::start(&[]);
    let mut client = server.client();
    assert_eq!(client.run("COMMAND GETKEYS MSET a 1 b 2").texts(), ["a", "b"]);
    assert_eq!(client.run("COMMAND GETKEYS SINTERCARD 2 a b LIMIT 1").texts(), ["a", "b"]);
    assert_eq!(client.run("COMMAND INFO rename").items()[0].items()[3..6], [1, 2, 1]);
    assert_eq!(client.run("COMMAND").items().len() as i64, client.run("COMMAND COUNT").int());
}
