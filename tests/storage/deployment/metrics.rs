//! What `/metrics` says, and what its port makes of odd clients.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use super::{Samples, Watched, connect, exchange, get, response, samples};
use crate::support::{Port, Server, output_of, wait_until};

const DURABLE: [&str; 4] = ["--appendonly", "yes", "--appendfsync", "always"];

#[track_caller]
fn assert_histogram(samples: &Samples, name: &str, labels: &str, count: f64) {
    let prefix =
        format!("{name}_bucket{{{labels}{}le=\"", if labels.is_empty() { "" } else { "," });
    let bucket = |(series, within): (&String, &f64)| {
        Some((series.strip_prefix(&prefix)?.strip_suffix("\"}")?.parse().unwrap(), *within))
    };
    let mut buckets: Vec<(f64, f64)> = samples.iter().filter_map(bucket).collect();
    buckets.sort_by(|a, b| a.0.total_cmp(&b.0));
    assert!(buckets.len() > 20 && buckets.is_sorted_by_key(|bucket| bucket.1), "{buckets:?}");
    assert_eq!(buckets.last(), Some(&(f64::INFINITY, count)));
    let labels = if labels.is_empty() { String::new() } else { format!("{{{labels}}}") };
    assert_eq!(samples[&format!("{name}_count{labels}")], count);
}

#[test]
fn figures_follow_what_clients_do() {
    let watched = Watched::start(&DURABLE);
    let (before, mut client) = (watched.scrape_all(), watched.server.client());
    let value = "v".repeat(5000);
    (0..3).for_each(|key| client.ok(&format!("SET {key} {value} EX 1000")));
    client.run_all(["GET 0", "GET absent", "LPUSH 0 x"]);
    let after = watched.scrape_all();
    for (series, expected) in [
        ("redis_up", 1),
        ("ringkeep_ready", 1),
        ("redis_connected_clients", 1),
        ("redis_commands_processed_total", 6),
        ("redis_commands_total{cmd=\"set\"}", 3),
        ("redis_commands_failed_calls_total{cmd=\"lpush\"}", 1),
        ("redis_errors_total{err=\"WRONGTYPE\"}", 1),
        ("redis_db_keys_expiring{db=\"db0\"}", 3),
        ("redis_keyspace_misses_total", 1),
        ("redis_rdb_last_bgsave_status", 1),
    ] {
        assert_eq!(after.get(series), Some(&expected.into()), "{series}");
    }
    assert!((900.0..=1000.0).contains(&after["redis_db_avg_ttl_seconds{db=\"db0\"}"]));
    let gain = |series: &str| after[series] - before[series];
    assert_eq!(gain("ringkeep_aof_batch_size_bytes_bucket{le=\"4096\"}"), 0.0);
    assert_eq!(gain("ringkeep_aof_batch_size_bytes_bucket{le=\"8192\"}"), 3.0);
    assert!(gain("ringkeep_aof_sync_duration_seconds_count") >= 3.0);
    let syncs = after["ringkeep_aof_sync_duration_seconds_count"];
    assert_histogram(&after, "ringkeep_aof_sync_duration_seconds", "", syncs);
    assert_histogram(
        &after,
        "ringkeep_aof_batch_size_bytes",
        "",
        client.info_int("aof_batches") as f64,
    );
    assert_histogram(&after, "redis_commands_latencies_usec", "cmd=\"get\"", 2.0);
}

#[test]
fn no_key_or_secret_is_shown() {
    let watched = Watched::start(&[
        "--requirepass",
        "secret1",
        "--masterauth",
        "secret2",
        "--slowlog-log-slower-than",
        "0",
        "--rename-command",
        "GET",
        "secret3",
        "--rename-command",
        "INFO",
        "",
    ]);
    let mut client = watched.server.client();
    client.ok("AUTH secret1");
    client.run_all(["SET secret4 secret5", "secret3 secret4", "secret6", "CLIENT SETNAME secret7"]);
    client.run_all(["ACL SETUSER secret8", "AUTH secret8 secret9", "RPUSH list secret10"]);
    client.call(&["EVAL", "return redis.error_reply(KEYS[1] .. ' is odd')", "1", "SECRET"]);
    let all = watched.scrape_all();
    assert_eq!(
        (all["redis_errors_total{err=\"other\"}"], all["redis_db_keys{db=\"db0\"}"]),
        (1.0, 2.0)
    );
    let text = format!("{all:?}").to_lowercase();
    assert!(!text.contains("secret") && !text.contains("ringkeep-test"), "{text}");
}

#[test]
fn the_port_follows_bind_and_must_be_free() {
    let watched = Watched::start(&["--bind", "127.0.0.1", "127.0.0.2"]);
    let reaches = |host| TcpStream::connect((host, watched.port.number)).is_ok();
    assert_eq!(["127.0.0.1", "127.0.0.2", "127.0.0.3"].map(reaches), [true, true, false]);

    let port = Port::reserve();
    let _taken = TcpListener::bind(("127.0.0.1", port.number)).unwrap();
    let log = Server::builder().args(&["--metrics-port", &port.number.to_string()]).fail().log;
    assert!(log.contains("metrics-port: ") && log.contains("already in use"), "{log}");
    assert!(!Server::start(&[]).log().contains("Serving metrics"));
}

