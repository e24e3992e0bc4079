//! One client's connection: its buffers and its waits.

use std::sync::Arc;

use rustls::ServerConnection;

use super::crew::Crew;
use super::output::Output;
use super::tls;
use crate::base::buffer;
use crate::base::memory::Overhead;
use crate::codec::resp::RequestParser;
use crate::engine::clients::{Answer, Client, Role, Unblock, Waiting};
use crate::engine::table::Error;
use crate::engine::{Executor, ROLE_CHANGED, Session, Suspension};

/// A connection that cannot run its commands is not read from beyond this.
pub const INPUT_BACKLOG_BYTES_MAX: usize = 1 << 20;

/// Why a connection stopped running commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    NeedsInput,
    /// It has had its share of this turn.
    Yielded,
    /// The server cannot take its next command yet.
    Stalled,
    Suspended,
    /// Its client is not reading its replies.
    OutputFull,
}

pub struct Connection {
    pub session: Session,
    pub input: Vec<u8>,
    /// How much of `input` has been run.
    pub consumed: usize,
    pub parser: RequestParser,
    /// How much of the session's long value has yet to arrive.
    pub upload_bytes_left: usize,
    pub output: Output,
    /// Commands stop while this much is unsent.
    pub unsent_bytes_max: usize,
    /// The capacity of the buffers that is not in use.
    pub spare: Overhead,
    /// What `input` has grown to, until it is accounted for.
    pub input_growth: Overhead,
    pub tls: Option<Box<ServerConnection>>,
    pub suspension: Option<Suspension>,
    /// The start of a reply that another thread will finish.
    pub unfinished_reply: Vec<u8>,
    pub pause: Pause,
    /// The peer will send nothing more.
    pub ended: bool,
    /// Close without sending what is pending.
    pub broken: bool,
    pub last_active_ms: i64,
}

impl Connection {
    pub fn new(crew: &Crew, client: Arc<Client>, is_tls: bool) -> Self {
        let tls = crew
            .tls
            .load_full()
            .filter(|_| is_tls)
            .and_then(|config| ServerConnection::new(config).ok());
        let mut connection = Connection {
            last_active_ms: client.created_ms,
            session: Session::for_client(&crew.engine, client),
            input: Vec::new(),
            consumed: 0,
            parser: RequestParser::default(),
            upload_bytes_left: 0,
            output: Output::default(),
            unsent_bytes_max: usize::MAX,
            spare: Overhead::default(),
            input_growth: Overhead::default(),
            broken: is_tls && tls.is_none(),
            tls: tls.map(Box::new),
            suspension: None,
            unfinished_reply: Vec::new(),
            pause: Pause::NeedsInput,
            ended: false,
        };
        connection.tls.iter_mut().for_each(|tls| tls.set_buffer_limit(None));
        connection
    }

    pub fn unread_bytes(&self) -> usize {
        self.input.len() - self.consumed
    }

    /// All that has arrived and has yet to run.
    #[inline]
    pub fn input_bytes(&self) -> usize {
        self.unread_bytes() + self.session.long_value_bytes()
    }

    /// Adds what has arrived to the input.
    pub fn take_input(&mut self, received: &[u8]) {
        if self.consumed >= self.unread_bytes() {
            self.input.drain(..std::mem::take(&mut self.consumed));
        }
        self.session.traffic.input_bytes += received.len() as u64;
        buffer::reserve(&mut self.input, received.len(), &mut self.input_growth);
        let start = self.input.len();
        match &mut self.tls {
            None => self.input.extend_from_slice(received),
            Some(tls) => match tls::decrypt(tls, received, &mut self.input) {
                Ok(ended) => self.ended |= ended,
                Err(error) => {
                    log::debug!("TLS error from {}: {error}", self.session.client.addresses().0);
                    self.session.closing = true;
                }
            },
        }
        if self.upload_bytes_left > 0 {
            self.continue_upload(start);
        }
    }

