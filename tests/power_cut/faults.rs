//! A server on a disk that is full, or that does not answer.

use std::fs::File;
use std::io::Write;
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

/// Writes until one write is refused, and returns how many were not.
fn write_until_refused(server: &Server) -> usize {
    let (mut writer, value) = (server.client(), "v".repeat(64 << 10));
    let is_refused = |number: &usize| {
        let reply = writer.run(&format!("SET key:{number} {value}"));
        assert!(reply == "OK" || reply.error().starts_with("MISCONF"), "{reply:?}");
        reply.is_error()
    };
    (0..4000).find(is_refused).expect("a full disk took 250 MB")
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
            let acknowledged = write_until_refused(&server);
            let mut client = server.client();
            assert!(client.run("SET refused 1").error().starts_with("MISCONF"), "{policy}");
            assert_serves_reads(&server);
            assert_eq!(client.run("DBSIZE"), acknowledged as i64 + 1, "a refused write has run");
            assert_eq!(client.info("aof_last_write_status"), "err");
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
fn a_crowd_that_fills_the_disk_is_refused_before_it_runs() {
    for (file_system, policy) in [(FileSystem::Ext4, "always"), (FileSystem::Xfs, "everysec")] {
        let disk = Disk::new(file_system);
        let server = start(&disk, policy);
        let _ballast = disk.fill();
        let write = |(writer, bytes): (usize, usize)| {
            let value = "v".repeat(bytes);
            let lines = (0..(6 << 20) / (bytes + 400))
                .map(|number| format!("SET {writer}:{number} {value}"));
            let replies = server.client().run_all(lines);
            assert!(replies.iter().all(|it| *it == "OK" || it.error().starts_with("MISCONF")));
            replies.iter().filter(|it| **it == "OK").count() as i64
        };
        let acknowledged: i64 = std::thread::scope(|scope| {
            let sizes = [100, 3000, 7000, 50_000, 900_000, 5_000_000].into_iter().enumerate();
            let writers: Vec<_> = sizes.map(|work| scope.spawn(move || write(work))).collect();
            writers.into_iter().map(|writer| writer.join().unwrap()).sum()
        });
        assert_eq!(server.client().run("DBSIZE"), acknowledged + 1);
        assert!(!server.log().contains("Error writing"));
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_write_that_is_larger_than_the_room_is_refused_alone() {
    let disk = Disk::new(FileSystem::Ext4);
    let server = start(&disk, "everysec");
    let (mut client, value) = (server.client(), "v".repeat(20 << 20));
    let ballast = disk.fill();
    assert!(client.call(&["SET", "large", &value]).error().starts_with("MISCONF"));
    client.ok("SET small 1");
    assert_eq!(client.run("EXISTS large"), 0);
    drop(ballast);
    wait_until("it fits", || client.call(&["SET", "large", &value]) == "OK");
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_server_starts_with_no_free_block_and_mends_its_log_when_there_is_room() {
    let cases = [FileSystem::Ext4, FileSystem::Xfs].map(|it| [(it, "always"), (it, "everysec")]);
    for (file_system, policy) in cases.concat() {
        let disk = Disk::new(file_system);
        let mut server = start(&disk, policy);
        server.client().ok("SET brief 1 PX 1000");
        server.terminate();
        let log = disk.root().join("appendonlydir/appendonly.aof.1.incr.aof");
        let (size, torn) = (
            log.metadata().unwrap().len(),
            &encode(&["SET", "torn", &"v".repeat(90_000)])[..80_000],
        );
        File::options().append(true).open(&log).unwrap().write_all(torn).unwrap();
        let ballast = disk.fill();
        for _ in 0..2 {
            server.restart();
            assert_serves_reads(&server);
            let mut client = server.client();
            assert!(client.run("SET refused 1").error().starts_with("MISCONF"));
            assert!(client.run("BGREWRITEAOF").is_error());
            wait_until("a key expires", || client.run("DBSIZE") == 1);
        }
        drop(ballast);
        wait_until("writes resume", || server.client().run("SET resumed 1") == "OK");
        assert_eq!(std::fs::read(log.with_added_extension(format!("cut-{size}"))).unwrap(), torn);
        server.restart();
        assert_eq!(server.client().run("EXISTS settled resumed torn refused"), 2);
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_first_log_waits_for_room_too() {
    let disk = Disk::new(FileSystem::Ext4);
    let mut server = Server::builder().dir(disk.root()).start();
    server.client().ok("SET settled before");
    server.terminate();
    let ballast = disk.fill();
    server.restart_with(&["--appendonly", "yes", "--appendfsync", "always"]);
    assert_serves_reads(&server);
    drop(ballast);
    wait_until("writes are taken", || server.client().run("SET later 1") == "OK");
    server.restart();
    assert_eq!(server.client().run("EXISTS settled later"), 2);
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_kill_or_a_shutdown_on_a_full_disk_loses_nothing_acknowledged() {
    for policy in POLICIES {
        let disk = Disk::new(FileSystem::Ext4);
        let mut server = start(&disk, policy);
        let _ballast = disk.fill();
        let acknowledged = write_until_refused(&server);
        server.restart();
        assert_holds(&mut server.client(), acknowledged);
        assert!(server.terminate().success());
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
