//! One life of a server, with its workers, log thread and job thread taking turns on this thread.

use std::io;
use std::sync::Arc;

use fastrand::Rng;

use super::model::{self, Command, DATABASES, Model, Promise, State};
use crate::codec::resp::Reply;
use crate::config::{AppendFsync, Config};
use crate::engine::{Executor, NoHost, Origin, Session, Step};
use crate::persist::aof::replay::LoadError;
use crate::persist::aof::rewrite::Rewrite;
use crate::persist::aof::tuning::UNSYNCED_BYTES_MAX;
use crate::persist::aof::writer::Writer;
use crate::persist::aof::{BaseFormat, Loader, Mode, Recovered};
use crate::persist::snapshot::{Plan, Snapshot};
use crate::server::Server;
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
    pub server: Arc<Server>,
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
    pub fn recover(server: Arc<Server>) -> Result<Self, LoadError> {
        server.aof.recover(&mut Loader::new(&server))?;
        let client = |lane| {
            (
                Executor::new(&server, lane),
                Session::new(Arc::clone(&server.own_client), Origin::Client),
            )
        };
        Ok(Self {
            writer: Writer::new(Arc::clone(&server.aof)),
            clients: (0..server.workers.len()).map(client).collect(),
            held: Vec::new(),
            waiting: Vec::new(),
            job: None,
            saved: Vec::new(),
            server,
        })
    }

    pub fn state(&self) -> State {
        self.server.atomically(|cx| {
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

    fn mode(&self) -> Mode {
        self.server.aof.control.lock().mode
    }

    fn promise(&self) -> Promise {
        match (self.mode(), self.server.aof.policy(&self.server.settings.get())) {
            (Mode::Off, _) => Promise::Nothing,
            (_, AppendFsync::Always) => Promise::SurvivesPowerCut,
            (Mode::Starting, _) => Promise::Nothing,
            (Mode::On, AppendFsync::Everysec) => Promise::LosesOneSecond,
            (Mode::On, AppendFsync::No) => Promise::SurvivesKill,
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
                        self.writer.step(&self.server.replication);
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
            false => assert!(is_refused || self.server.journal.refusal().is_none()),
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
            if self.mode() != Mode::Off && random.u8(..12) == 0 {
                self.server.journal.request_sync(batch);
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
        self.mode() == Mode::On
    }

    pub fn is_always(&self) -> bool {
        self.promise() == Promise::SurvivesPowerCut
    }

    /// Whether the log's files are all that they should be.
    pub fn is_mended(&self) -> bool {
        let control = self.server.aof.control.lock();
        let is_waiting = matches!(control.recovered, Some(Recovered::Unmended(..)));
        !is_waiting && !control.is_mending && control.loss.is_none()
    }

    pub fn is_loading(&self) -> bool {
        self.server.aof.control.lock().is_recovering
    }

    pub fn step_log(&mut self) {
        self.writer.step(&self.server.replication);
        let unsynced = self.server.aof.control.lock().stats.unsynced_bytes;
        // The limit, and one cut of the most that these clients write between two steps.
        assert!(unsynced < UNSYNCED_BYTES_MAX + (1 << 20));
    }

    /// Lets out the replies that the journal allows, and holds the server to what they promise.
    pub fn answer(&mut self, model: &mut Model) {
        let (journal, in_force, now) =
            (&self.server.journal, self.promise(), self.server.disk.now());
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
        is_answered && self.server.journal.refusal().is_none() && self.is_mended()
    }

    pub fn reconfigure(&mut self, change: impl FnOnce(&mut Config)) {
        let old = self.server.settings.get();
        self.server.settings.update(change);
        self.server.atomically(|cx| {
            crate::persist::aof::settings_changed(cx, &old, &self.server.settings.get())
        });
        if self.mode() == Mode::Off {
            self.waiting.clear();
        }
    }

    pub fn has_job(&self) -> bool {
        self.job.is_some()
    }

    pub fn begin_job(&mut self, is_rewrite: bool, model: &Model) -> io::Result<()> {
        let (config, disk) = (self.server.settings.get(), &self.server.disk);
        let format =
            if config.aof_use_rdb_preamble { BaseFormat::Rdb } else { BaseFormat::Commands };
        let rewrite = is_rewrite.then(|| self.server.aof.begin_rewrite(format)).transpose()?;
        let plan =
            if is_rewrite { Plan::aof_base(&config, disk) } else { Plan::rdb(&config, disk) };
        let snapshot = self.server.atomically(|cx| {
            if let Some(marker) = rewrite.as_ref().and_then(Rewrite::marker) {
                cx.db.mark(marker);
            }
            Snapshot::begin(&mut cx.db, plan)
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
        let Server { keyspace, disk, settings, .. } = &*self.server;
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
        let control = self.server.aof.control.lock();
        if control.is_switch_pending() && control.disk_error.is_none() {
            return Ok(true);
        }
        drop(control);
        job.rewrite.take().map(Rewrite::commit).transpose()?;
        model.make_durable(job.version);
        Ok(false)
    }

    pub fn end_job(&mut self) {
        if let Some(snapshot) = self.job.take().and_then(|job| job.snapshot) {
            snapshot.end(&self.server.keyspace);
        }
        self.server.aof.set_job_running(false);
    }

    /// As `Aof::flush`, which would block. Returns whether it succeeded.
    pub fn flush(&mut self) -> bool {
        self.server.aof.control.lock().flushes_wanted += 1;
        self.step_log();
        let control = self.server.aof.control.lock();
        control.flushes_done == control.flushes_wanted && control.mode == Mode::On
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end_job();
    }
}
