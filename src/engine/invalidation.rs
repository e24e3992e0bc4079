//! Tells the clients that cache keys which of them a unit has made stale.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::clients::{Listening, Redirect, Tracker};
use super::outbox::Courier;
use super::tracking::Trackers;
use crate::codec::resp::{Protocol, Reply};
use crate::store::keyspace::{Cause, Stale};

const PUSH_HEAD: &[u8] = b">2\r\n$10\r\ninvalidate\r\n";
const MESSAGE_HEAD: &[u8] = b"*3\r\n$7\r\nmessage\r\n$20\r\n__redis__:invalidate\r\n";
/// With the null that stands for all keys.
const PUSH_OF_ALL: &[u8] = b">2\r\n$10\r\ninvalidate\r\n_\r\n";
const MESSAGE_OF_ALL: &[u8] = b"*3\r\n$7\r\nmessage\r\n$20\r\n__redis__:invalidate\r\n$-1\r\n";

impl Trackers {
    /// `author_id` is the client whose command wrote.
    pub(super) fn invalidate(&self, stale: &[Stale], author_id: u64, courier: &Courier) {
        let is_ignored = |tracker: &Tracker, stale: &Stale| {
            stale.cause == Cause::Written && tracker.ignores_writes_of(author_id)
        };
        for stale in stale.iter().filter(|stale| !stale.readers.is_empty()) {
            let keys = array_of([stale]);
            for reader in &stale.readers {
                if let Some(tracker) = reader.upgrade().and_then(|any| any.downcast().ok())
                    && !is_ignored(&tracker, stale)
                {
                    send(&tracker, Some(&keys), courier);
                }
            }
        }
        let (audience, mut by_prefix) = (self.0.read(), BTreeMap::<_, Vec<_>>::new());
        for stale in stale.iter().filter(|stale| stale.cause != Cause::Unlisted) {
            for prefix in audience.prefixes_of(&stale.key) {
                by_prefix.entry(prefix).or_default().push(stale);
            }
        }
        for (prefix, mut stale) in by_prefix {
            // Of a key that was both written and removed, the removal is kept: nobody ignores that.
            stale.sort_by_key(|stale| (&stale.key, stale.cause == Cause::Written));
            stale.dedup_by_key(|stale| &stale.key);
            let keys = array_of(stale.iter().copied());
            for tracker in audience.of_prefix(prefix) {
                let mut heeded = stale.iter().copied().filter(|stale| !is_ignored(tracker, stale));
                if !tracker.ignores_writes_of(author_id) {
                    send(tracker, Some(&keys), courier);
                } else if let Some(first) = heeded.next() {
                    send(tracker, Some(&array_of([first].into_iter().chain(heeded))), courier);
                }
            }
        }
    }

    pub(super) fn invalidate_all(&self, courier: &Courier) {
        self.0.read().all.values().for_each(|tracker| send(tracker, None, courier));
    }
}

fn array_of<'a>(stale: impl IntoIterator<Item = &'a Stale>) -> Vec<u8> {
    let mut array = Reply::default();
    array.bulks(stale.into_iter().map(|stale| &stale.key));
    array.bytes
}

/// `keys` is an array in RESP, or `None` for all keys.
fn send(tracker: &Tracker, keys: Option<&[u8]>, courier: &Courier) {
    let (push, message) =
        if keys.is_some() { (PUSH_HEAD, MESSAGE_HEAD) } else { (PUSH_OF_ALL, MESSAGE_OF_ALL) };
    let (keys, limits) = (keys.unwrap_or_default(), &courier.config.client_output_buffer_limit);
    let send_own = |head: &'static [u8], bytes: &[u8]| {
        let head = |listening: Listening| listening.takes_pushes.then_some(head);
        courier.deliver_headed(&tracker.client, head, bytes, limits.normal.hard_bytes);
    };
    let redirect = tracker.redirect.lock().clone();
    let Some(Redirect { id, client }) = redirect else { return send_own(push, keys) };
    match client.upgrade().map(|client| (client.listening(), client)) {
        Some((Listening { is_over: false, is_subscriber, .. }, client)) => {
            let head = |listening: Listening| match listening.takes_pushes {
                true => Some(push),
                false => listening.is_subscriber.then_some(message),
            };
            let limit = if is_subscriber { limits.pubsub } else { limits.normal };
            courier.deliver_headed(&client, head, keys, limit.hard_bytes);
        }
        _ => {
            tracker.is_broken.store(true, Relaxed);
            let mut notice = Reply::new(Protocol::Resp3);
            notice.push(2);
            notice.bulk("tracking-redir-broken");
            notice.count(id as usize);
            send_own(b"", &notice.bytes);
        }
    }
}
