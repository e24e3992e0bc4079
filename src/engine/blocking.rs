//! Commands that wait for a key.
//!
//! A blocked command queues at each of its keys. The write that makes one ready runs the command
//! again before it lets go of its shards, so clients are served in the order they came, whichever
//! workers they are on, and no later command can take their element first.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Args, CommandResult, Context, Error, Executor, Flags, Registered, Suspension};
use crate::codec::resp::{Protocol, Reply};
use crate::server::{Client, Waiting};
use crate::store::keyspace::{DbKey, Interested, ShardSet};
use crate::types::Kind;

/// What a command waits for.
pub struct Block<'a> {
    pub keys: &'a [&'a [u8]],
    /// It runs again when one of the keys changes and then holds this type.
    pub kind: Kind,
    /// It also runs again when a key is deleted or takes another type.
    pub wakes_on_removal: bool,
    pub deadline_ms: Option<i64>,
    /// What it runs again with: the same command and keys, perhaps with details resolved.
    pub args: Args<'a>,
}

pub struct Waiter {
    client: Arc<Client>,
    protocol: Protocol,
    command: &'static Registered,
    args: Vec<Box<[u8]>>,
    keys: Vec<DbKey>,
    kind: Kind,
    wakes_on_removal: bool,
    /// Whoever sets this, by serving it or by giving up, owes the client its reply.
    finished: Mutex<bool>,
}

impl Context<'_> {
    /// Waits for a key, with a null array on timeout. A command that cannot wait gets that at once.
    pub fn block(&mut self, block: Block<'_>) -> CommandResult {
        if self.ready_key.is_some() {
            self.blocked_again = true;
            return Ok(());
        }
        let Some(command) = self.session.last_command.filter(|_| self.can_wait()) else {
            self.reply.null_array();
            return Ok(());
        };
        let mut keys: Vec<_> =
            block.keys.iter().map(|&key| DbKey { db: self.db.index, key: key.into() }).collect();
        keys.sort_unstable_by(|first, second| first.key.cmp(&second.key));
        keys.dedup();
        let waiter = Arc::new(Waiter {
            client: Arc::clone(&self.session.client),
            protocol: self.reply.protocol,
            command,
            args: block.args.iter().map(|&arg| arg.into()).collect(),
            keys,
            kind: block.kind,
            wakes_on_removal: block.wakes_on_removal,
            finished: Mutex::new(false),
        });
        let mut needs = ShardSet::NONE;
        command.for_each_key(block.args, |at, _| needs |= ShardSet::of_key(block.args[at]));
        for key in &waiter.keys {
            self.db.add_interest(key, Interested::Waiter(waiter.clone()), needs);
        }
        self.session.client.status.lock().waiter = Arc::downgrade(&waiter);
        self.suspend(Suspension::Blocked { waiter, deadline_ms: block.deadline_ms });
        Ok(())
    }

    /// CLIENT UNBLOCK. False if the client was not waiting, or has been served.
    pub fn unblock(&mut self, client: &Client, with_error: bool) -> bool {
        let status = client.status.lock();
        let (waiter, is_waiting) = (status.waiter.upgrade(), status.waiting == Waiting::Blocked);
        drop(status);
        let Some(waiter) = waiter else {
            // Only its own worker can end any other kind of wait.
            return is_waiting.then(|| client.unblock(with_error)).is_some();
        };
        let is_withdrawn = waiter.withdraw(&mut self.session.stale_interests);
        if is_withdrawn {
            let mut reply = Reply::new(waiter.protocol);
            if with_error {
                reply.error(Error::UNBLOCKED.text())
            } else {
                reply.null_array()
            }
            client.answer(&reply.bytes, 0);
        }
        is_withdrawn
    }

    /// While a blocked command is run again: the key that woke it, which it should try first.
    pub fn ready_key(&self) -> Option<&[u8]> {
        self.ready_key.as_deref()
    }

    /// Serves the clients blocked on keys that this unit changed, and those that they unblock.
    #[cold]
    pub(super) fn serve_waiters(&mut self) {
        let selected = self.db.index;
        while let Some(ready) = self.db.effects.ready.pop_front() {
            self.db.index = ready.db;
            let (mut place, existed) = (0, self.db.peek(&ready.key).is_some());
            while let Some(waiter) =
                self.db.waiter(&ready, place).and_then(|any| any.downcast::<Waiter>().ok())
            {
                let kind = self.db.peek(&ready.key).map(|value| value.kind());
                if existed && kind.is_none() {
                    break;
                }
                let is_due = kind == Some(waiter.kind) || waiter.wakes_on_removal;
                if !(is_due && self.serve(&waiter, &ready.key)) {
                    place += 1;
                }
            }
        }
        self.db.index = selected;
    }

    /// False if the waiter stays in the queue.
    fn serve(&mut self, waiter: &Arc<Waiter>, ready_key: &[u8]) -> bool {
        let mut finished = waiter.finished.lock();
        if !*finished && waiter.client.is_killed() {
            return false;
        } else if !*finished {
            let args: Vec<&[u8]> = waiter.args.iter().map(|arg| &**arg).collect();
            let own_reply = std::mem::replace(self.reply, Reply::new(waiter.protocol));
            self.ready_key = Some(ready_key.into());
            if waiter.command.flags.contains(Flags::WRITE) && self.server.replication.is_replica() {
                self.reply.error("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)");
            } else {
                let (own_error, invoked) =
                    (self.first_error.take(), self.invoke(waiter.command, &args));
                self.first_error = own_error;
                if invoked.failed {
                    self.stats().count_late_failure(waiter.command);
                } else if invoked.needs_logging {
                    self.db.log(&args);
                }
            }
            self.ready_key = None;
            let reply = std::mem::replace(self.reply, own_reply);
            let batch = self.commit(None);
            if std::mem::take(&mut self.blocked_again) {
                return false;
            }
            *finished = true;
            waiter.client.answer_blocked(&reply.bytes, self.db.effects.gate, batch.unwrap_or(0));
        }
        let registration = Interested::Waiter(waiter.clone());
        waiter.keys.iter().for_each(|key| self.db.remove_interest(key, &registration));
        true
    }
}

impl Waiter {
    /// False if it has finished already. Its registrations are added to `stale`.
    fn withdraw(self: &Arc<Self>, stale: &mut Vec<(DbKey, Interested)>) -> bool {
        let was_waiting = !std::mem::replace(&mut *self.finished.lock(), true);
        if was_waiting {
            stale.extend(
                self.keys.iter().map(|key| (key.clone(), Interested::Waiter(self.clone()))),
            );
        }
        was_waiting
    }
}

impl Executor {
    /// Withdraws a blocked command. False if it was served first, and its reply is on the way.
    pub fn cancel(&mut self, waiter: &Arc<Waiter>) -> bool {
        let is_withdrawn = waiter.withdraw(&mut self.stale_interests);
        self.remove_stale_interests();
        is_withdrawn
    }
}
