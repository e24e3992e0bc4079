//! A seeded simulation of whole servers on a faulty disk, checked against a plain model.
//!
//! The engine, journal, writer, snapshots, manifest and recovery are the real ones; only their
//! threads are replaced by turns. `RINGKEEP_SIMULATION_SEEDS=START..END` chooses the seeds, and
//! `RINGKEEP_SIMULATION_TRACE=1` prints the server's log and what the disk is asked.

mod files;
mod model;
mod process;

use std::ops::Range;
use std::panic::catch_unwind;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;

use crate::commands;
use crate::config::{AppendFsync, Config};
use crate::io::Disk;
use crate::io::twin::{Faults, Twin};
use crate::persist::aof::probe::LoadError;
use crate::persist::aof::{Follower, Writer};
use crate::services::Services;
use crate::store::journal::{Consumer, Cut};
use model::{Crash, DATABASES, Model, State};
use process::Process;

const QUICK_SEEDS: Range<u64> = 0..300;
const LIVES: usize = 3;
const POLICIES: [AppendFsync; 5] = [
    AppendFsync::Always,
    AppendFsync::Always,
    AppendFsync::Everysec,
    AppendFsync::Everysec,
    AppendFsync::No,
];

type PathTest = fn(&Path) -> bool;

struct Simulation {
    random: Rng,
    twin: Twin,
    dropped_syncs: Option<PathTest>,
    model: Model,
    /// The last version that was written under a weaker promise than `always`.
    always_since: usize,
}

fn simulate(seed: u64, dropped_syncs: Option<PathTest>) -> Result<(), String> {
    let mut simulation = Simulation::new(seed, dropped_syncs);
    let mut process = simulation.restart(Crash::PowerCut)?;
    for _ in 0..LIVES {
        simulation.live(&mut process)?;
        let crash = simulation.crash(process)?;
        process = simulation.restart(crash)?;
    }
    simulation.check_damage_is_refused(process)
}

impl Simulation {
    fn new(seed: u64, dropped_syncs: Option<PathTest>) -> Self {
        let (mut random, twin) = (Rng::with_seed(seed), Twin::new(!seed));
        let model = Model::new(files::plant_inheritance(&twin, &mut random));
        Self { random, twin, dropped_syncs, model, always_since: 0 }
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.random.u32(..count) == 0
    }

    fn policy(&mut self) -> AppendFsync {
        POLICIES[self.random.usize(..POLICIES.len())]
    }

    fn heal(&self) {
        self.twin.set_faults(|faults| {
            *faults = Faults { dropped_syncs: self.dropped_syncs, ..Faults::default() }
        });
    }

    fn start(&mut self, appendonly: bool) -> Result<Process, LoadError> {
        let config = Config {
            dir: Twin::ROOT.into(),
            databases: DATABASES,
            threads: self.random.usize(1..=4),
            save: Vec::new(),
            appendonly,
            appendfsync: self.policy(),
            no_appendfsync_on_rewrite: self.one_in(8),
            aof_timestamp_enabled: self.one_in(4),
            aof_use_rdb_preamble: !self.one_in(4),
            aof_retention_seconds: if self.one_in(4) { 1000 } else { 0 },
            ..Config::default()
        };
        let server = Services::new(config, self.twin.disk(), commands::all())
            .expect("the settings are valid");
        // Now that each worker has its lane: loading an RDB would start this many real threads.
        server.engine.settings.update(|config| config.threads = 1);
        // A replica keeps the journal recording while the AOF is off.
        server.engine.journal.set_recording(Consumer::Follower, server.engine.workers.len() == 2);
        Process::recover(server)
    }

    /// Recovers, perhaps after some attempts that themselves meet a bad disk and crashes.
    fn restart(&mut self, mut crash: Crash) -> Result<Process, String> {
        loop {
            self.heal();
            if self.one_in(2) {
                let calls_until_crash = self.random.bool().then(|| self.random.u32(..30));
                let errors_percent = [0, 0, 8, 60][self.random.usize(..4)];
                let full = self.one_in(3);
                self.twin.set_faults(|faults| {
                    *faults = Faults {
                        calls_until_crash,
                        errors_percent,
                        full,
                        short_writes_percent: 20,
                        ..*faults
                    }
                });
            }
            let log = files::last_increment(&self.twin);
            match self.start(true) {
                Ok(mut process) => {
                    let state = process.state();
                    self.model.check(&state, crash)?;
                    let is_kept = self.mend(&mut process, &state)?;
                    if process.is_mended() && !self.twin.has_crashed() {
                        files::check_nothing_was_discarded(&self.twin, log.filter(|_| is_kept))?;
                        self.heal();
                        (self.model, self.always_since) = (Model::new(state), 0);
                        return Ok(process);
                    }
                    self.twin.set_faults(|faults| faults.calls_until_crash = Some(0));
                }
                Err(error) if !self.twin.has_crashed() => {
                    return Err(format!("{crash:?}: {error}"));
                }
                Err(_) => {}
            }
            let is_kill = self.random.bool();
            if self.end_life(is_kill) == Crash::PowerCut {
                crash = Crash::PowerCut;
            }
        }
    }

