//! Everything that takes memory at once, where the kernel kills a server that takes too much.

use std::fs;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::*;
use crate::support::encode;

const MAXMEMORY: i64 = 400 * MB;

struct Cgroup(PathBuf);

impl Cgroup {
    /// Version 2 lets no group with processes have limited children, so there it stands at the root.
    fn with_memory(bytes: i64) -> Self {
        let own = fs::read_to_string("/proc/self/cgroup").unwrap();
        let (parent, limit, swap) = match own.lines().find_map(|line| line.split_once(":memory:")) {
            Some((_, group)) => (format!("memory{group}"), "limit_in_bytes", "swappiness"),
            None => (String::new(), "max", "swap.max"),
        };
        let name = format!("ringkeep-test-{}", std::process::id());
        let group = Cgroup(Path::new("/sys/fs/cgroup").join(parent).join(name));
        fs::create_dir(&group.0).unwrap();
        fs::write(group.0.join(format!("memory.{limit}")), bytes.to_string()).unwrap();
        // Absent where there is no swap.
        _ = fs::write(group.0.join(format!("memory.{swap}")), "0");
        group
    }

    fn start(&self, args: &[&str]) -> Server {
        let members = fs::File::create(self.0.join("cgroup.procs")).unwrap();
        let join = move |command: &mut std::process::Command| {
            let members = members.try_clone().unwrap();
            // SAFETY: the child makes one system call, which neither allocates nor locks.
            unsafe { command.pre_exec(move || (&members).write_all(b"0")) };
        };
        Server::builder().args(args).command(join).start()
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        _ = fs::remove_dir(&self.0);
    }
}

fn small_writes(server: &Server, random: &mut Rng) {
    // The size changes from one call to the next, which leaves pages sparse.
    let (prefix, value_bytes) = (format!("s{}:", random.u16(..)), 50 << random.u8(..6));
    fill(&mut server.client(), &prefix, 20_000, value_bytes);
}

fn large_writes(server: &Server, random: &mut Rng) {
    set_megabytes(&mut server.client(), &format!("large{}", random.u8(..20)), random.usize(1..=30));
}

fn scripts(server: &Server, random: &mut Rng) {
    let script = "local item = string.rep('x', ARGV[1])
        for i = 1, 500 do redis.call('RPUSH', KEYS[1], item .. i) end
        return #redis.call('LRANGE', KEYS[1], -500, -1)";
    let (key, bytes) = (format!("list{}", random.u16(..)), random.usize(..8000).to_string());
    assert_eq!(server.client().call(&["EVAL", script, "1", &key, &bytes]), 500);
}

fn slow_readers(server: &Server, random: &mut Rng) {
    set_megabytes(&mut server.client(), "read", 2);
    let mut readers: Vec<_> = (0..10).map(|_| server.client()).collect();
    for reader in &mut readers {
        // The server may close the largest.
        _ = reader.try_send_raw(&encode(&["GET", "read"]).repeat(random.usize(1..100)));
    }
    std::thread::sleep(Duration::from_secs(2));
}

fn saves(server: &Server, random: &mut Rng) {
    server.client().run(if random.bool() { "BGSAVE" } else { "BGREWRITEAOF" });
    std::thread::sleep(Duration::from_secs(3));
}

fn stalled_replica(server: &Server, random: &mut Rng) {
    let mut replica = server.client();
    replica.send("PSYNC ? -1");
    std::thread::sleep(Duration::from_secs(random.u64(3..8)));
}

#[test]
#[ignore = "needs root, for a cgroup"]
fn a_mixed_load_fits_in_half_as_much_again_as_maxmemory() {
    let seconds = std::env::var("RINGKEEP_MIX_SECONDS").map_or(15, |text| text.parse().unwrap());
    let group = Cgroup::with_memory(MAXMEMORY * 3 / 2);
    let settings = format!(
        "--threads 2 --appendonly yes --maxmemory {MAXMEMORY} --maxmemory-policy allkeys-lru"
    );
    let server = group.start(&settings.split(' ').collect::<Vec<_>>());
    let deadline = Instant::now() + Duration::from_secs(seconds);
    let loads = [small_writes, large_writes, scripts, slow_readers, saves, stalled_replica];
    std::thread::scope(|scope| {
        for (seed, load) in (0..).zip(loads) {
            let (server, mut random) = (&server, Rng::with_seed(seed));
            scope.spawn(move || {
                while Instant::now() < deadline {
                    load(server, &mut random);
                    std::thread::sleep(Duration::from_millis(100));
                }
            });
        }
    });
    let mut client = server.client();
    let evicted = client.info_int("evicted_keys");
    println!("peak {} MiB, {evicted} keys evicted", peak_resident_bytes(&server) / MB);
    assert!(evicted > 0 && client.run("DBSIZE").int() > 0);
}
