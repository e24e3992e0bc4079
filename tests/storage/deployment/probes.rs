//! The port answers while the server cannot, and says why it cannot.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::Watched;
use crate::support::{Builder, Server, output_of, wait_until};

/// Holds reads and syncs of files for as long as a file named `hang` exists.
const HANGING_DISK: &str = r#"
#define _GNU_SOURCE
#include <sys/syscall.h>
#include <unistd.h>
static void hang(void) { while (access("hang", F_OK) == 0) usleep(1000); }
ssize_t pread64(int fd, void *bytes, size_t count, off64_t at) {
    hang();
    return syscall(SYS_pread64, fd, bytes, count, at);
}
int fdatasync(int fd) {
    hang();
    return syscall(SYS_fdatasync, fd);
}"#;

fn on_hanging_disk(dir: &Path) -> Builder {
    fs::write(dir.join("disk.c"), HANGING_DISK).unwrap();
    output_of(
        Command::new("cc").args(["-shared", "-fPIC", "-o", "disk.so", "disk.c"]).current_dir(dir),
    );
    let library = dir.join("disk.so");
    let builder = Server::builder().dir(dir).args(&["--io-backend", "epoll"]);
    builder.command(move |command| _ = command.env("LD_PRELOAD", &library))
}

#[test]
fn while_loading() {
    let mut earlier = Server::start(&[]);
    earlier.client().run_all(["SET k v", "SAVE"]);
    earlier.kill();
    let hang = earlier.dir().join("hang");
    fs::write(&hang, "").unwrap();
    let watched = Watched::spawn(on_hanging_disk(earlier.dir()));
    watched.wait_for_readiness(503, "loading");
    let samples = watched.scrape();
    assert_eq!((samples["redis_loading_dump_file"], samples["ringkeep_ready"]), (1.0, 0.0));
    fs::remove_file(hang).unwrap();
    watched.wait_for_readiness(200, "ready");
    assert_eq!(watched.scrape_all()["redis_db_keys{db=\"db0\"}"], 1.0);
}

#[test]
fn while_the_disk_hangs() {
    let dir = tempfile::tempdir().unwrap();
    let durable = ["--appendonly", "yes", "--appendfsync", "always"];
    let watched = Watched::spawn(on_hanging_disk(dir.path()).args(&durable));
    watched.wait_for_readiness(200, "ready");
    let (mut client, hang) = (watched.server.client(), dir.path().join("hang"));
    fs::write(&hang, "").unwrap();
    client.send("SET k v");
    wait_until("the write waits", || {
        watched.scrape_all()["ringkeep_aof_unsynced_age_seconds"] > 0.2
    });
    assert_eq!(watched.get("/healthz").0, 200);
    fs::remove_file(hang).unwrap();
    assert_eq!(client.read(), "OK");
    assert!(watched.scrape()["ringkeep_aof_sync_duration_seconds_sum"] > 0.1);
}

#[test]
fn while_a_script_runs() {
    let watched = Watched::start(&["--busy-reply-threshold", "3000"]);
    let mut client = watched.server.client();
    client.send_raw(&crate::support::encode(&["EVAL", "while true do end", "0"]));
    wait_until("it holds the shards", || watched.scrape()["ringkeep_scrape_complete"] == 0.0);
    watched.wait_for_readiness(503, "a script is busy");
    let samples = watched.scrape();
    assert!(samples["ringkeep_script_busy"] == 1.0 && samples["redis_memory_used_bytes"] > 0.0);
    assert!(!samples.contains_key("redis_connected_clients"));
    watched.server.client().ok("SCRIPT KILL");
    watched.wait_for_readiness(200, "ready");
    assert!(watched.scrape_all().contains_key("redis_connected_clients"));
}

#[test]
fn while_the_disk_is_full() {
    let watched = Watched::start(&["--appendonly", "yes"]);
    watched.server.limit_file_size(Some(1 << 20));
    let (mut client, value) = (watched.server.client(), "v".repeat(1 << 20));
    wait_until("a write is refused", || client.call(&["SET", "k", &value]).is_error());
    watched.wait_for_readiness(503, "the log cannot be written");
    assert_eq!(watched.scrape()["redis_aof_last_write_status"], 0.0);
    watched.server.limit_file_size(None);
    watched.wait_for_readiness(200, "ready");
}

#[test]
fn a_replica_without_its_primary_is_ready_if_it_serves_stale_data() {
    let mut primary = Server::start(&[]);
    let port = primary.port().to_string();
    let watched =
        Watched::start(&["--replicaof", "127.0.0.1", &port, "--replica-serve-stale-data", "no"]);
    watched.wait_for_readiness(200, "ready");
    primary.kill();
    watched.wait_for_readiness(503, "the link to the primary is down");
    let link = format!("redis_master_link_up{{master_host=\"127.0.0.1\",master_port=\"{port}\"}}");
    assert_eq!(watched.scrape_all()[&link], 0.0);
    watched.server.client().ok("CONFIG SET replica-serve-stale-data yes");
    watched.wait_for_readiness(200, "ready");
}