    /// Runs a server that started on a bad disk, perhaps until the disk is sound. Returns false if
    /// the kernel dropped its cache meanwhile, and with it perhaps the log's tail.
    fn mend(&mut self, process: &mut Process, state: &State) -> Result<bool, String> {
        let mut is_kept = true;
        for _ in 0..self.random.u8(..5) {
            if process.is_mended() || self.twin.has_crashed() {
                break;
            }
            if self.one_in(8) {
                self.twin.drop_caches();
                is_kept = false;
            }
            process.step_log();
            self.twin.pass_time(Duration::from_millis(150));
            if process.is_always() && process.is_on() && !process.is_loading() {
                self.model = Model::new(state.clone());
            }
        }
        if !process.is_mended() && !self.twin.has_crashed() && !self.one_in(3) {
            self.model = Model::new(state.clone());
            self.check_service_resumes(process)?;
        }
        Ok(is_kept)
    }

    /// A kill is as bad as a power cut if the kernel has dropped what it failed to write.
    fn end_life(&mut self, is_kill: bool) -> Crash {
        if !is_kill {
            self.twin.cut_power();
        }
        let is_forgotten = self.twin.has_forgotten(".aof");
        log::trace!("the process ends; failed writes were forgotten: {is_forgotten}");
        if is_kill && !is_forgotten { Crash::Kill } else { Crash::PowerCut }
    }

    fn live(&mut self, process: &mut Process) -> Result<(), String> {
        let short_writes_percent = self.random.u8(..3) * 15;
        let calls_until_crash = self.random.bool().then(|| self.random.u32(..120));
        self.twin.set_faults(|faults| {
            *faults = Faults { short_writes_percent, calls_until_crash, ..*faults }
        });
        let is_stormy = self.random.bool();
        for _ in 0..self.random.usize(..160) {
            if self.twin.has_crashed() {
                return Ok(());
            }
            if is_stormy && self.one_in(12) {
                self.change_weather();
            }
            self.take_turn(process);
            process.answer(&mut self.model);
            if !process.is_always() {
                self.always_since = self.model.version();
            }
        }
        if self.one_in(4) {
            self.check_service_resumes(process)?;
            if process.is_on() && self.one_in(3) {
                self.check_loss_is_made_good(process)?;
            }
        }
        Ok(())
    }

    /// A file that is deleted under the server is noticed within a second, and nothing is lost.
    fn check_loss_is_made_good(&mut self, process: &mut Process) -> Result<(), String> {
        process.step_log();
        files::delete_one(&self.twin, &mut self.random);
        process.write(&mut self.random, &mut self.model);
        self.twin.pass_time(Duration::from_millis(500));
        process.step_log();
        // A new manifest may have taken its place just then.
        if process.is_mended() && !files::are_all_there(&self.twin) {
            return Err("a deleted file went unnoticed".into());
        }
        self.check_service_resumes(process)
    }

    fn change_weather(&mut self) {
        let weather = self.random.u8(..6);
        if self.one_in(6) {
            self.twin.drop_caches();
        }
        self.twin.set_faults(|faults| {
            faults.errors_percent = [5, 30, 0, 0, 0, 0][usize::from(weather)];
            (faults.full, faults.slow) = (weather == 2, weather == 3);
        });
    }

    fn take_turn(&mut self, process: &mut Process) {
        match self.random.u8(..100) {
            0..33 => process.write(&mut self.random, &mut self.model),
            33..39 => process.read(&mut self.random, &self.model, self.always_since),
            39..67 => process.step_log(),
            67..75 => self.twin.pass_time(Duration::from_millis(self.random.u64(..700))),
            75..95 if process.has_job() => process.step_job(&mut self.random, &mut self.model),
            // A job that cannot even begin has changed nothing.
            75..80 => drop(process.begin_job(!self.one_in(4), &self.model)),
            80..95 => {}
            95 => process.end_job(),
            96 => {
                let policy = self.policy();
                process.reconfigure(|config| config.appendfsync = policy);
            }
            97 if process.flush() => self.model.make_durable(self.model.version()),
            97 => {}
            _ => {
                let appendonly = !self.one_in(2);
                process.reconfigure(|config| config.appendonly = appendonly);
            }
        }
    }

    /// Once the disk is sound, every held reply leaves and writes are taken within two seconds.
    fn check_service_resumes(&mut self, process: &mut Process) -> Result<(), String> {
        self.heal();
        let deadline = self.twin.now() + Duration::from_secs(2);
        while !process.is_idle() {
            if self.twin.now() > deadline {
                return Err("replies are still held, or writes refused, on a sound disk".into());
            }
            if process.server.aof.status().needs_base && !process.has_job() {
                process.begin_job(true, &self.model).map_err(|error| error.to_string())?;
            }
            process.step_job(&mut self.random, &mut self.model);
            process.step_log();
            process.answer(&mut self.model);
            self.twin.pass_time(Duration::from_millis(20));
        }
        Ok(())
    }

