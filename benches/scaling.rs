//! Two workers on two cores against one on one, for the whole path from a parsed SET to the log
//! on disk under `everysec`. No client competes for the cores; the log thread shares them.

mod common;

use std::collections::VecDeque;
use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use common::{PIPELINE, TEXT, Worker};
use ringkeep::internals::commands;
use ringkeep::internals::config::Config;
use ringkeep::internals::services::Services;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

/// Many short runs by turns, so that both sides meet the same changes in the machine's speed.
const ROUNDS: usize = 21;
const RUN_TIME: Duration = Duration::from_millis(200);
/// As many pipelines as one turn of a worker takes from 25 clients.
const PIPELINES_PER_TURN: usize = 25;

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    appendonly: bool,
    value_bytes: usize,
    /// A worker waits for the log once this many turns' replies are held.
    turns_in_flight: usize,
}

/// The 10-byte case shows the path without the disk's bandwidth in play.
const CASES: [Case; 4] = [
    Case {
        name: "log, 10 bytes, 500 clients",
        appendonly: true,
        value_bytes: 10,
        turns_in_flight: 20,
    },
    Case {
        name: "log, 100 bytes, 500 clients",
        appendonly: true,
        value_bytes: 100,
        turns_in_flight: 20,
    },
    Case {
        name: "log, 100 bytes, 50 clients",
        appendonly: true,
        value_bytes: 100,
        turns_in_flight: 2,
    },
    Case { name: "no log, 100 bytes", appendonly: false, value_bytes: 100, turns_in_flight: 2 },
];

type Pipelines = Vec<Vec<u8>>;

fn confine_to(cpus: &[usize]) {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    sched_setaffinity(None, &set).expect("these CPUs are allowed");
}

/// A filled server with a worker for each of its CPUs.
struct Contender<'a> {
    server: Arc<Services>,
    cpus: &'a [usize],
    case: Case,
    dir: TempDir,
}

impl<'a> Contender<'a> {
    fn new(cpus: &'a [usize], case: Case, fill: &Pipelines) -> Self {
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a scratch folder");
        // The log thread inherits this.
        confine_to(cpus);
        let config = Config {
            threads: cpus.len(),
            dir: dir.path().into(),
            appendonly: case.appendonly,
            ..Config::default()
        };
        let contender = Contender { server: common::server(config), cpus, case, dir };
        contender
            .server
            .recover(&commands::bind(&contender.server))
            .expect("an empty folder loads");
        contender.work(0, fill.chunks(PIPELINES_PER_TURN));
        contender
    }

    /// Returns how many SETs it ran.
    fn work<'t>(&self, lane: usize, turns: impl Iterator<Item = &'t [Vec<u8>]>) -> usize {
        let (mut worker, mut sets) = (Worker::new(&self.server, lane), 0);
        let mut unanswered = VecDeque::new();
        for turn in turns {
            turn.iter().for_each(|wire| worker.run(wire));
            sets += turn.len() * PIPELINE;
            unanswered.push_back(worker.end_turn());
            if unanswered.len() == self.case.turns_in_flight {
                self.await_release(lane, unanswered.pop_front().expect("it is not empty"));
            }
        }
        self.await_release(lane, unanswered.pop_back().unwrap_or(0));
        sets
    }

    /// Sleeps on the doorbell, as a worker with nothing to do does.
    fn await_release(&self, lane: usize, batch: u64) {
        let (journal, doorbell) = (&self.server.engine.journal, &self.server.engine.workers[lane]);
        while journal.released() < batch {
            journal.set_listening(lane, true);
            if doorbell.may_sleep() && journal.released() < batch {
                poll(&mut [PollFd::new(doorbell, PollFlags::IN)], None).expect("it is open");
            }
            doorbell.woke();
            doorbell.silence();
        }
    }

    fn sets_per_second(&self, inputs: &[Pipelines]) -> f64 {
        let started = Instant::now();
        let run = |lane: usize| {
            confine_to(&self.cpus[lane..=lane]);
            let turns = inputs[lane].chunks(PIPELINES_PER_TURN).cycle();
            self.work(lane, turns.take_while(|_| started.elapsed() < RUN_TIME))
        };
        let sets: usize = std::thread::scope(|scope| {
            let workers: Vec<_> =
                (0..self.cpus.len()).map(|lane| scope.spawn(move || run(lane))).collect();
            workers.into_iter().map(|worker| worker.join().expect("no worker panics")).sum()
        });
        let rate = sets as f64 / started.elapsed().as_secs_f64();
        self.discard_log().expect("the disk works");
        rate
    }

    /// Frees what a rewrite would. Otherwise every run has to find gigabytes of new page cache.
    fn discard_log(&self) -> std::io::Result<()> {
        self.server.aof.flush()?;
        // The log thread has to see the file's end, and find it there later, or it takes it for lost.
        self.server.aof.flush()?;
        for entry in self.dir.path().join("appendonlydir").read_dir().into_iter().flatten() {
            let file = File::options().write(true).open(entry?.path())?;
            let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            fallocate(&file, hole, 0, file.metadata()?.len().saturating_sub(1).max(1))?;
        }
        Ok(())
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() {
    let allowed = sched_getaffinity(None).expect("the affinity is readable");
    let cpus: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).take(2).collect();
    assert_eq!(cpus.len(), 2, "this needs two CPUs");
    for case in CASES {
        let value = &TEXT[..case.value_bytes];
        let inputs = [1, 2].map(|seed| common::pipelines("SET", Some(value), seed));
        let contenders = [1, 2].map(|count| Contender::new(&cpus[..count], case, &inputs[0]));
        let round = |_| contenders.each_ref().map(|one| one.sets_per_second(&inputs) / 1e6);
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let [one, two] = [0, 1].map(|side| median(rounds.iter().map(|round| round[side])));
        let scaling = median(rounds.iter().map(|[one, two]| two / one));
        let name = case.name;
        println!("{name}: one worker {one:.2}M SETs/s, two {two:.2}M SETs/s, {scaling:.2}x");
    }
}