    /// Takes what other threads have left: messages, the answer to a wait, or an end to it.
    pub fn take_inbox(&mut self, executor: &mut Executor) {
        // A parked transaction's reply may hold reads, which no invalidation may overtake.
        let answer_first =
            self.session.tracking.is_some() && matches!(self.suspension, Some(Suspension::Parked));
        let mut inbox = self.session.client.take_inbox(answer_first);
        inbox.excess.into_iter().for_each(|excess| self.close_for(excess, executor));
        self.broken |= inbox.killed;
        if let Some(Answer { bytes, gate, batch, preceding_bytes }) = inbox.answer {
            if !answer_first {
                let later = inbox.bytes.split_off(preceding_bytes.min(inbox.bytes.len()));
                self.append_messages(std::mem::take(&mut inbox.bytes), inbox.gate);
                inbox.bytes = later;
            }
            self.session.last_batch = self.session.last_batch.max(batch);
            self.session.gate = self.session.gate.max(gate);
            self.session.reply_gate = self.session.reply_gate.max(gate);
            let answer_start = self.output.reply.bytes.len();
            self.output.reply.append(std::mem::take(&mut self.unfinished_reply));
            self.output.reply.append(bytes);
            self.resume(answer_start);
        } else if let Some(unblock) = inbox.unblock {
            self.append_messages(std::mem::take(&mut inbox.bytes), inbox.gate);
            self.unblock(executor, unblock);
        }
        self.append_messages(inbox.bytes, inbox.gate);
    }

    fn append_messages(&mut self, bytes: Vec<u8>, gate: u64) {
        if !bytes.is_empty() {
            self.output.hold_messages(self.output.reply.bytes.len(), gate);
            self.output.reply.append(bytes);
        }
    }

    /// Puts invalidations right behind a reply. A client that has read the answer to its own write
    /// then finds the invalidation too, before it looks at its cache again.
    #[cold]
    pub fn take_invalidations(&mut self) {
        if self.suspension.is_none()
            && let Some((bytes, gate)) = self.session.client.take_pushes()
        {
            // The bound is for replies, which can be refused. These cannot.
            let bound = std::mem::take(&mut self.output.reply.bound);
            self.append_messages(bytes, gate);
            self.output.reply.bound = bound;
        }
    }

    fn unblock(&mut self, executor: &mut Executor, unblock: Unblock) {
        let redirection = || executor.engine.redirection(&self.session, &executor.config);
        let (error, closes) = match unblock {
            Unblock::Timeout => (None, false),
            Unblock::Error => (Some(Error::UNBLOCKED), false),
            Unblock::RoleChange => match redirection() {
                Some(redirection) => (Some(redirection), false),
                None => (Some(ROLE_CHANGED), true),
            },
        };
        self.session.closing |= self.give_up_wait(executor, error) && closes;
    }

    fn resume(&mut self, answer_start: usize) {
        self.session.traffic.commands += 1;
        self.suspension = None;
        if self.session.wait_is_muted {
            self.output.reply.bytes.truncate(answer_start);
        }
        self.hold_reply(answer_start);
    }

    /// Holds what a command wrote from `start` on. If that is nothing, as when it is muted or has
    /// yet to be answered, the next reply waits in its place.
    #[inline]
    pub fn hold_reply(&mut self, start: usize) {
        if self.session.messages_gate != 0 {
            self.output.hold_messages(start, std::mem::take(&mut self.session.messages_gate));
        }
        if start < self.output.reply.bytes.len() {
            self.output.hold_reply(start, std::mem::take(&mut self.session.reply_gate));
        }
    }

    /// Ends a wait that is over or past its time.
    pub fn check_wait(&mut self, executor: &mut Executor) {
        let Some(suspension) = &mut self.suspension else { return };
        let answer_start = self.output.reply.bytes.len();
        if suspension.deadline_ms().is_some_and(|deadline_ms| deadline_ms < executor.now_ms()) {
            self.end_wait(executor, false);
        } else if let Suspension::Polled { condition, .. } = suspension
            && condition(&mut self.output.reply, false)
        {
            self.resume(answer_start);
        }
    }

    /// Gives up a wait as its timeout would, or with an error, if it is one that can be given up.
    pub fn end_wait(&mut self, executor: &mut Executor, with_error: bool) {
        self.give_up_wait(executor, with_error.then_some(Error::UNBLOCKED));
    }

