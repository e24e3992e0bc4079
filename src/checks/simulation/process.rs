//! One life of a server, with its workers, log thread and job thread taking turns on this thread.

use std::io;
use std::sync::Arc;

use fastrand::Rng;

use super::model::{self, Command, DATABASES, Model, Promise, State};
use crate::codec::resp::Reply;
use crate::commands;
use crate::config::{AppendFsync, Config};
use crate::engine::{Executor, NoHost, Origin, Session, Step};
use crate::persist::aof::probe::{LoadError, Probe, UNSYNCED_BYTES_MAX};
use crate::persist::aof::{BaseFormat, Rewrite, Writer};
use crate::persist::snapshot::{Plan, Snapshot};
use crate::services::Services;
use crate::types::ValueRef;

/// A reply that its worker is holding back.
struct Held {
    gate: u64,
    version: usize,
    /// The weakest that was in force at any time since the command ran.
    promise: Promise,
}

/// A save or a rewrite.
struct Job {
    snapshot: Option<Snapshot>,
    rewrite: Option<Rewrite>,
    version: usize,
    state: State,
}

pub struct Process {
    pub server: Arc<Services>,
    writer: Writer,
    clients: Vec<(Executor, Session)>,
    held: Vec<Held>,
    /// The batch and version of each WAITAOF.
    waiting: Vec<(u64, usize)>,
    job: Option<Job>,
    /// What `dump.rdb` may hold, if a save got as far as its rename.
    pub saved: Vec<Option<State>>,
}

impl Process {
    pub fn recover(server: Arc<Services>) -> Result<Self, LoadError> {
        let admin = commands::bind(&server);
        server.aof.recover(&mut server.loader(&admin))?;
        let client = |lane| {
            (
                Executor::new(&server.engine, &admin, lane),
                Session::new(Arc::clone(&server.engine.own_client), Origin::Client),
            )
        };
        Ok(Self {
            writer: server.log_writer(),
            clients: (0..server.engine.workers.len()).map(client).collect(),
            held: Vec::new(),
            waiting: Vec::new(),
            job: None,
            saved: Vec::new(),
            server,
        })
    }

    pub fn state(&self) -> State {
        self.server.engine.atomically(|cx| {
            let entries =
                (0..DATABASES).flat_map(|db| cx.db.entries(db).map(move |entry| (db, entry)));
            let strings = entries.map(|(db, entry)| match entry.value() {
                ValueRef::Text(text) => {
                    ((db, entry.key().to_vec()), text.contiguous().into_owned())
                }
                _ => panic!("only strings are written"),
            });
            strings.collect()
        })
    }

    fn log(&self) -> Probe {
        self.server.aof.probe()
    }

    fn promise(&self) -> Promise {
        match self.log() {
            Probe { is_off: true, .. } => Promise::Nothing,
            Probe { policy: AppendFsync::Always, .. } => Promise::SurvivesPowerCut,
            Probe { is_on: false, .. } => Promise::Nothing,
            Probe { policy: AppendFsync::Everysec, .. } => Promise::LosesOneSecond,
            Probe { policy: AppendFsync::No, .. } => Promise::SurvivesKill,
        }
    }

    /// Runs commands on a random worker. Returns its session's gate and last batch, or `None` if
    /// they were refused.
    fn run(&mut self, random: &mut Rng, commands: &[Command]) -> Option<(u64, u64)> {
        let index = random.usize(..self.clients.len());
        let (executor, session) = &mut self.clients[index];
        let mut reply = Reply::default();
        session.gate = 0;
        for command in commands {
            let args: Vec<_> = command.iter().map(Vec::as_slice).collect();
            let mut has_waited = false;
            loop {
                let request = executor.prepare(&args);
                executor.prefetch(session.db);
                reply.bytes.clear();
                match executor.execute(session, &mut reply, request, &args, None, &mut NoHost) {
                    // A large write may only be waiting for its room.
                    Step::Later if !std::mem::replace(&mut has_waited, true) && random.bool() => {
                        self.writer.step();
                    }
                    Step::Later => {
                        session.transaction = None;
                        return None;
                    }
                    _ => break,
                }
            }
        }
        let is_refused = reply.bytes.starts_with(b"-");
        match commands.last()?[0] == b"GET" {
            true => assert!(!is_refused),
            false => assert!(is_refused || self.server.engine.journal.refusal().is_none()),
        }
        (!is_refused).then_some((session.gate, session.last_batch))
    }

    pub fn write(&mut self, random: &mut Rng, model: &mut Model) {
        let mut state = model.latest().clone();
        let commands = model::random_unit(random, &mut state);
        let Some((gate, batch)) = self.run(random, &commands) else { return };
        let has_changed = state != *model.latest();
        model.push(state);
        if has_changed {
            self.held.push(Held { gate, version: model.version(), promise: self.promise() });
            if !self.log().is_off && random.u8(..12) == 0 {
                self.server.engine.journal.request_sync(batch);
                self.waiting.push((batch, model.version()));
            }
        }
    }

    /// Under `always`, a read promises as much as a write does.
    pub fn read(&mut self, random: &mut Rng, model: &Model, always_since: usize) {
        let slot = (random.usize(..DATABASES), model::random_key(random));
        let (gate, _) = self
            .run(random, &[model::select(slot.0), model::command(&[b"GET", &slot.1])])
            .expect("reads are served");
        let version = model.version_of(&slot);
        if self.promise() == Promise::SurvivesPowerCut && version > always_since {
            self.held.push(Held { gate, version, promise: Promise::SurvivesPowerCut });
        }
    }

