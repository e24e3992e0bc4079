//! Commands that wait for a key.
//!
//! A blocked command queues at each of its keys. The write that makes one ready runs the command
//! again before it lets go of its shards, so clients are served in the order they came, whichever
//! workers they are on, and no later command can take their element first.

use std::sync::Arc;

use parking_lot::Mutex;

use super::clients::{Client, Excess, Waiter, Waiting};
use super::data::Wait;
use super::table::{Error, Flags, Registered};
use super::{Context, Executor, Suspension};
use crate::codec::resp::Reply;
use crate::store::keyspace::{Interested, ShardSet};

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
        if !*finished && waiter.client.is_killed() {
            return false;
        } else if !*finished {
            let args: Vec<&[u8]> = waiter.args.iter().map(|arg| &**arg).collect();
            let own_reply = std::mem::replace(self.reply, Reply::new(waiter.protocol));
            if let hard_bytes @ 1.. = self.config.client_output_buffer_limit.normal.hard_bytes {
                self.reply.bound.limit_bytes = hard_bytes as usize;
            }
            self.notes.ready_key = Some(ready_key.into());
            if waiter.command.flags.contains(Flags::WRITE) && self.engine.standing.is_replica() {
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
            self.notes.ready_key = None;
            let reply = std::mem::replace(self.reply, own_reply);
            let batch = self.commit(None);
            if std::mem::take(&mut self.notes.blocked_again) {
                return false;
            }
            *finished = true;
            if reply.overflow.is_some() {
                waiter.client.close_for(Excess::Output);
            } else {
                waiter.client.answer_blocked(reply.bytes, self.db.effects.gate, batch.unwrap_or(0));
            }
        }
        let registration = Interested::Waiter(waiter.clone());
        waiter.keys.iter().for_each(|key| self.db.remove_interest(key, &registration));
        true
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
