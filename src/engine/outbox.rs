//! The messages that a unit sends: they wait for its commit, since they may tell of its writes.
//!
//! Nothing bounds what a script sends, so it passes its messages on as it goes, to inboxes that
//! withhold them. There they meet the limits of their receivers.

use super::clients::{Client, Due, Listening};
use super::pubsub::Space;
use super::{Context, Engine};
use crate::config::Config;

/// A script passes on its messages when they come to this much.
const KEPT_BYTES_MAX: usize = 256 << 10;
/// What a message or a notification takes besides its text.
const MESSAGE_OVERHEAD_BYTES: usize = 96;

pub enum Message {
    Published { space: Space, channel: Box<[u8]>, text: Box<[u8]> },
    Monitored(Vec<u8>),
}

type AfterCommit = Box<dyn FnOnce(&Engine, u64)>;

#[derive(Default)]
pub(super) struct Outbox {
    /// Each with the number of notifications that come before it.
    messages: Vec<(usize, Message)>,
    /// The size of those, and of the first `measured` notifications.
    bytes: usize,
    measured: usize,
    /// The same for the stale keys.
    measured_stale: usize,
    has_withheld: bool,
    after_commit: Vec<AfterCommit>,
    /// The size of what those hold.
    after_commit_bytes: usize,
}

/// Takes messages to clients, within their limits.
pub struct Courier<'a> {
    engine: &'a Engine,
    pub config: &'a Config,
    due: Due,
}

impl Courier<'_> {
    pub fn deliver(&self, client: &Client, bytes: &[u8], hard_bytes: u64) {
        if client.push(bytes, self.due, hard_bytes) {
            self.engine.limit_clients(self.config);
        }
    }

    /// See [`Client::push_headed`].
    pub fn deliver_headed(
        &self,
        client: &Client,
        head: impl FnOnce(Listening) -> Option<&'static [u8]>,
        bytes: &[u8],
        hard_bytes: u64,
    ) {
        if client.push_headed(head, bytes, self.due, hard_bytes) {
            self.engine.limit_clients(self.config);
        }
    }
}

impl Context<'_> {
    /// Sends a message after the unit's commit, in order with its notifications.
    pub fn send(&mut self, message: Message) {
        let outbox = self.outbox.get_or_insert_default();
        outbox.bytes += MESSAGE_OVERHEAD_BYTES
            + match &message {
                Message::Published { channel, text, .. } => channel.len() + text.len(),
                Message::Monitored(line) => line.len(),
            };
        outbox.messages.push((self.db.effects.notifications.len(), message));
    }

    /// Runs `action` once the unit is in the journal, with its shards still held. It gets the batch
    /// that has to be released before anyone may learn of what this client has done.
    pub fn after_commit(&mut self, action: impl FnOnce(&Engine, u64) + 'static) {
        self.outbox.get_or_insert_default().after_commit.push(Box::new(action));
    }

    /// As [`Context::after_commit`], for an action that holds `bytes`. It is dropped if the unit's
    /// actions would hold more than `bytes_max`.
    pub fn after_commit_within(
        &mut self,
        (bytes, bytes_max): (usize, usize),
        action: impl FnOnce(&Engine, u64) + 'static,
    ) {
        let outbox = self.outbox.get_or_insert_default();
        outbox.after_commit_bytes += bytes + MESSAGE_OVERHEAD_BYTES;
        if outbox.after_commit_bytes <= bytes_max {
            self.after_commit(action);
        }
    }

    #[inline]
    pub(super) fn has_announcements(&self) -> bool {
        let effects = &*self.db.effects;
        self.outbox.is_some()
            || !effects.notifications.is_empty()
            || !effects.stale.is_empty()
            || effects.is_all_stale
    }

    /// For a script, after each of its commands.
    pub(super) fn bound_announcements(&mut self) {
        let (outbox, notifications) =
            (self.outbox.get_or_insert_default(), &self.db.effects.notifications);
        for notification in notifications.iter().skip(outbox.measured) {
            outbox.bytes += MESSAGE_OVERHEAD_BYTES + notification.key.key.len();
        }
        for stale in self.db.effects.stale.iter().skip(outbox.measured_stale) {
            outbox.bytes += MESSAGE_OVERHEAD_BYTES + stale.key.len();
        }
        (outbox.measured, outbox.measured_stale) =
            (notifications.len(), self.db.effects.stale.len());
        if outbox.bytes > KEPT_BYTES_MAX {
            (outbox.bytes, outbox.measured, outbox.measured_stale) = (0, 0, 0);
            outbox.has_withheld = true;
            let messages = std::mem::take(&mut outbox.messages);
            self.deliver(messages, Due::Withheld);
        }
    }

    #[cold]
    pub(super) fn announce(&mut self) {
        let gate =
            if self.db.holds_readers() { self.db.effects.gate.max(self.session.gate) } else { 0 };
        let outbox = self.outbox.take().map_or_else(Outbox::default, |outbox| *outbox);
        if outbox.has_withheld {
            self.engine.clients.release_withheld(gate);
        }
        self.deliver(outbox.messages, Due::After(gate));
        outbox.after_commit.into_iter().for_each(|action| action(self.engine, gate));
    }

    fn invalidate(&mut self, courier: &Courier) {
        let (trackers, stale) = (&self.engine.trackers, std::mem::take(&mut self.db.effects.stale));
        if std::mem::take(&mut self.db.effects.is_all_stale) {
            trackers.invalidate_all(courier);
        } else if !stale.is_empty() {
            let served = self.notes.served.as_ref().map(|waiter| &waiter.client);
            trackers.invalidate(&stale, served.unwrap_or(&self.session.client).id, courier);
        }
    }

    fn deliver(&mut self, messages: Vec<(usize, Message)>, due: Due) {
        let engine = self.engine;
        let courier = Courier { engine, config: self.config, due };
        // First, so that a client which reacts to a message does not do so from a stale cache.
        self.invalidate(&courier);
        let mut notifications = self.db.effects.notifications.drain(..).enumerate().peekable();
        let mut notify_until = |end: usize| {
            while let Some((_, notification)) = notifications.next_if(|&(at, _)| at < end) {
                engine.pubsub.notify(&notification, &courier);
            }
        };
        for (notified, message) in messages {
            notify_until(notified);
            match message {
                Message::Published { space, channel, text } => {
                    engine.pubsub.publish(space, &channel, &text, &courier);
                }
                Message::Monitored(line) => {
                    let hard_bytes = courier.config.client_output_buffer_limit.normal.hard_bytes;
                    engine
                        .monitoring
                        .monitors
                        .for_each(|client| courier.deliver(client, &line, hard_bytes));
                }
            }
        }
        notify_until(usize::MAX);
    }
}