#[test]
fn odd_requests_get_their_status() {
    let watched = Watched::start(&[]);
    let port = watched.port.number;
    let endless = format!("GET /healthz HTTP/1.1\r\nX: {}", "x".repeat(20_000));
    for (request, status) in [
        ("GET /healthz?probe=1 HTTP/1.1\r\nHost: a\r\n\r\n", 200),
        ("GET / HTTP/1.1\r\n\r\n", 404),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", 405),
        ("*1\r\n$4\r\nPING\r\n", 400),
        (&endless, 431),
    ] {
        assert_eq!(exchange(port, request.as_bytes()).0, status, "{:.40}", request);
    }
    assert_eq!(exchange(port, b"HEAD /metrics HTTP/1.1\r\n\r\n"), (200, String::new()));

    let mut slow = connect(port);
    for byte in b"GET /readyz HTTP/1.1\r\n\r\n" {
        assert_eq!(watched.get("/healthz").0, 200);
        slow.write_all(&[*byte]).unwrap();
    }
    assert_eq!(response(slow), (200, "ready\n".into()));
}

#[test]
fn more_scrapes_at_once_than_there_are_connections_are_all_answered() {
    let watched = Watched::start(&[]);
    let ask = |_| {
        let mut socket = connect(watched.port.number);
        socket.write_all(b"GET http://localhost/metrics HTTP/1.1\r\n\r\n").unwrap();
        socket
    };
    let scrapes: Vec<_> = (0..40).map(ask).collect();
    scrapes.into_iter().for_each(|socket| assert_eq!(response(socket).0, 200));
}

#[test]
fn idle_connections_are_bounded_and_do_not_keep_probes_out() {
    let watched = Watched::start(&[]);
    let idle: Vec<_> = (0..100).map(|_| connect(watched.port.number)).collect();
    assert_eq!(watched.get("/healthz").0, 200);
    let is_open = |mut socket: &TcpStream| {
        socket.set_nonblocking(true).unwrap();
        socket.read(&mut [0]).is_err()
    };
    assert!(idle.iter().filter(|socket| is_open(socket)).count() <= 16);
}

struct Exporter(Child);

impl Drop for Exporter {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A primary and its replica, which between them have every metric.
fn pair() -> [Watched; 2] {
    let primary = Watched::start(&DURABLE);
    let replica = Watched::start(&["--replicaof", "127.0.0.1", &primary.server.port().to_string()]);
    let mut client = primary.server.client();
    client.run_all(["SET a 1 EX 1000", "LPUSH a x", "CONFIG GET port"]);
    assert_eq!(client.run("WAIT 1 0"), 1);
    [primary, replica]
}

#[test]
#[ignore = "needs prometheus-redis-exporter"]
fn series_that_start_with_redis_are_the_exporters() {
    for watched in &pair() {
        let (port, ours) = (Port::reserve(), watched.scrape_all());
        let mut command = Command::new("prometheus-redis-exporter");
        command.args(["-redis.addr", &format!("127.0.0.1:{}", watched.server.port())]);
        command.args(["-web.listen-address", &format!("127.0.0.1:{}", port.number)]);
        let _exporter = Exporter(command.stderr(Stdio::null()).spawn().unwrap());
        wait_until("it listens", || TcpStream::connect(("127.0.0.1", port.number)).is_ok());
        let theirs = samples(&get(port.number, "/metrics").1);
        // Debian's exporter is older than the histogram, and the labels of the instance are our own.
        let is_shared = |series: &&String| {
            !["ringkeep_", "redis_commands_latencies_usec", "redis_instance_info"]
                .iter()
                .any(|own| series.starts_with(own))
        };
        let shared: Vec<_> = ours.keys().filter(is_shared).collect();
        let unknown: Vec<_> =
            shared.iter().filter(|series| !theirs.contains_key(**series)).collect();
        assert!(shared.len() > 70 && unknown.is_empty(), "{unknown:?} of {}", shared.len());
    }
}

#[test]
#[ignore = "needs python3-prometheus-client"]
fn prometheus_own_parser_reads_every_sample() {
    let script = "import sys\nfrom prometheus_client.parser import text_fd_to_metric_families as read\n\
                  print(sum(len(it.samples) for it in read(open(sys.argv[1])) if it.type != 'unknown'))";
    for watched in &pair() {
        let (text, path) = (watched.get("/metrics").1, watched.server.dir().join("metrics"));
        std::fs::write(&path, &text).unwrap();
        let count = output_of(Command::new("/usr/bin/python3").args(["-c", script]).arg(path));
        assert_eq!(count.trim().parse(), Ok(samples(&text).len()));
    }
}
