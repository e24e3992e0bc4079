//! Sentinel and twemproxy, as Debian ships them.

use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::{assert_in_step, attach, wait_for_link};
use crate::support::{Client, Port, Server, output_of, wait_until};

const DURABLE: [&str; 4] = ["--appendonly", "yes", "--appendfsync", "always"];

struct Daemon(Child);

impl Daemon {
    fn start(command: &mut Command, port: &Port) -> Daemon {
        let daemon = Daemon(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        wait_until("it listens", || Client::try_connect(("127.0.0.1", port.number)).is_ok());
        daemon
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn sentinel(dir: &Path, port: &Port, primary: &Server) -> Daemon {
    let file = dir.join(format!("sentinel-{}.conf", port.number));
    let settings = format!(
        "bind 127.0.0.1\nport {}\ndir {}\nsentinel monitor main 127.0.0.1 {} 2\n\
         sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 5000\n",
        port.number,
        dir.display(),
        primary.port()
    );
    std::fs::write(&file, settings).unwrap();
    Daemon::start(Command::new("redis-sentinel").arg(file), port)
}

/// What a Sentinel-aware client does for each write: ask where the primary is, and retry.
fn increment_through(sentinels: &[Port]) -> (u16, i64) {
    let (mut outcome, mut sentinels) = (None, sentinels.iter().cycle());
    wait_until("a primary takes the write", || {
        let address = Client::connect(sentinels.next().unwrap().number)
            .run("SENTINEL get-master-addr-by-name main");
        let port = address.items()[1].text().parse().unwrap();
        let reply = Client::try_connect(("127.0.0.1", port))
            .and_then(|mut primary| primary.try_run("INCR n"));
        outcome = reply.ok().filter(|reply| !reply.is_error()).map(|reply| (port, reply.int()));
        outcome.is_some()
    });
    outcome.unwrap()
}

#[test]
#[ignore = "needs redis-sentinel"]
fn sentinel_fails_over_and_the_old_primary_rejoins() {
    let (dir, ports) = (tempfile::tempdir().unwrap(), [(); 3].map(|()| Port::reserve()));
    let file = dir.path().join("replica.conf");
    std::fs::write(&file, "").unwrap();
    let (mut old, new) =
        (Server::start(&DURABLE), Server::builder().config_file(&file).args(&DURABLE).start());
    attach(&new, &old);
    new.client().ok("CONFIG REWRITE");
    assert!(std::fs::read_to_string(&file).unwrap().contains("replicaof"));
    let _sentinels = ports.each_ref().map(|port| sentinel(dir.path(), port, &old));
    for port in &ports {
        wait_until("the sentinels know everyone", || {
            let view = Client::connect(port.number).run("SENTINEL master main");
            view.field("num-slaves") == "1" && view.field("num-other-sentinels") == "2"
        });
    }
    assert_eq!(increment_through(&ports), (old.port(), 1));
    assert_in_step(&old, &new);
    old.kill();
    assert_eq!(increment_through(&ports), (new.port(), 2));
    wait_until("the promotion is written down", || {
        !std::fs::read_to_string(&file).unwrap().contains("replicaof")
    });
    old.restart();
    wait_until("the old primary is demoted", || old.client().info("role") == "slave");
    wait_for_link(&old, "up");
    assert_eq!(increment_through(&ports), (new.port(), 3));
    assert_in_step(&new, &old);
}

#[test]
#[ignore = "needs nutcracker and redis-benchmark"]
fn three_shards_behind_twemproxy_serve_and_recover() {
    let (dir, port, stats_port) = (tempfile::tempdir().unwrap(), Port::reserve(), Port::reserve());
    let mut shards = [(); 3].map(|()| Server::start(&DURABLE));
    let servers: String = shards
        .iter()
        .enumerate()
        .map(|(n, shard)| format!("   - 127.0.0.1:{}:1 shard{n}\n", shard.port()))
        .collect();
    let file = dir.path().join("nutcracker.yml");
    let pool = format!(
        "pool:\n  listen: 127.0.0.1:{}\n  redis: true\n  distribution: ketama\n  hash: murmur\n  servers:\n{servers}",
        port.number
    );
    std::fs::write(&file, pool).unwrap();
    let mut command = Command::new("/usr/sbin/nutcracker");
    let _proxy = Daemon::start(
        command.arg("-c").arg(file).args(["-a", "127.0.0.1", "-s", &stats_port.number.to_string()]),
        &port,
    );
    let options = format!(
        "-h 127.0.0.1 -p {} -n 3000 -r 5000 -P 8 --csv -t set,get,incr,lpush,sadd,hset,zadd,mset",
        port.number
    );
    assert_eq!(
        output_of(Command::new("redis-benchmark").args(options.split(' '))).matches("\n\"").count(),
        8
    );
    let mut client = Client::connect(port.number);
    assert!(
        client
            .pipeline((0..300).map(|n| ["SET".into(), format!("kept:{n}"), n.to_string()]))
            .iter()
            .all(|reply| *reply == "OK")
    );
    for shard in &mut shards {
        let keys = shard.client().run("DBSIZE").int();
        assert!(keys > 1000);
        shard.restart();
        assert_eq!(shard.client().run("DBSIZE"), keys);
    }
    (0..300).for_each(|n| {
        wait_until("the proxy reconnects", || {
            client.run(&format!("GET kept:{n}")) == n.to_string().as_str()
        })
    });
}
