//! Cuts the power under load, and compares what is left with what clients had been told.

use std::io;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::disk::{Disk, FileSystem};
use crate::jobs::{assert_snapshot_covers, run_job};
use crate::ledger::{self, Counts, Outcome, Values, WRITERS};
use crate::promises::{
    ALWAYS, Acknowledgement, EVERYSEC, Policy, acknowledged_before, assert_covers, assert_prefix,
};
use crate::setting;
use crate::support::{Client, PATIENCE, Server, wait_until};

/// Each disk is cut several times, so that recovery also meets what an earlier recovery left.
const CUTS_PER_DISK: u64 = 5;

/// What clients saw up to a cut.
struct Testimony {
    cut_at: Instant,
    acknowledged: Vec<Vec<Acknowledgement>>,
    read: Vec<(Instant, Counts)>,
    /// For each finished save, the counts that were read before it began.
    saved: Vec<(Instant, Counts)>,
}

/// One of four tests, which share the cuts equally.
fn run(file_system: FileSystem, policy: Policy) {
    let cuts = setting::<u64>("RINGKEEP_POWER_CUTS").unwrap_or(8).div_ceil(4);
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
        let saved = last_before(&testimony.saved, testimony.cut_at);
        assert_snapshot_covers(&disk.root(), Values::Small, saved);
        server.restart();
        let recovered = ledger::audit(&mut server.client(), Values::Small);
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
    while let Ok(outcomes) =
        ledger::commit(&mut client, Values::Small, writer, next..next + rng.u64(1..6))
    {
        for outcome in outcomes {
            let Outcome::Acknowledged(ticket) = outcome else { return acknowledged };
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
        if run_job(&mut client, command, PATIENCE).unwrap_or(false) && command == "BGSAVE" {
            saved.push((Instant::now(), before));
        }
        thread::sleep(Duration::from_millis(rng.u64(..30)));
    }
    saved
}

fn last_before(observations: &[(Instant, Counts)], limit: Instant) -> Counts {
    observations.iter().rfind(|(at, _)| *at < limit).map(|(_, counts)| *counts).unwrap_or_default()
}

fn check_promises(recovered: Counts, testimony: &Testimony, policy: Policy) {
    let limit = testimony.cut_at - policy.grace;
    let acknowledged = acknowledged_before(&testimony.acknowledged, limit);
    assert_covers(recovered, acknowledged, "acknowledged writes");
    assert_covers(recovered, last_before(&testimony.read, limit), "writes that had been read");
    assert_prefix(recovered, &testimony.acknowledged);
    println!("recovered {recovered:?}, promised {acknowledged:?}");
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
