//! Cuts the power under load, and compares what is left with what clients had been told.

use std::io;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::disk::{Disk, FileSystem};
use crate::ledger::{self, Counts, WRITERS};
use crate::support::{Client, Server, wait_until};

/// Each disk is cut several times, so that recovery also meets what an earlier recovery left.
const CUTS_PER_DISK: u64 = 5;

#[derive(Clone, Copy, Debug)]
struct Policy {
    name: &'static str,
    /// How old a write must be for its survival to be promised.
    grace: Duration,
}

const ALWAYS: Policy = Policy { name: "always", grace: Duration::ZERO };
const EVERYSEC: Policy = Policy { name: "everysec", grace: Duration::from_secs(1) };

struct Acknowledgement {
    at: Instant,
    number: u64,
    ticket: u64,
}

/// What clients saw up to a cut.
struct Testimony {
    cut_at: Instant,
    acknowledged: Vec<Vec<Acknowledgement>>,
    read: Vec<(Instant, Counts)>,
    /// For each finished save, the counts that were read before it began.
    saved: Vec<(Instant, Counts)>,
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("not a number"))
}

/// One of four tests, which share the cuts equally.
fn run(file_system: FileSystem, policy: Policy) {
    let cuts = setting("RINGKEEP_POWER_CUTS").unwrap_or(8).div_ceil(4);
    let seed = setting("RINGKEEP_SEED").unwrap_or_else(|| fastrand::u64(..));
    println!("{file_system:?}, {}: {cuts} cuts, RINGKEEP_SEED={seed}", policy.name);
    let mut rng = Rng::with_seed(seed);
    for done in (0..cuts).step_by(CUTS_PER_DISK as usize) {
        cut_repeatedly(&Disk::new(file_system), policy, CUTS_PER_DISK.min(cuts - done), &mut rng);
    }
}

fn cut_repeatedly(disk: &Disk, policy: Policy, cuts: u64, rng: &mut Rng) {
    let method = if rng.u8(..4) == 0 { "fork" } else { "epoch" };
    let preamble = if rng.u8(..4) == 0 { "no" } else { "yes" };
    let mut server = Server::builder()
        .dir(disk.root())
        .args(&["--threads", "4", "--save", "", "--appendonly", "yes"])
        .args(&["--appendfsync", policy.name, "--snapshot-method", method])
        .args(&["--aof-use-rdb-preamble", preamble])
        .start();
    let mut counts = Counts::default();
    for _ in 0..cuts {
        let testimony = load_until_cut(&mut server, disk, counts, policy, rng);
        disk.power_on();
        check_snapshot(&disk.root().join("dump.rdb"), &testimony);
        server.restart();
        let recovered = ledger::audit(&mut server.client());
        assert_covers(recovered, counts, "what the last recovery found");
        check_promises(recovered, &testimony, policy);
        counts = recovered;
    }
}

fn load_until_cut(
    server: &mut Server,
    disk: &Disk,
    counts: Counts,
    policy: Policy,
    rng: &mut Rng,
) -> Testimony {
    let duration = policy.grace + Duration::from_micros(rng.u64(50_000..600_000));
    // A job's own syncs can carry the log to the disk with them, so some rounds have no jobs.
    let with_jobs = rng.u8(..4) > 0;
    thread::scope(|scope| {
        let mut spawn_writer = |writer: usize| {
            let (client, rng) = (server.client(), rng.fork());
            scope.spawn(move || write(client, writer, counts[writer] + 1, rng))
        };
        let writers: Vec<_> = (0..WRITERS).map(&mut spawn_writer).collect();
        if rng.bool() {
            let client = server.client();
            scope.spawn(|| write_bulk(client));
        }
        let (reader, operator, rng) = (server.client(), server.client(), rng.fork());
        let read = scope.spawn(|| read(reader));
        let saved = with_jobs.then(|| scope.spawn(|| run_jobs(operator, rng)));
        let mut observer = server.client();
        wait_until("writes flow", || ledger::read_counts(&mut observer).unwrap() != counts);
        thread::sleep(duration);
        let cut_at = Instant::now();
        disk.cut_power();
        server.kill();
        Testimony {
            cut_at,
            acknowledged: writers.into_iter().map(|writer| writer.join().unwrap()).collect(),
            read: read.join().unwrap(),
            saved: saved.map(|saved| saved.join().unwrap()).unwrap_or_default(),
        }
    })
}

