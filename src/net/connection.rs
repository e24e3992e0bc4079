//! One client's connection: its buffers, its waits and its limits.

use std::sync::Arc;

use rustls::ServerConnection;

use super::crew::Crew;
use super::output::Output;
use super::tls;
use crate::codec::resp::RequestParser;
use crate::config::{Config, OutputLimit};
use crate::engine::clients::{Answer, Client, Role, Waiting};
use crate::engine::table::Error;
use crate::engine::{Executor, Session, Suspension};

/// A connection that cannot run its commands is not read from beyond this.
pub const INPUT_BACKLOG_BYTES_MAX: usize = 1 << 20;
/// An idle connection's buffers shrink to this.
const IDLE_BUFFER_BYTES_MAX: usize = 1024;
/// A buffer that one large request or reply has stretched past this is not kept.
const KEPT_BUFFER_BYTES_MAX: usize = 8 << 20;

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
    pub output: Output,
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
            output: Output::default(),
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

    /// Adds what has arrived to the input.
    pub fn take_input(&mut self, received: &[u8]) {
        if self.consumed >= self.unread_bytes() {
            self.input.drain(..std::mem::take(&mut self.consumed));
        }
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
    }

    /// Takes what other threads have left: messages, the answer to a wait, or an end to it.
    pub fn take_inbox(&mut self, executor: &mut Executor) {
        let inbox = self.session.client.take_inbox();
        self.broken |= inbox.killed;
        self.output.hold_messages(self.output.reply.bytes.len(), inbox.gate);
        self.output.reply.raw(&inbox.bytes);
        if let Some(Answer { bytes, gate, batch }) = inbox.answer {
            self.session.last_batch = self.session.last_batch.max(batch);
            self.session.gate = self.session.gate.max(gate);
            self.session.reply_gate = self.session.reply_gate.max(gate);
            let answer_start = self.output.reply.bytes.len();
            self.output.reply.raw(&std::mem::take(&mut self.unfinished_reply));
            self.output.reply.raw(&bytes);
            self.resume(answer_start);
        } else if let Some(with_error) = inbox.unblock {
            self.end_wait(executor, with_error);
        }
    }

    fn resume(&mut self, answer_start: usize) {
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
        let (answer_start, reply) = (self.output.reply.bytes.len(), &mut self.output.reply);
        match &mut self.suspension {
            Some(Suspension::Blocked { waiter, .. }) if !executor.cancel(waiter) => return,
            Some(Suspension::Blocked { .. } | Suspension::Polled { .. }) if with_error => {
                reply.error(Error::UNBLOCKED.text());
            }
            Some(Suspension::Blocked { .. }) => reply.null_array(),
            Some(Suspension::Polled { condition, .. }) => _ = condition(reply, true),
            _ => return,
        }
        self.resume(answer_start);
    }

    pub fn output_limit(&self, config: &Config) -> OutputLimit {
        let limits = &config.client_output_buffer_limit;
        if self.session.subscriptions.is_empty() { limits.normal } else { limits.pubsub }
    }

    /// Breaks the connection if either of its buffers is over its limit.
    pub fn enforce_limits(&mut self, executor: &Executor) {
        let stats = executor.stats();
        let problem = if self.unread_bytes() > executor.config.client_query_buffer_limit {
            stats.query_limit_disconnections.add(1);
            "reached max query buffer length"
        } else if self.output.exceeds(self.output_limit(&executor.config), executor.now_ms()) {
            stats.output_limit_disconnections.add(1);
            "overcame its output buffer limits"
        } else {
            return;
        };
        let client = &self.session.client;
        log::warn!("Closing client id={} addr={} that {problem}", client.id, client.addresses().0);
        self.broken = true;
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
        self.output.sending_bytes = Some(buffer.len());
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
            || self.unread_bytes() < INPUT_BACKLOG_BYTES_MAX;
        has_room && !self.ended && !self.session.closing
    }

    /// Updates what CLIENT LIST shows.
    pub fn publish(&self) {
        let mut status = self.session.publish(self.output.reply.protocol, self.last_active_ms);
        status.input_bytes = self.unread_bytes();
        status.output_bytes = self.output.len();
        status.waiting = match self.suspension {
            Some(Suspension::Blocked { .. } | Suspension::Polled { .. }) => Waiting::Blocked,
            Some(Suspension::Parked) => Waiting::Held,
            _ if self.pause == Pause::Stalled => Waiting::Held,
            _ => Waiting::No,
        };
    }

    /// Frees empty buffers that are larger than the connection is likely to need.
    pub fn trim(&mut self, is_idle: bool) {
        if self.unread_bytes() == 0 {
            self.input.clear();
            self.consumed = 0;
        }
        self.output.spare.clear();
        let bytes_max = if is_idle { IDLE_BUFFER_BYTES_MAX } else { KEPT_BUFFER_BYTES_MAX };
        for buffer in [&mut self.input, &mut self.output.reply.bytes, &mut self.output.spare] {
            if buffer.is_empty() && buffer.capacity() > bytes_max {
                *buffer = Vec::new();
            }
        }
    }
}
