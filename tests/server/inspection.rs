use crate::support::{Server, wait_until};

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

#[test]
fn the_command_log_keeps_large_requests_and_replies() {
    let server = Server::start(&["--commandlog-request-larger-than", "500"]);
    let (mut client, value) = (server.client(), "v".repeat(1000));
    client.ok("CONFIG SET commandlog-reply-larger-than 900 commandlog-large-reply-max-len 2");
    client.run_all([&format!("SET key {value}"), "GET key", "GET key", "MGET key", "GET missing"]);
    let requests = client.run("COMMANDLOG GET -1 large-request");
    let [request] = requests.items() else { panic!("{requests:?}") };
    assert_eq!(
        (request.items()[2].int(), request.items()[3].items()[0].text()),
        (1031, "SET".into())
    );
    assert_eq!(
        client.run("COMMANDLOG GET 1 large-reply").items()[0].items()[3].texts(),
        ["MGET", "key"]
    );
    assert_eq!(client.run("COMMANDLOG LEN large-reply"), 2);
    client.ok("COMMANDLOG RESET large-reply");
    assert_eq!(
        client.run_all(["COMMANDLOG LEN large-reply", "COMMANDLOG LEN large-request"]),
        [0, 1]
    );
    assert!(client.run("COMMANDLOG LEN large").is_error());
}

#[test]
fn the_server_describes_itself_as_a_standalone_redis_8() {
    let server = Server::start(&[]);
    let mut client = server.client();
    assert!(client.info("redis_version").starts_with("8.2."));
    assert!(client.run("MODULE LIST").items().is_empty());
    assert!(client.run("MODULE LOAD any.so").error().contains("loads no modules"));
    assert_eq!(client.run("DEBUG ERROR CUSTOM").error(), "CUSTOM");
}

#[test]
fn the_doctor_notices_a_peak_and_lazy_frees_are_counted() {
    let server = Server::start(&[]);
    let mut client = server.client();
    assert!(client.run("MEMORY DOCTOR").text().starts_with("Nothing"));
    client.run_all(["DEBUG POPULATE 2000 key 20000", "FLUSHDB"]);
    wait_until("they are freed", || client.info_int("lazyfreed_objects") == 2000);
    assert!(client.run("MEMORY DOCTOR").text().contains("at the peak"));
}

#[test]
fn a_background_save_can_be_cancelled_and_a_safe_shutdown_stops() {
    let mut server = Server::start(&["--rdb-key-save-delay", "100000000", "--save", ""]);
    let mut client = server.client();
    assert!(client.run("BGSAVE CANCEL").error().contains("not in progress"));
    client.run_all(["SET key v", "BGSAVE"]);
    assert_eq!(client.run("BGSAVE CANCEL"), "Background saving cancelled");
    wait_until("it ends", || client.info_int("rdb_bgsave_in_progress") == 0);
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
    assert!(!server.dir().join("dump.rdb").exists());
    client.send("SHUTDOWN SAFE");
    assert!(server.wait_exit().success());
}

#[test]
fn a_monitor_sees_the_end_of_a_transaction_that_does_not_run() {
    let server = Server::start(&[]);
    let mut monitor = server.client();
    monitor.ok("MONITOR");
    server.client().run_all(["MULTI", "NONSENSE", "EXEC", "WATCH a", "INCR a", "MULTI", "EXEC"]);
    for command in ["MULTI", "EXEC", "WATCH", "INCR", "MULTI", "EXEC"] {
        assert!(monitor.read().text().contains(command), "{command}");
    }
}

#[test]
fn the_slow_log_has_a_scripts_commands_and_no_user_names() {
    let server = Server::start(&["--slowlog-log-slower-than", "0"]);
    let mut client = server.client();
    client.run_all(["ACL GETUSER someone", "EVAL redis.call('PING') 0"]);
    let log = client.run("SLOWLOG GET");
    assert_eq!(log.items()[1].items()[3].texts(), ["PING"]);
    assert_eq!(log.items()[2].items()[3].texts(), ["ACL", "GETUSER", "(redacted)"]);
}
