//! ACL LOG: the latest refusals.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::codec::resp::Reply;

/// A refusal is counted into a like one that is among this many, and no older than this.
const GROUPING_ENTRIES_MAX: usize = 10;
const GROUPING_AGE_MAX: Duration = Duration::from_secs(60);
/// Clients that have not even logged in choose these names.
const NAME_BYTES_MAX: usize = 1024;

#[derive(PartialEq)]
pub struct Refusal {
    reason: &'static str,
    context: &'static str,
    object: Vec<u8>,
    username: Vec<u8>,
}

struct Entry {
    refusal: Refusal,
    count: usize,
    last_seen: Instant,
    client_info: String,
}

/// Newest first.
#[derive(Default)]
pub struct Denials(Mutex<VecDeque<Entry>>);

impl Refusal {
    pub fn new(
        reason: &'static str,
        context: &'static str,
        object: &[u8],
        username: &[u8],
    ) -> Self {
        let clip = |name: &[u8]| name[..name.len().min(NAME_BYTES_MAX)].to_vec();
        Refusal { reason, context, object: clip(object), username: clip(username) }
    }
}

impl Denials {
    pub fn record(&self, refusal: Refusal, client_info: String, len_max: usize) {
        let mut entries = self.0.lock();
        let is_like =
            |it: &Entry| it.refusal == refusal && it.last_seen.elapsed() <= GROUPING_AGE_MAX;
        let earlier = entries.iter().take(GROUPING_ENTRIES_MAX).position(is_like);
        let count = earlier.and_then(|index| entries.remove(index)).map_or(1, |it| it.count + 1);
        entries.push_front(Entry { refusal, count, last_seen: Instant::now(), client_info });
        entries.truncate(len_max);
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }

    pub fn write_latest(&self, count: usize, reply: &mut Reply) {
        let entries = self.0.lock();
        reply.array(count.min(entries.len()));
        for Entry { refusal, count, last_seen, client_info } in entries.iter().take(count) {
            reply.map(7);
            reply.bulk("count");
            reply.count(*count);
            for (field, value) in [
                ("reason", refusal.reason.as_bytes()),
                ("context", refusal.context.as_bytes()),
                ("object", &refusal.object),
                ("username", &refusal.username),
            ] {
                reply.bulk(field);
                reply.bulk(value);
            }
            reply.bulk("age-seconds");
            reply.double(last_seen.elapsed().as_millis() as f64 / 1000.0);
            reply.bulk("client-info");
            reply.bulk(client_info);
        }
    }
}
