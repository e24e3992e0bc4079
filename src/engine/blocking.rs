//! Commands that wait for a key.
//!
//! A blocked command queues at each of its keys. The write that makes one ready runs the command
//! again before it lets go of its shards, so clients are served in the order they came, whichever
//! workers they are on, and no later command can take their element first.

use std::sync::Arc;

use parking_lot::Mutex;

use super::clients::{Client, Excess, Unblock, Waiter, Waiting};
use super::data::Wait;
use super::table::{Args, CommandResult, Error, Flags, Registered};
use super::{Context, Executor, Session, Suspension};
use crate::codec::resp::Reply;
use crate::store::keyspace::{Interested, ShardSet};

/// Sentinel's clients look for the words "instance state changed".
pub const ROLE_CHANGED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

impl Context<'_> {
    /// Queues a command that has asked to wait at its keys, and suspends its client.
    #[cold]
    pub(super) fn begin_wait(&mut self, command: &'static Registered, wait: Wait) {
        let Wait { keys, kind, wakes_on_removal, deadline_ms, args } = wait;
        let (borrowed, mut needs) = (Vec::from_iter(args.iter().map(|arg| &**arg)), ShardSet::NONE);
        command.for_each_key(&borrowed, |at, _| needs |= ShardSet::of_key(borrowed[at]));
        let (client, protocol) = (Arc::clone(&self.session.client), self.reply.protocol);
        let finished = Mutex::new(false);
        let waiter = Arc::new(Waiter {
            client,
            protocol,
            user: self.session.user.clone(),
            reader: self.session.tracking.as_ref().and_then(|tracking| tracking.reader()),
            touches: !self.session.habits.leaves_keys_untouched,
            command,
            args,
            keys,
            kind,
            wakes_on_removal,
            finished,
        });
        for key in &waiter.keys {
            self.db.add_interest(key, Interested::Waiter(waiter.clone()), needs);
        }
        self.session.client.status.lock().waiter = Arc::downgrade(&waiter);
        self.suspend(Suspension::Blocked { waiter, deadline_ms });
    }

    /// CLIENT UNBLOCK. False if the client was not waiting, or has been served.
    pub fn unblock(&mut self, client: &Client, with_error: bool) -> bool {
        let status = client.status.lock();
        let (waiter, is_waiting) = (status.waiter.upgrade(), status.waiting == Waiting::Blocked);
        drop(status);
        let Some(waiter) = waiter else {
            let unblock = if with_error { Unblock::Error } else { Unblock::Timeout };
            // Only its own worker can end any other kind of wait.
            return is_waiting.then(|| client.unblock(unblock)).is_some();
        };
        let is_withdrawn = waiter.withdraw(&mut self.session.stale_interests);
        if is_withdrawn {
            let mut reply = Reply::new(waiter.protocol);
            if with_error {
                self.engine.stats.count_error(Error::UNBLOCKED.text());
                self.stats().count_late_failure(waiter.command);
                reply.error(Error::UNBLOCKED.text())
            } else {
                reply.null_array()
            }
            client.answer(reply.bytes, 0);
        }
        is_withdrawn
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
        if !*finished {
            if waiter.client.is_killed() {
                return false;
            }
            self.notes.served = Some(Arc::clone(waiter));
            *finished = self.answer(waiter, ready_key);
            // After the answer, as for a command that did not block.
            if self.has_announcements() {
                self.announce();
            }
            self.notes.served = None;
            if !*finished {
                return false;
            }
        }
        let registration = Interested::Waiter(waiter.clone());
        waiter.keys.iter().for_each(|key| self.db.remove_interest(key, &registration));
        true
    }

    /// Runs a blocked command again and commits it. False if it blocks again.
    fn answer(&mut self, waiter: &Waiter, ready_key: &[u8]) -> bool {
        let (command, args) =
            (waiter.command, Vec::from_iter(waiter.args.iter().map(|arg| &**arg)));
        let own_reply = std::mem::replace(self.reply, Reply::new(waiter.protocol));
        if let hard_bytes @ 1.. = self.config.client_output_buffer_limit.normal.hard_bytes {
            self.reply.bound.limit_bytes = hard_bytes as usize;
        }
        if let Err(error) = self.readmit(waiter, &args) {
            self.reject(Some(command), &error);
            self.reply.error(error.text());
        } else {
            (self.notes.ready_key, self.db.touches) = (Some(ready_key.into()), waiter.touches);
            let (own_error, invoked) = (self.first_error.take(), self.invoke(command, &args));
            (self.first_error, self.notes.ready_key) = (own_error, None);
            if invoked.failed {
                self.stats().count_late_failure(command);
            } else if invoked.needs_logging {
                self.db.log(&args);
            }
        }
        let reply = std::mem::replace(self.reply, own_reply);
        let batch = self.db.commit(self.lane, None);
        if std::mem::take(&mut self.notes.blocked_again) {
            return false;
        } else if reply.overflow.is_some() {
            waiter.client.close_for(Excess::Output);
        } else {
            waiter.client.answer_blocked(reply.bytes, self.db.effects.gate, batch.unwrap_or(0));
        }
        true
    }

    /// The server's role, or the user's rights, may have changed while the command waited.
    fn readmit(&self, waiter: &Waiter, args: Args) -> CommandResult {
        if waiter.command.flags.contains(Flags::WRITE) && self.engine.standing.is_replica() {
            return Err(ROLE_CHANGED);
        }
        self.engine.check_waiter_permission(waiter, args)
    }
}

impl Executor {
    /// Counts the error with which the wait of a session's command has ended.
    pub fn count_late_failure(&self, session: &Session, error: &Error) {
        self.engine.stats.count_error(error.text());
        session.last_command.into_iter().for_each(|it| self.stats().count_late_failure(it));
    }

    /// Withdraws a blocked command. False if it was served first, and its reply is on the way.
    pub fn cancel(&mut self, waiter: &Arc<Waiter>) -> bool {
        let is_withdrawn = waiter.withdraw(&mut self.stale_interests);
        self.remove_stale_interests();
        is_withdrawn
    }
}