fn write(mut client: Client, writer: usize, mut next: u64, mut rng: Rng) -> Vec<Acknowledgement> {
    let mut acknowledged = Vec::new();
    while let Ok(tickets) = ledger::commit(&mut client, writer, next..next + rng.u64(1..6)) {
        for ticket in tickets {
            acknowledged.push(Acknowledgement { at: Instant::now(), number: next, ticket });
            next += 1;
        }
    }
    acknowledged
}

/// Makes some batches large enough to bypass the page cache under `everysec`.
fn write_bulk(mut client: Client) -> io::Result<()> {
    client.try_run("SELECT 1")?;
    loop {
        client.try_call(&[&b"SET"[..], b"bulk", &vec![b'x'; 600_000]])?;
        thread::sleep(Duration::from_millis(80));
    }
}

fn read(mut client: Client) -> Vec<(Instant, Counts)> {
    let counts = std::iter::from_fn(|| ledger::read_counts(&mut client).ok());
    counts.map(|counts| (Instant::now(), counts)).collect()
}

fn run_jobs(mut client: Client, mut rng: Rng) -> Vec<(Instant, Counts)> {
    let mut saved = Vec::new();
    while let Ok(before) = ledger::read_counts(&mut client) {
        let command = if rng.bool() { "BGSAVE" } else { "BGREWRITEAOF" };
        if run_job(&mut client, command).unwrap_or(false) && command == "BGSAVE" {
            saved.push((Instant::now(), before));
        }
        thread::sleep(Duration::from_millis(rng.u64(..30)));
    }
    saved
}

/// Returns whether the job was accepted and the last save is reported as good.
fn run_job(client: &mut Client, command: &str) -> io::Result<bool> {
    let accepted = !client.try_run(command)?.is_error();
    loop {
        let info = client.try_run("INFO persistence")?.text();
        if !info.contains("_in_progress:1") {
            return Ok(accepted && info.contains("rdb_last_bgsave_status:ok"));
        }
        thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
fn assert_covers(found: Counts, promised: Counts, what: &str) {
    let covered = found.iter().zip(promised).all(|(&found, promised)| found >= promised);
    assert!(covered, "lost {what}: {promised:?} transactions were promised, {found:?} are left");
}

fn last_before(observations: &[(Instant, Counts)], limit: Instant) -> Counts {
    observations.iter().rfind(|(at, _)| *at < limit).map(|(_, counts)| *counts).unwrap_or_default()
}

fn check_promises(recovered: Counts, testimony: &Testimony, policy: Policy) {
    let limit = testimony.cut_at - policy.grace;
    let acknowledged = std::array::from_fn(|writer| {
        let last = testimony.acknowledged[writer].iter().rfind(|reply| reply.at < limit);
        last.map_or(0, |reply| reply.number)
    });
    assert_covers(recovered, acknowledged, "acknowledged writes");
    assert_covers(recovered, last_before(&testimony.read, limit), "writes that had been read");
    let last_ticket: u64 = recovered.iter().sum();
    for (replies, count) in testimony.acknowledged.iter().zip(recovered) {
        let is_prefix =
            replies.iter().all(|reply| (reply.number <= count) == (reply.ticket <= last_ticket));
        assert!(is_prefix, "{recovered:?} is not a prefix of the history");
    }
    println!("recovered {recovered:?}, promised {acknowledged:?}");
}

fn check_snapshot(path: &Path, testimony: &Testimony) {
    let dir = tempfile::tempdir().unwrap();
    if path.exists() {
        std::fs::copy(path, dir.path().join("dump.rdb")).unwrap();
    }
    let counts = ledger::audit(&mut Server::builder().dir(dir.path()).start().client());
    assert_covers(counts, last_before(&testimony.saved, testimony.cut_at), "a finished save");
}

#[test]
#[ignore = "needs root and loop devices"]
fn ext4_always() {
    run(FileSystem::Ext4, ALWAYS);
}

#[test]
#[ignore = "needs root and loop devices"]
fn ext4_everysec() {
    run(FileSystem::Ext4, EVERYSEC);
}

#[test]
#[ignore = "needs root and loop devices"]
fn xfs_always() {
    run(FileSystem::Xfs, ALWAYS);
}

#[test]
#[ignore = "needs root and loop devices"]
fn xfs_everysec() {
    run(FileSystem::Xfs, EVERYSEC);
}
