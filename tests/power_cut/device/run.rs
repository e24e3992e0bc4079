//! Plays a plan's events against a server on a volume, and checks each start.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use rustix::process::Signal;

use super::history::History;
use super::load::Load;
use super::plan::{Event, Setup};
use super::probes;
use super::trace::Trace;
use super::volume::Volume;
use crate::disk::Ballast;
use crate::jobs::{assert_snapshot_covers, run_job};
use crate::promises::ALWAYS;
use crate::support::{RINGKEEP, Server};
use crate::{ledger, setting};

/// How long a server may take over what the drive lets it do. Generous, since runs share the CPU.
const RECOVERY_TIME_MAX: Duration = Duration::from_secs(15);
/// How long a server that may be unable to shut down is given before it is killed.
const SHUTDOWN_WAIT: Duration = Duration::from_millis(400);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The fields are dropped in this order, so that nothing uses the volume when it is unmounted.
pub struct Run<'a> {
    server: Option<Server>,
    /// Absent until the server has loaded.
    load: Option<Load>,
    ballast: Option<Ballast>,
    volume: Volume,
    history: Arc<Mutex<History>>,
    /// How many of the drive's errors are known to have been made good.
    errors_mended: u64,
    setup: &'a Setup,
    rng: Rng,
    trace: &'a mut Trace,
}

