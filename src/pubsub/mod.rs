//! Channels and their subscribers.

use crate::config::KeyspaceEvents;
use crate::engine::Session;
use crate::keyspace::Notification;

#[derive(Default)]
pub struct PubSub {}

#[derive(Default)]
pub struct Subscriptions {}

impl Subscriptions {
    pub fn is_empty(&self) -> bool {
        true
    }
    /// Channels, patterns and shard channels.
    pub fn counts(&self) -> [usize; 3] {
        [0; 3]
    }
}

impl PubSub {
    /// Publishes a keyspace event, to be sent once batch `gate` is released.
    pub fn notify(&self, _notification: &Notification, _enabled: KeyspaceEvents, _gate: u64) {}
    /// Sends what was pushed in the old protocol, then changes to the new one.
    pub fn switch_protocol(
        &self,
        _session: &mut Session,
        reply: &mut crate::resp::Reply,
        protocol: crate::resp::Protocol,
    ) {
        reply.protocol = protocol;
    }
    pub fn forget(&self, _session: &mut Session) {}
}