    pub fn is_on(&self) -> bool {
        self.log().is_on
    }

    pub fn is_always(&self) -> bool {
        self.promise() == Promise::SurvivesPowerCut
    }

    pub fn is_mended(&self) -> bool {
        self.log().is_mended
    }

    pub fn is_loading(&self) -> bool {
        self.log().is_recovering
    }

    pub fn step_log(&mut self) {
        self.writer.step();
        let unsynced = self.log().unsynced_bytes;
        // The limit, and one cut of the most that these clients write between two steps.
        assert!(unsynced < UNSYNCED_BYTES_MAX + (1 << 20));
    }

    /// Lets out the replies that the journal allows, and holds the server to what they promise.
    pub fn answer(&mut self, model: &mut Model) {
        let (journal, in_force, now) =
            (&self.server.engine.journal, self.promise(), self.server.disk.now());
        self.held.iter_mut().for_each(|held| held.promise = held.promise.min(in_force));
        for held in self.held.extract_if(.., |held| held.gate <= journal.released()) {
            model.acknowledge(held.version, held.promise, now);
        }
        for (_, version) in self.waiting.extract_if(.., |(batch, _)| *batch <= journal.synced()) {
            model.make_durable(version);
        }
    }

    pub fn is_idle(&self) -> bool {
        let is_answered = self.held.is_empty() && self.waiting.is_empty();
        is_answered && self.server.engine.journal.refusal().is_none() && self.is_mended()
    }

    pub fn reconfigure(&mut self, change: impl FnOnce(&mut Config)) {
        let old = self.server.engine.settings.get();
        self.server.engine.settings.update(change);
        self.server
            .engine
            .atomically(|cx| self.server.steer_log(cx, &old, &self.server.engine.settings.get()));
        if self.log().is_off {
            self.waiting.clear();
        }
    }

    pub fn has_job(&self) -> bool {
        self.job.is_some()
    }

    pub fn begin_job(&mut self, is_rewrite: bool, model: &Model) -> io::Result<()> {
        let (config, disk) = (self.server.engine.settings.get(), &self.server.disk);
        let format =
            if config.aof_use_rdb_preamble { BaseFormat::Rdb } else { BaseFormat::Commands };
        let rewrite = is_rewrite.then(|| self.server.aof.begin_rewrite(format)).transpose()?;
        let plan =
            if is_rewrite { Plan::aof_base(&config, disk) } else { Plan::rdb(&config, disk) };
        let snapshot = self.server.engine.atomically(|cx| {
            if let Some(marker) = rewrite.as_ref().and_then(Rewrite::marker) {
                cx.db.mark(marker);
            }
            plan.cut(&mut cx.db)
        })?;
        let (version, state) = (model.version(), model.latest().clone());
        self.job = Some(Job { snapshot: Some(snapshot), rewrite, version, state });
        self.server.aof.set_job_running(true);
        Ok(())
    }

    pub fn step_job(&mut self, random: &mut Rng, model: &mut Model) {
        let Some(mut job) = self.job.take() else { return };
        let is_unfinished = self.advance(&mut job, random, model).unwrap_or(false);
        self.job = Some(job);
        if !is_unfinished {
            self.end_job();
        }
    }

    /// Returns whether the job has more to do.
    fn advance(&mut self, job: &mut Job, random: &mut Rng, model: &mut Model) -> io::Result<bool> {
        let (keyspace, settings, disk) =
            (&self.server.engine.keyspace, &self.server.engine.settings, &self.server.disk);
        if job.snapshot.is_some() && random.bool() {
            for _ in 0..random.usize(..30) {
                keyspace.walk_snapshot(0);
            }
            return Ok(true);
        }
        if let Some(snapshot) = job.snapshot.take() {
            let dir = &settings.get().dir;
            let temp_path = job.rewrite.as_ref().map_or(dir.join("temp-1.rdb"), Rewrite::temp_path);
            let file = snapshot.write_file(keyspace, disk, &temp_path, true)?;
            if job.rewrite.is_some() {
                return file.finish().map(|_| true);
            }
            if self.saved.is_empty() {
                self.saved.push(None);
            }
            self.saved.push(Some(job.state.clone()));
            file.commit(&dir.join("dump.rdb"))?;
            self.saved = vec![Some(job.state.clone())];
            return Ok(false);
        }
        // A real job thread would block here.
        if self.log().awaits_switch {
            return Ok(true);
        }
        job.rewrite.take().map(|rewrite| rewrite.commit()).transpose()?;
        model.make_durable(job.version);
        Ok(false)
    }

    pub fn end_job(&mut self) {
        if let Some(snapshot) = self.job.take().and_then(|job| job.snapshot) {
            snapshot.end(&self.server.engine.keyspace);
        }
        self.server.aof.set_job_running(false);
    }

    /// As `Aof::flush`, which would block. Returns whether it succeeded.
    pub fn flush(&mut self) -> bool {
        self.server.aof.ask_for_flush();
        self.step_log();
        self.log().is_flushed && self.is_on()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end_job();
    }
}
