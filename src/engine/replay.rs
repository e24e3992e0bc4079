//! Applies the commands of a log or of a primary.

use std::sync::Arc;
use std::time::Duration;

use super::table::{Args, Registry};
use super::{Admin, Engine, Executor, NoHost, Origin, Request, Session, Step};
use crate::codec::resp::Reply;

/// How many commands have their keys prefetched together.
const BATCH_LEN: usize = 32;

/// A command that could not be applied. Those before it were.
#[derive(Debug)]
pub struct ReplayError {
    /// Its place in the slice that was given. A command inside a transaction fails at its EXEC.
    pub index: usize,
    pub message: String,
}

/// Not for workers: it waits while writes have to.
pub struct Replayer {
    executor: Executor,
    /// The standard names, which `rename-command` does not take away from a log.
    registry: Registry,
    pub session: Session,
    reply: Reply,
    requests: Vec<Request>,
}

impl Replayer {
    pub fn new(engine: &Arc<Engine>, admin: &Admin, origin: Origin) -> Self {
        Replayer {
            executor: Executor::new(engine, admin, engine.journal.shared_lane()),
            registry: Registry::new(&engine.commands.table, &[]).expect("only renaming can fail"),
            session: Session::new(Arc::clone(&engine.own_client), origin),
            reply: Reply::default(),
            requests: Vec::new(),
        }
    }

    /// Applies commands in order; none may be empty. MULTI queues until its EXEC arrives.
    pub fn apply(&mut self, commands: &[Args]) -> Result<(), ReplayError> {
        self.apply_until(commands, &[])
    }

    /// As [`Replayer::apply`] for a primary's stream, with the offset after each command.
    pub fn apply_until(&mut self, commands: &[Args], ends: &[u64]) -> Result<(), ReplayError> {
        self.executor.refresh();
        let result = commands.chunks(BATCH_LEN).enumerate().try_for_each(|(number, batch)| {
            self.apply_batch(batch, ends.get(number * BATCH_LEN..).unwrap_or_default())
                .map_err(|error| ReplayError { index: number * BATCH_LEN + error.index, ..error })
        });
        self.executor.kick_log();
        result
    }

    fn apply_batch(&mut self, batch: &[Args], ends: &[u64]) -> Result<(), ReplayError> {
        let Replayer { executor, registry, session, reply, requests } = self;
        requests.clear();
        requests.extend(batch.iter().map(|args| {
            let is_renamed = !executor.config.renames.is_empty() && registry.get(args[0]).is_none();
            if is_renamed { executor.prepare(args) } else { executor.prepare_from(registry, args) }
        }));
        executor.prefetch(session.db);
        for (index, (&request, args)) in requests.iter().zip(batch).enumerate() {
            reply.bytes.clear();
            session.stream_offset = ends.get(index).copied().unwrap_or(0);
            while let Step::Later =
                executor.execute(session, reply, request, args, None, &mut NoHost)
            {
                executor.kick_log();
                std::thread::sleep(Duration::from_micros(200));
                executor.refresh();
            }
            if let Some(error) = executor.last_error.take() {
                return Err(ReplayError {
                    index,
                    message: error.text().escape_ascii().to_string().replace("\\'", "'"),
                });
            }
        }
        Ok(())
    }
}