impl<'a> Run<'a> {
    pub fn new(seed: u64, setup: &'a Setup, trace: &'a mut Trace) -> Run<'a> {
        Run {
            server: None,
            load: None,
            ballast: None,
            volume: Volume::new(setup.file_system, setup.sector_bytes, seed),
            history: Arc::new(Mutex::new(History::new(setup.policy))),
            errors_mended: 0,
            setup,
            rng: Rng::with_seed(seed),
            trace,
        }
    }

    pub fn play(mut self, events: &[Event]) {
        for &event in events {
            self.trace.note(format_args!(
                "{event:?} ({} errors so far)",
                self.volume.drive().tally.errors
            ));
            self.handle(event);
        }
        self.kill();
        let saved = self.history.lock().saved;
        assert_snapshot_covers(&self.volume.disk.root(), self.setup.values, saved);
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Start => self.start(),
            Event::Work { ms } => {
                sleep(Duration::from_millis(ms));
                self.serve_if_loaded();
            }
            Event::Save { wait_ms } => {
                let before = self.history.lock().written();
                if self.job("BGSAVE", wait_ms) {
                    self.history.lock().saved = before;
                }
            }
            Event::Rewrite { wait_ms } => _ = self.job("BGREWRITEAOF", wait_ms),
            Event::Resume => {
                _ = self.expect("takes writes", |run| probes::takes_a_write(run.server()))
            }
            Event::Sync => self.sync(),
            Event::Fail(fault) => self.volume.drive().fault = Some(fault),
            Event::Heal => self.heal(),
            Event::Fill => match &self.ballast {
                Some(ballast) => ballast.top_up(),
                None => self.ballast = Some(self.volume.disk.fill()),
            },
            Event::Flood => probes::flood(self.server()),
            Event::Free => self.ballast = None,
            Event::CommitJournal => self.volume.commit_journal(),
            Event::Kill => self.kill(),
            Event::Terminate => self.terminate(),
            Event::Remount => self.remount(),
            Event::Cut { kept_percent } => self.cut(kept_percent),
        }
    }

    fn server(&self) -> &Server {
        self.server.as_ref().expect("the server is stopped")
    }

    fn is_failing(&self) -> bool {
        self.volume.drive().fault.is_some()
    }

    /// Between an error and its repair, only the page cache may hold the last unsynced writes.
    fn has_unmended_errors(&self) -> bool {
        self.volume.drive().tally.errors > self.errors_mended
    }

    fn start(&mut self) {
        self.cut_if_down();
        let program = setting("RINGKEEP_DEVICE_SERVER").unwrap_or(PathBuf::from(RINGKEEP));
        let builder = Server::builder().program(program).dir(self.volume.disk.root());
        self.server = Some(builder.args(&self.setup.args).spawn());
        // `always` shows nothing that the drive will not store.
        if !(self.is_failing() && self.setup.policy == ALWAYS) {
            self.expect("loads", Run::serve_if_loaded);
        }
    }

    /// Audits a server that has just loaded, and lets the clients at it.
    fn serve_if_loaded(&mut self) -> bool {
        if self.load.is_none() && probes::has_loaded(self.server()) {
            let found = ledger::audit(&mut self.server().client(), self.setup.values);
            self.trace.note(format_args!("  loaded {found:?}"));
            if self.has_unmended_errors() {
                self.history.lock().excuse_unsynced();
            }
            self.history.lock().recover(found);
            let mut rng = self.rng.fork();
            self.load =
                Some(Load::start(self.server(), self.setup.values, found, &self.history, &mut rng));
        }
        self.load.is_some()
    }

    /// Waits until `condition` holds. Returns false if the file system aborted first, so that the
    /// server had to be started again.
    fn expect(&mut self, what: &str, condition: impl Fn(&mut Self) -> bool) -> bool {
        let deadline = Instant::now() + RECOVERY_TIME_MAX;
        loop {
            let has_exited = probes::has_exited(self.server());
            if !has_exited && condition(self) {
                return true;
            }
            if self.cut_if_down() {
                self.start();
                return false;
            }
            assert!(!has_exited, "the server exited before it {what}");
            assert!(Instant::now() < deadline, "the server never {what}");
            sleep(POLL_INTERVAL);
        }
    }

    fn job(&mut self, command: &str, wait_ms: u64) -> bool {
        let wait = Duration::from_millis(wait_ms);
        self.load.is_some() && run_job(&mut self.server().client(), command, wait).unwrap()
    }

    fn sync(&mut self) {
        let (errors, written) = (self.volume.drive().tally.errors, self.history.lock().written());
        if self.expect("syncs", |run| probes::syncs_a_write(run.server())) {
            self.history.lock().promise(written);
            self.errors_mended = errors;
        }
    }

    fn heal(&mut self) {
        self.volume.drive().fault = None;
        // The last error may still be on its way to the file system.
        sleep(POLL_INTERVAL);
        let was_running = self.server.is_some();
        if self.cut_if_down() && was_running {
            self.start();
        } else if was_running {
            self.expect("loads", Run::serve_if_loaded);
        }
    }

    fn kill(&mut self) {
        let Some(server) = &self.server else { return };
        assert!(
            !probes::has_exited(server) || self.volume.is_down(),
            "the server exited by itself"
        );
        self.bury();
    }

    fn terminate(&mut self) {
        let must_succeed =
            !self.is_failing() && !self.has_unmended_errors() && self.ballast.is_none();
        let deadline =
            Instant::now() + if must_succeed { RECOVERY_TIME_MAX } else { SHUTDOWN_WAIT };
        self.server().signal(Signal::TERM);
        while !probes::has_exited(self.server()) && Instant::now() < deadline {
            sleep(POLL_INTERVAL);
        }
        let server = self.server.as_mut().unwrap();
        let status = probes::has_exited(server).then(|| server.wait_exit());
        let has_served = self.load.is_some();
        self.bury();
        let outcome =
            status.map_or("killed, as it did not exit".into(), |status| status.to_string());
        self.trace.note(format_args!("  {outcome}"));
        if status.is_some_and(|status| status.success()) && has_served {
            self.history.lock().promise_all_written();
        } else {
            assert!(!must_succeed, "the server did not shut down cleanly");
        }
    }

    fn bury(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.kill();
            self.trace.quote(&server.log());
        }
        if let Some(load) = self.load.take() {
            load.finish();
        }
    }

    fn remount(&mut self) {
        self.kill();
        self.volume.remount();
        if self.has_unmended_errors() {
            self.history.lock().excuse_unsynced();
        }
        self.history.lock().promise_all_written();
        self.errors_mended = self.volume.drive().tally.errors;
    }

    fn cut(&mut self, kept_percent: u8) {
        self.volume.drive().cut_power(kept_percent);
        self.bury();
        self.history.lock().excuse_unsynced();
        self.remount();
    }

    /// An aborted file system needs a remount, which counts as a power cut.
    fn cut_if_down(&mut self) -> bool {
        let is_down = self.volume.is_down();
        if is_down {
            let kept_percent = self.rng.u8(..=100);
            self.trace.note(format_args!("  the file system aborted: a cut keeps {kept_percent}%"));
            self.cut(kept_percent);
        }
        is_down
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        if let Some(server) = &self.server {
            self.trace.quote(&server.log());
        }
    }
}
