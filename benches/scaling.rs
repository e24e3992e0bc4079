//! Two workers on two cores against one on one, for the whole path from a parsed SET to the log
//! on disk under `everysec`. No client competes for the cores; the log thread shares them.

mod common;

use std::time::{Duration, Instant};

use common::{KEYS, TEXT, Worker};
use ringkeep::internals::aof;
use ringkeep::internals::config::Config;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

const ROUNDS: usize = 5;
const PASSES: usize = 3;
/// As many pipelines as one turn of a worker takes from 25 clients.
const PIPELINES_PER_TURN: usize = 25;

fn confine_to(cpus: &[usize]) {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    sched_setaffinity(None, &set).expect("these CPUs are allowed");
}

fn sets_per_second(cpus: &[usize], inputs: &[Vec<Vec<u8>>], appendonly: bool) -> f64 {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a scratch folder");
    confine_to(cpus);
    let server = common::server(Config {
        threads: cpus.len(),
        dir: dir.path().into(),
        appendonly,
        ..Config::default()
    });
    aof::start(&server).expect("an empty folder loads");
    let work = |lane: usize, passes: usize| {
        let (mut worker, mut previous) = (Worker::new(&server, lane), 0);
        for turn in (0..passes).flat_map(|_| inputs[lane].chunks(PIPELINES_PER_TURN)) {
            turn.iter().for_each(|wire| worker.run(wire));
            // Half of the clients are served while the other half wait for their replies.
            let awaited = std::mem::replace(&mut previous, worker.end_turn());
            while server.journal.released() < awaited {
                std::thread::yield_now();
            }
        }
    };
    work(0, 1);
    let started = Instant::now();
    std::thread::scope(|scope| {
        for (lane, &cpu) in cpus.iter().enumerate() {
            scope.spawn(move || {
                confine_to(&[cpu]);
                work(lane, PASSES);
            });
        }
    });
    let rate = (cpus.len() * PASSES * KEYS) as f64 / started.elapsed().as_secs_f64();
    // The log thread keeps the server alive, so its data has to be let go of here.
    server.atomically(|cx| cx.db.flush(0));
    server.aof.disable();
    std::thread::sleep(Duration::from_secs(1));
    rate
}

fn median(mut rates: Vec<f64>) -> f64 {
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}

fn main() {
    let allowed = sched_getaffinity(None).expect("the affinity is readable");
    let cpus: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).take(2).collect();
    assert_eq!(cpus.len(), 2, "this needs two CPUs");
    let inputs = [1, 2].map(|seed| common::pipelines("SET", Some(TEXT), seed));
    for (path, appendonly) in [("commands and log", true), ("commands alone", false)] {
        let round =
            |_| [1, 2].map(|count| sets_per_second(&cpus[..count], &inputs, appendonly)).into();
        let (one, two) = (0..ROUNDS).map::<(f64, f64), _>(round).unzip();
        let (one, two) = (median(one) / 1e6, median(two) / 1e6);
        println!("{path}: one worker {one:.2}M SETs/s, two {two:.2}M SETs/s, {:.2}x", two / one);
    }
}
