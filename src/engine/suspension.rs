//! The ways in which a command can leave its client waiting while the worker serves others.

use std::sync::Arc;

use super::{CommandResult, Context, Error, Nesting, Origin, Waiter};
use crate::net::Handoff;
use crate::resp::{Protocol, Reply};
use crate::server::{Client, Server};

pub enum Suspension {
    /// Until another client's write serves it.
    Blocked { waiter: Arc<Waiter>, deadline_ms: Option<i64> },
    /// Until another thread answers through a [`Parked`].
    Parked,
    /// Until a condition holds.
    Polled { condition: Box<dyn Condition>, deadline_ms: Option<i64> },
    /// For good: the function gets the connection once its replies are sent. It must not block.
    Handoff(Box<dyn FnOnce(Handoff)>),
}

impl Suspension {
    pub fn deadline_ms(&self) -> Option<i64> {
        match self {
            Suspension::Blocked { deadline_ms, .. } | Suspension::Polled { deadline_ms, .. } => {
                *deadline_ms
            }
            Suspension::Parked | Suspension::Handoff(_) => None,
        }
    }
}

/// Polled after each [`crate::journal::Journal::wake_listeners`], and at least every 100 ms.
pub trait Condition {
    /// Writes the reply and returns true if the condition holds or this is the `last_chance`.
    fn poll(&mut self, server: &Server, reply: &mut Reply, last_chance: bool) -> bool;
}

/// The duty to answer a waiting client, from any thread. Dropping it answers with an error.
pub struct Parked {
    client: Option<Arc<Client>>,
    protocol: Protocol,
}

impl Parked {
    pub fn answer(mut self, write: impl FnOnce(&mut Reply) -> CommandResult) {
        self.send(write);
    }

    fn send(&mut self, write: impl FnOnce(&mut Reply) -> CommandResult) {
        let Some(client) = self.client.take() else { return };
        let mut reply = Reply::new(self.protocol);
        if let Err(error) = write(&mut reply) {
            reply.bytes.clear();
            reply.error(error.text());
        }
        client.answer(&reply.bytes, 0);
    }
}

impl Drop for Parked {
    fn drop(&mut self) {
        self.send(|_| Err(Error::new("the operation was abandoned")));
    }
}

impl Context<'_> {
    /// False inside a transaction or a script, and for the server's own sessions.
    pub fn can_wait(&self) -> bool {
        self.nesting == Nesting::Alone && self.session.origin == Origin::Client
    }

    /// Leaves the client waiting when the command returns. Only if [`Context::can_wait`].
    pub fn suspend(&mut self, suspension: Suspension) {
        assert!(self.can_wait());
        self.suspension = Some(suspension);
    }

    /// Leaves the reply to another thread, unless the client cannot wait.
    pub fn park(&mut self) -> Option<Parked> {
        self.can_wait().then(|| {
            self.suspend(Suspension::Parked);
            Parked { client: Some(Arc::clone(&self.session.client)), protocol: self.reply.protocol }
        })
    }

    /// Runs `work` on a thread of its own and sends what it replies. If the client cannot wait,
    /// `work` runs here with this command's shards held, so it must never lock any.
    pub fn offload(
        &mut self,
        work: impl FnOnce(&mut Reply) -> CommandResult + Send + 'static,
    ) -> CommandResult {
        let Some(parked) = self.park() else { return work(self.reply) };
        if let Err(error) = crate::threads::spawn("offload", move || parked.answer(work)) {
            log::warn!("Cannot start a thread: {error}");
        }
        Ok(())
    }
}
