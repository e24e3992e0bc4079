//! Channels and their subscribers. A message goes straight to each subscriber's inbox, whichever
//! worker it is on.

use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use parking_lot::RwLock;

use super::outbox::Courier;
use super::session::registration_bytes;
use crate::base::glob;
use crate::codec::resp::{Protocol, Reply};
use crate::config::KeyspaceEvents;
use crate::engine::clients::Client;
use crate::store::keyspace::Notification;

/// The three name spaces that a client can subscribe in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Space {
    Channel,
    Pattern,
    Shard,
}

const SPACES: [Space; 3] = [Space::Channel, Space::Pattern, Space::Shard];

struct Subscriber {
    client: Arc<Client>,
    protocol: Protocol,
}

/// Subscribers by name, then by client id.
type Table = AHashMap<Box<[u8]>, AHashMap<u64, Subscriber>>;

#[derive(Default)]
pub struct PubSub {
    tables: RwLock<[Table; 3]>,
}

/// The names that one client is subscribed to.
#[derive(Default)]
pub struct Subscriptions {
    names: [AHashSet<Box<[u8]>>; 3],
    /// The memory that they take.
    bytes: usize,
}

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Channels, patterns and shard channels.
    pub fn counts(&self) -> [usize; 3] {
        self.names.each_ref().map(|names| names.len())
    }

    pub fn names(&self, space: Space) -> impl Iterator<Item = &[u8]> {
        self.names[space as usize].iter().map(|name| &**name)
    }
}

impl PubSub {
    pub fn subscribe(
        &self,
        client: &Arc<Client>,
        own: &mut Subscriptions,
        protocol: Protocol,
        space: Space,
        name: &[u8],
    ) {
        if own.names[space as usize].insert(name.into()) {
            own.bytes += registration_bytes(name);
            client.set_listening(|listening| listening.is_subscriber = true);
            let subscriber = Subscriber { client: Arc::clone(client), protocol };
            self.tables.write()[space as usize]
                .entry(name.into())
                .or_default()
                .insert(client.id, subscriber);
        }
    }

    pub fn unsubscribe(
        &self,
        client: &Arc<Client>,
        own: &mut Subscriptions,
        space: Space,
        name: &[u8],
    ) {
        if own.names[space as usize].remove(name) {
            own.bytes -= registration_bytes(name);
            client.set_listening(|listening| listening.is_subscriber = !own.is_empty());
            let table = &mut self.tables.write()[space as usize];
            if let Some(subscribers) = table.get_mut(name) {
                subscribers.remove(&client.id);
                if subscribers.is_empty() {
                    table.remove(name);
                }
            }
        }
    }

    /// Ends all of a session's subscriptions.
    pub fn forget(&self, client: &Arc<Client>, own: &mut Subscriptions) {
        for space in SPACES {
            for name in own.names[space as usize].clone() {
                self.unsubscribe(client, own, space, &name);
            }
        }
    }

    /// Changes the protocol of replies, and of messages from now on.
    pub fn switch_protocol(
        &self,
        client: &Arc<Client>,
        own: &mut Subscriptions,
        reply: &mut Reply,
        protocol: Protocol,
    ) {
        if !own.is_empty() {
            for (table, space) in self.tables.write().iter_mut().zip(SPACES) {
                for name in own.names(space) {
                    let subscriber = table.get_mut(name).and_then(|all| all.get_mut(&client.id));
                    subscriber.into_iter().for_each(|subscriber| subscriber.protocol = protocol);
                }
            }
        }
        client.set_listening(|listening| listening.takes_pushes = protocol == Protocol::Resp3);
        reply.protocol = protocol;
    }

    /// Calls `visit` for each group of subscribers that a channel reaches, with its pattern if any.
    fn audience(
        &self,
        space: Space,
        channel: &[u8],
        mut visit: impl FnMut(Option<&[u8]>, &AHashMap<u64, Subscriber>),
    ) {
        let tables = self.tables.read();
        tables[space as usize]
            .get(channel)
            .into_iter()
            .for_each(|subscribers| visit(None, subscribers));
        for (pattern, subscribers) in
            tables[Space::Pattern as usize].iter().filter(|_| space == Space::Channel)
        {
            if glob::matches(pattern, channel) {
                visit(Some(pattern), subscribers);
            }
        }
    }

    pub fn count_receivers(&self, space: Space, channel: &[u8]) -> usize {
        let mut count = 0;
        self.audience(space, channel, |_, subscribers| count += subscribers.len());
        count
    }

    pub(super) fn publish(&self, space: Space, channel: &[u8], message: &[u8], courier: &Courier) {
        let hard_bytes = courier.config.client_output_buffer_limit.pubsub.hard_bytes;
        self.audience(space, channel, |pattern, subscribers| {
            let mut frame = Reply::default();
            match pattern {
                Some(pattern) => frame.bulks([b"pmessage", pattern, channel, message]),
                None if space == Space::Shard => frame.bulks([b"smessage", channel, message]),
                None => frame.bulks([b"message", channel, message]),
            }
            for Subscriber { client, protocol } in subscribers.values() {
                frame.bytes[0] = if *protocol == Protocol::Resp3 { b'>' } else { b'*' };
                courier.deliver(client, &frame.bytes, hard_bytes);
            }
        });
    }

    /// Publishes a keyspace event.
    pub(super) fn notify(&self, Notification { event, key }: &Notification, courier: &Courier) {
        let name = event.name.as_bytes();
        for (class, prefix, subject, message) in [
            (KeyspaceEvents::KEYSPACE, "keyspace", &*key.key, name),
            (KeyspaceEvents::KEYEVENT, "keyevent", name, &*key.key),
        ] {
            if courier.config.notify_keyspace_events.contains(class) {
                let channel = [format!("__{prefix}@{}__:", key.db).as_bytes(), subject].concat();
                self.publish(Space::Channel, &channel, message, courier);
            }
        }
    }

    /// Shows each subscriber with a name that it is subscribed to, and whether that is a pattern.
    pub fn for_each_subscription(&self, mut visit: impl FnMut(&Arc<Client>, &[u8], bool)) {
        for (table, space) in self.tables.read().iter().zip(SPACES) {
            for (name, subscribers) in table {
                subscribers.values().for_each(|Subscriber { client, .. }| {
                    visit(client, name, space == Space::Pattern)
                });
            }
        }
    }

    /// The names with at least one subscriber.
    pub fn names(&self, space: Space) -> Vec<Box<[u8]>> {
        self.tables.read()[space as usize].keys().cloned().collect()
    }

    pub fn name_count(&self, space: Space) -> usize {
        self.tables.read()[space as usize].len()
    }

    pub fn subscriber_count(&self, space: Space, name: &[u8]) -> usize {
        self.tables.read()[space as usize].get(name).map_or(0, |subscribers| subscribers.len())
    }
}