    fn crash(&mut self, mut process: Process) -> Result<Crash, String> {
        self.twin.set_faults(|faults| faults.calls_until_crash = Some(0));
        let saved = std::mem::take(&mut process.saved);
        drop(process);
        let is_kill = self.one_in(3);
        let crash = self.end_life(is_kill);
        if !saved.is_empty() {
            self.heal();
            let dumped =
                self.start(false).map_err(|error| format!("after a save: {error}"))?.state();
            // `None` stands for whatever the file held before this life, which an earlier check saw.
            if !saved.iter().any(|state| state.as_ref().is_none_or(|state| *state == dumped)) {
                return Err("dump.rdb does not hold the instant of the last save".into());
            }
        }
        Ok(crash)
    }

    /// After a clean shutdown, one changed byte either stops start-up or makes no difference.
    fn check_damage_is_refused(&mut self, mut process: Process) -> Result<(), String> {
        process.write(&mut self.random, &mut self.model);
        assert!(process.flush());
        drop(process);
        let Some(path) = files::change_a_byte(&self.twin, &mut self.random) else { return Ok(()) };
        let damaged = files::read(&self.twin, &path);
        match self.start(true).map(|process| process.state()) {
            Ok(state) if state == *self.model.latest() => Ok(()),
            Ok(_) => Err(format!("damage to {path:?} was served")),
            Err(_) if files::read(&self.twin, &path) == damaged => Ok(()),
            Err(_) => Err(format!("{path:?} was changed by a start that failed")),
        }
    }
}

struct Tracer;

impl log::Log for Tracer {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        println!("{}", record.args());
    }

    fn flush(&self) {}
}

#[test]
fn no_promise_is_broken() {
    if std::env::var_os("RINGKEEP_SIMULATION_TRACE").is_some() && log::set_logger(&Tracer).is_ok() {
        log::set_max_level(log::LevelFilter::Trace);
    }
    let seeds = std::env::var("RINGKEEP_SIMULATION_SEEDS").map_or(QUICK_SEEDS, |text| {
        let (start, end) = text.split_once("..").expect("expected START..END");
        start.parse().unwrap()..end.parse().unwrap()
    });
    for seed in seeds {
        let outcome = catch_unwind(|| simulate(seed, None)).unwrap_or(Err("it panicked".into()));
        if let Err(reason) = outcome {
            panic!(
                "seed {seed}: {reason}\nrerun it with RINGKEEP_SIMULATION_SEEDS={seed}..{}",
                seed + 1
            );
        }
    }
}

#[test]
fn a_recovered_log_is_not_continued_after_a_gap() {
    for seed in 0..10 {
        let mut simulation = Simulation::new(seed, None);
        let mut process = simulation.restart(Crash::PowerCut).unwrap();
        // All before the log thread's first turn.
        for appendonly in [false, true] {
            process.reconfigure(|config| config.appendonly = appendonly);
            process.write(&mut simulation.random, &mut simulation.model);
        }
        process.step_log();
        let crash = simulation.crash(process).unwrap();
        simulation.restart(crash).unwrap();
    }
}

#[test]
fn a_missing_sync_of_any_kind_is_caught() {
    fn has(path: &Path, text: &str) -> bool {
        path.to_string_lossy().ends_with(text)
    }
    let kinds: [(&str, PathTest); 7] = [
        ("a recovered log", |path| has(path, ".incr.aof")),
        ("a new log", |path| has(path, ".incr")),
        ("a base", |path| has(path, ".base")),
        ("a manifest", |path| has(path, "manifest")),
        ("a snapshot", |path| has(path, "temp-1.rdb")),
        ("the AOF's directory", |path| has(path, "appendonlydir")),
        ("the data directory", |path| path == Twin::ROOT),
    ];
    for (kind, picks) in kinds {
        let caught = QUICK_SEEDS
            .into_iter()
            .find_map(|seed| Some((seed, simulate(seed, Some(picks)).err()?)));
        let (seed, reason) = caught.unwrap_or_else(|| panic!("no seed needs the sync of {kind}"));
        println!("without the sync of {kind}, seed {seed}: {reason}");
    }
}

#[test]
fn a_follower_sees_every_batch_and_can_hold_one_back() {
    #[derive(Default)]
    struct Lagging {
        taken: AtomicU64,
        releasable: AtomicU64,
    }
    impl Follower for Lagging {
        fn take(&self, cut: &Cut) {
            assert_eq!(self.taken.fetch_add(1, SeqCst) + 1, cut.batch());
        }

        fn releasable(&self) -> u64 {
            self.releasable.load(SeqCst)
        }

        fn progressed(&self) {}
    }

    let mut simulation = Simulation::new(1, None);
    let process = simulation.start(true).unwrap();
    let (engine, follower) = (&process.server.engine, Arc::new(Lagging::default()));
    let mut writer = Writer::new(Arc::clone(&process.server.aof), vec![follower.clone()]);
    for _ in 0..3 {
        engine.atomically(|cx| cx.db.log(&["PING"]));
        writer.step();
    }
    assert_eq!((follower.taken.load(SeqCst), engine.journal.released()), (3, 0));
    follower.releasable.store(2, SeqCst);
    writer.step();
    assert_eq!(engine.journal.released(), 2);
}
