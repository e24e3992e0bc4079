//! A server on a disk that is full, or that does not answer.

use std::time::Duration;

use crate::disk::{Disk, FileSystem};
use crate::support::{Client, Server, encode, wait_until};

const POLICIES: [&str; 3] = ["always", "everysec", "no"];
/// How long a reply must stay away to count as held back.
const SILENCE: Duration = Duration::from_millis(300);

fn start(disk: &Disk, policy: &str) -> Server {
    let args = ["--appendonly", "yes", "--appendfsync", policy, "--save", ""];
    let server = Server::builder().dir(disk.root()).args(&args).start();
    server.client().ok("SET settled before");
    server
}

fn assert_serves_reads(server: &Server) {
    let mut client = server.client();
    assert_eq!(client.run("PING"), "PONG");
    assert_eq!(client.run("GET settled"), "before");
    assert_eq!(client.info("aof_enabled"), "1");
}

/// Writes until one write is not acknowledged, and returns how many were.
fn write_until_stuck(server: &Server) -> usize {
    let (mut writer, mut observer) = (server.client(), server.client());
    let value = "v".repeat(64 << 10);
    let is_stuck = |number: &usize| {
        writer.send(&format!("SET key:{number} {value}"));
        loop {
            match writer.read_within(SILENCE) {
                Some(reply) => return reply.is_error(),
                None if observer.info("aof_last_write_status") == "err" => return true,
                None => {}
            }
        }
    };
    (0..4000).find(is_stuck).expect("a full disk took 250 MB")
}

fn assert_holds(client: &mut Client, key_count: usize) {
    let lengths = client.run_all((0..key_count).map(|number| format!("STRLEN key:{number}")));
    assert!(lengths.iter().all(|length| *length == 64 << 10), "an acknowledged write is lost");
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_full_disk_refuses_writes_until_space_returns() {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        for policy in POLICIES {
            let disk = Disk::new(file_system);
            let mut server = start(&disk, policy);
            let ballast = disk.fill();
            let acknowledged = write_until_stuck(&server);
            let mut client = server.client();
            assert!(client.run("SET refused 1").error().starts_with("MISCONF"), "{policy}");
            assert_serves_reads(&server);
            drop(ballast);
            wait_until("writes resume", || client.run("SET resumed 1") == "OK");
            server.restart();
            let mut client = server.client();
            assert_holds(&mut client, acknowledged);
            assert_eq!(client.run("EXISTS resumed"), 1);
            assert_eq!(client.run("EXISTS refused"), 0);
        }
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_kill_on_a_full_disk_loses_nothing_acknowledged() {
    for policy in POLICIES {
        let disk = Disk::new(FileSystem::Ext4);
        let mut server = start(&disk, policy);
        let ballast = disk.fill();
        let acknowledged = write_until_stuck(&server);
        server.kill();
        drop(ballast);
        server.restart();
        assert_holds(&mut server.client(), acknowledged);
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn jobs_that_meet_a_full_disk_leave_the_old_files_whole() {
    let disk = Disk::new(FileSystem::Ext4);
    let mut server = start(&disk, "everysec");
    let mut client = server.client();
    client.ok("SAVE");
    let dump = std::fs::read(disk.root().join("dump.rdb")).unwrap();
    client.ok("SET later 1");
    let ballast = disk.fill();
    assert!(client.run("SAVE").is_error());
    client.run("BGREWRITEAOF");
    wait_until("the rewrite fails", || client.info("aof_last_bgrewrite_status") == "err");
    assert_eq!(std::fs::read(disk.root().join("dump.rdb")).unwrap(), dump);
    drop(ballast);
    wait_until("writes resume", || client.run("SET resumed 1") == "OK");
    server.restart();
    assert_eq!(server.client().run("EXISTS settled later resumed"), 3);
}

/// Sends writes without reading replies, until the server stops taking them. Returns their bytes.
fn flood(client: &mut Client) -> usize {
    client.socket().set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    let request = encode(&["SET", "flood", &"v".repeat(64 << 10)]);
    let taken = (0..16_000).take_while(|_| client.try_send_raw(&request).is_ok()).count();
    taken * request.len()
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_hung_disk_holds_writers_only() {
    for policy in POLICIES {
        let disk = Disk::new(FileSystem::Ext4);
        let mut server = start(&disk, policy);
        let (mut writer, mut operator) = (server.client(), server.client());
        let hang = disk.hang();
        writer.send("SET pending 1");
        assert_eq!(writer.read_within(SILENCE), None, "{policy}");
        assert_eq!(operator.run("BGSAVE"), "Background saving started");
        assert_serves_reads(&server);
        let taken_bytes = flood(&mut server.client());
        assert!(taken_bytes < 256 << 20, "{policy}: {taken_bytes} bytes were buffered");
        assert_serves_reads(&server);
        drop(hang);
        assert_eq!(writer.read(), "OK");
        wait_until("the save ends", || operator.info("rdb_bgsave_in_progress") == "0");
        assert_eq!(operator.info("rdb_last_bgsave_status"), "ok");
        server.restart();
        assert_eq!(server.client().run("GET pending"), "1");
    }
}
