//! The ways in which a command can leave its client waiting while the worker serves others.

use std::sync::Arc;

use super::clients::{Client, Waiter, Waiting};
use super::table::{CommandResult, Error};
use super::{Context, Nesting, Origin, Replies, Session};
use crate::codec::resp::{Protocol, Reply};
use crate::host::Stream;

pub enum Suspension {
    /// Until another client's write serves it.
    Blocked { waiter: Arc<Waiter>, deadline_ms: Option<i64> },
    /// Until another thread answers through a [`Parked`].
    Parked,
    /// Until a condition holds.
    Polled { condition: Condition, deadline_ms: Option<i64> },
    /// For good: the function gets the connection once its replies are sent. It must not block,
    /// and it removes the session's client when the connection ends.
    Handoff(Box<dyn FnOnce(Stream, Session)>),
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

/// Work for another thread, with the place in the reply where its own belongs.
pub(super) type Offloaded = (usize, Box<dyn FnOnce(&mut Reply) -> CommandResult + Send>);

/// Polled after each [`crate::store::journal::Journal::wake_listeners`], and at least every 100 ms.
/// It writes the reply and returns true if it holds, or if it is told that this is its last chance.
pub type Condition = Box<dyn FnMut(&mut Reply, bool) -> bool>;

/// The duty to answer a waiting client, from any thread. Dropping it answers with an error.
pub struct Parked {
    client: Option<Arc<Client>>,
    protocol: Protocol,
}

impl Parked {
    pub fn answer(mut self, write: impl FnOnce(&mut Reply) -> CommandResult) {
        self.send(write);
    }

    pub fn answer_status(self, status: &str) {
        self.answer(|reply| {
            reply.status(status);
            Ok(())
        });
    }

    fn send(&mut self, write: impl FnOnce(&mut Reply) -> CommandResult) {
        let Some(client) = self.client.take() else { return };
        let mut reply = Reply::new(self.protocol);
        if let Err(error) = write(&mut reply) {
            reply.bytes.clear();
            reply.error(error.text());
        }
        client.answer(reply.bytes, 0);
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
        self.session.wait_is_muted = self.session.replies != Replies::On;
        if matches!(suspension, Suspension::Blocked { .. } | Suspension::Polled { .. }) {
            // At once, so that a change of role cannot miss it.
            self.session.client.status.lock().waiting = Waiting::Blocked;
        }
        self.suspension = Some(suspension);
    }

    /// Leaves the reply to another thread, unless the client cannot wait.
    pub fn park(&mut self) -> Option<Parked> {
        self.can_wait().then(|| {
            self.suspend(Suspension::Parked);
            Parked { client: Some(Arc::clone(&self.session.client)), protocol: self.reply.protocol }
        })
    }

    /// Runs `work` on a thread of its own and sends what it replies; in a transaction, after the
    /// other commands. For a script or the server itself, `work` runs here, so it locks no shard.
    pub fn offload(
        &mut self,
        work: impl FnOnce(&mut Reply) -> CommandResult + Send + 'static,
    ) -> CommandResult {
        if self.nesting == Nesting::Script || self.must_obey() {
            return work(self.reply);
        }
        self.offloaded.push((self.reply.bytes.len(), Box::new(work)));
        Ok(())
    }

    /// Starts the unit's offloaded work, which then sends the reply from its first gap onwards.
    #[cold]
    pub(super) fn start_offloaded(&mut self) {
        let offloaded = std::mem::take(&mut self.offloaded);
        let start = offloaded[0].0;
        let written = self.reply.bytes.split_off(start);
        let Some(parked) = self.park() else { return };
        let fill_gaps = move |reply: &mut Reply, started: CommandResult| {
            let mut copied = 0;
            for (gap, work) in offloaded {
                reply.raw(&written[std::mem::replace(&mut copied, gap - start)..gap - start]);
                let own_start = reply.bytes.len();
                if let Err(error) = started.clone().and_then(|()| work(reply)) {
                    reply.bytes.truncate(own_start);
                    reply.error(error.text());
                }
            }
            reply.raw(&written[copied..]);
            Ok(())
        };
        crate::base::threads::spawn_or_explain("offload", move |started| {
            let started = started.map_err(|error| Error::no_thread(&error));
            parked.answer(|reply| fill_gaps(reply, started));
        });
    }
}
