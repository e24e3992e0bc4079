//! A worker's record of one connection, where events collect until its turn.

use std::collections::VecDeque;

use slab::Slab;
use socket2::Socket;

use super::connection::Connection;
use super::gathering::Counted;
use crate::engine::{Executor, Suspension};
use crate::host::Stream;

/// A worker's connections, and those that have something to do.
#[derive(Default)]
pub struct Slots {
    pub all: Slab<Slot>,
    pub ready: VecDeque<usize>,
}

impl Slots {
    #[inline]
    pub fn make_ready(&mut self, index: usize) -> &mut Slot {
        let slot = &mut self.all[index];
        if !std::mem::replace(&mut slot.is_ready, true) {
            self.ready.push_back(index);
        }
        slot
    }
}

/// What has happened to a connection since it was last served.
#[derive(Default)]
pub struct Slot {
    /// Absent while its commands run, so that a busy script can let the worker serve the others.
    pub connection: Option<Box<Connection>>,
    /// Input that arrived while the connection was absent.
    pub received: Vec<u8>,
    pub has_input: bool,
    pub ended: bool,
    /// A send has completed: its buffer, and whether it failed.
    pub sent: Option<(Vec<u8>, bool)>,
    pub has_inbox: bool,
    pub is_ready: bool,
    pub is_waiting: bool,
    pub is_gated: bool,
    pub is_released: bool,
    pub deadline_ms: Option<i64>,
    pub counted: Counted,
}

impl Slot {
    pub fn receive(&mut self, bytes: &[u8]) {
        match &mut self.connection {
            Some(connection) if self.received.is_empty() => connection.take_input(bytes),
            _ => self.received.extend_from_slice(bytes),
        }
        self.has_input = true;
    }

    pub fn deliver(&mut self, connection: &mut Connection, executor: &mut Executor) {
        if let Some((buffer, failed)) = self.sent.take() {
            (connection.output.spare, connection.output.sending_bytes) = (buffer, None);
            connection.broken |= failed;
            connection.last_active_ms = executor.now_ms();
        }
        if std::mem::take(&mut self.has_input) {
            connection.take_input(&std::mem::take(&mut self.received));
            connection.last_active_ms = executor.now_ms();
        }
        connection.ended |= self.ended;
        if std::mem::take(&mut self.has_inbox) {
            connection.take_inbox(executor);
        }
    }

    /// Gives a released connection to whoever asked for it; otherwise its socket closes here.
    pub fn hand_off(self, socket: Socket) {
        if let Some(mut connection) = self.connection
            && let Some(Suspension::Handoff(receive)) = connection.suspension.take()
        {
            connection.take_input(&self.received);
            let Connection { mut input, consumed, tls, session, .. } = *connection;
            input.drain(..consumed);
            receive(Stream { socket, tls, input }, session);
        }
    }
}