    /// False if there was no such wait.
    fn give_up_wait(&mut self, executor: &mut Executor, error: Option<Error>) -> bool {
        let (answer_start, reply) = (self.output.reply.bytes.len(), &mut self.output.reply);
        match (&mut self.suspension, error) {
            (Some(Suspension::Blocked { waiter, .. }), _) if !executor.cancel(waiter) => {
                return false;
            }
            (Some(Suspension::Blocked { .. } | Suspension::Polled { .. }), Some(error)) => {
                reply.error(error.text());
                // A connection that is being released hears nothing more.
                if !(self.broken || self.ended) {
                    executor.count_late_failure(&self.session, &error);
                }
            }
            (Some(Suspension::Blocked { .. }), None) => reply.null_array(),
            (Some(Suspension::Polled { condition, .. }), None) => _ = condition(reply, true),
            _ => return false,
        }
        self.resume(answer_start);
        true
    }

    /// Breaks an idle connection, unless being silent is its job.
    pub fn enforce_timeout(&mut self, idle_seconds: u64, timeout_seconds: u64) {
        self.broken |= timeout_seconds != 0
            && idle_seconds > timeout_seconds
            && matches!(self.pause, Pause::NeedsInput | Pause::OutputFull)
            && !self.output.is_held()
            && self.session.subscriptions.is_empty()
            && self.session.client.status.lock().role == Role::Normal;
    }

    /// The bytes to give to the driver now, if any.
    pub fn take_output(&mut self, released: u64) -> Option<Vec<u8>> {
        if self.output.sending_bytes.is_some() {
            return None;
        }
        let mut buffer = self.output.take_released(released);
        let is_last = self.is_finishing() && self.output.is_empty();
        if let Some(tls) = &mut self.tls {
            self.broken |= tls::encrypt(tls, &mut buffer, is_last).is_err();
        }
        if buffer.is_empty() {
            self.output.spare = buffer;
            return None;
        }
        self.session.traffic.output_bytes += buffer.len() as u64;
        self.output.sending_bytes = Some(buffer.len());
        self.output.sending_capacity = buffer.capacity();
        Some(buffer)
    }

    /// Whether no more commands will run. A client that has hung up does not go on waiting for keys.
    fn is_finishing(&self) -> bool {
        let waits_in_vain =
            matches!(self.suspension, Some(Suspension::Blocked { .. } | Suspension::Polled { .. }));
        self.session.closing || (self.ended && (self.pause == Pause::NeedsInput || waits_in_vain))
    }

    /// Whether the worker is done with the connection.
    pub fn is_over(&self) -> bool {
        let is_leaving =
            self.is_finishing() || matches!(self.suspension, Some(Suspension::Handoff(_)));
        self.broken || (is_leaving && self.output.is_empty())
    }

    /// A client that does not read its replies may be stuck writing its pipeline, so only the
    /// server's own delays stop the reading.
    pub fn wants_input(&self) -> bool {
        let waits_for_client =
            self.pause == Pause::OutputFull && self.output.sending_bytes.is_some();
        let has_room = self.pause == Pause::NeedsInput
            || waits_for_client
            || self.input_bytes() < INPUT_BACKLOG_BYTES_MAX;
        has_room && !self.ended && !self.session.closing
    }

    /// Updates what CLIENT LIST shows.
    pub fn publish(&self) {
        if self.session.closing {
            self.session.client.set_listening(|listening| listening.is_over = true);
        }
        let mut status = self.session.publish(self.output.reply.protocol, self.last_active_ms);
        status.input_bytes = self.input_bytes();
        status.input_spare_bytes = self.input.capacity() - self.unread_bytes();
        status.output_bytes = self.output.len();
        status.output_capacity = self.output.capacity();
        status.output_bytes_peak = status.output_bytes_peak.max(status.output_bytes);
        status.has_deadline = self.suspension.as_ref().is_some_and(|it| it.deadline_ms().is_some());
        status.waiting = match self.suspension {
            Some(Suspension::Blocked { .. } | Suspension::Polled { .. }) => Waiting::Blocked,
            Some(Suspension::Parked) => Waiting::Held,
            _ if self.pause == Pause::Stalled => Waiting::Held,
            _ => Waiting::No,
        };
    }
}
