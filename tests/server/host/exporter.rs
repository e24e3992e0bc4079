use std::fs::{self, File};
use std::io::{self, Write};
use std::net::TcpStream;
use std::process::{Child, Command};

use crate::support::{PATIENCE, Port, Server, wait_until};

struct Exporter(Child);

impl Drop for Exporter {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn scrape(address: &str) -> io::Result<String> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    io::read_to_string(stream)
}

#[test]
#[ignore = "needs prometheus-redis-exporter"]
fn prometheus_scrapes_without_errors() {
    let server = Server::start(&["--appendonly", "yes", "--slowlog-log-slower-than", "0"]);
    server.client().run_all(["SET a 1 EX 1000", "RPUSH list x y z", "GET a"]);
    let (port, log) = (Port::reserve(), server.dir().join("exporter.log"));
    let address = format!("127.0.0.1:{}", port.number);
    let mut command = Command::new("prometheus-redis-exporter");
    command.args(["-redis.addr", &format!("127.0.0.1:{}", server.port())]);
    command.args(["-web.listen-address", &address, "-check-single-keys", "list"]);
    let _exporter = Exporter(command.stderr(File::create(&log).unwrap()).spawn().unwrap());

    wait_until("the exporter listens", || TcpStream::connect(&address).is_ok());
    let metrics = scrape(&address).unwrap();
    for expected in [
        "redis_up 1",
        "redis_exporter_last_scrape_error{err=\"\"} 0",
        "redis_db_keys{db=\"db0\"} 2",
        "redis_db_keys_expiring{db=\"db0\"} 1",
        "redis_key_size{db=\"db0\",key=\"list\"} 3",
        "redis_commands_total{cmd=\"rpush\"} 1",
        "redis_aof_enabled 1",
        "redis_config_maxmemory 0",
    ] {
        assert!(metrics.lines().any(|line| line == expected), "no {expected} in {metrics}");
    }
    let log = fs::read_to_string(log).unwrap();
    assert!(!log.contains("level=error"), "{log}");
}
