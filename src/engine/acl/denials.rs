//! ACL LOG: the latest refusals.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::clock;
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
    id: usize,
    created_ms: i64,
    updated_ms: i64,
}

#[derive(Default)]
struct Log {
    /// Newest first.
    entries: VecDeque<Entry>,
    next_id: usize,
    counts_by_reason: BTreeMap<&'static str, u64>,
}

#[derive(Default)]
pub struct Denials(Mutex<Log>);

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
        let Log { entries, next_id, counts_by_reason } = &mut *self.0.lock();
        *counts_by_reason.entry(refusal.reason).or_default() += 1;
        let is_like =
            |it: &Entry| it.refusal == refusal && it.last_seen.elapsed() <= GROUPING_AGE_MAX;
        let earlier = entries.iter().take(GROUPING_ENTRIES_MAX).position(is_like);
        let (last_seen, updated_ms) = (Instant::now(), clock::unix_ms());
        let (count, id, created_ms) = match earlier.and_then(|index| entries.remove(index)) {
            Some(earlier) => (earlier.count + 1, earlier.id, earlier.created_ms),
            None => (1, std::mem::replace(next_id, *next_id + 1), updated_ms),
        };
        entries.push_front(Entry {
            refusal,
            count,
            last_seen,
            client_info,
            id,
            created_ms,
            updated_ms,
        });
        entries.truncate(len_max);
    }

    pub fn clear(&self) {
        self.0.lock().entries.clear();
    }

    /// How many refusals there have been for `reason`, whether or not the log still has them.
    pub fn count(&self, reason: &str) -> u64 {
        self.0.lock().counts_by_reason.get(reason).copied().unwrap_or(0)
    }

    pub fn reset_counts(&self) {
        self.0.lock().counts_by_reason.clear();
    }

    pub fn write_latest(&self, count: usize, reply: &mut Reply) {
        let entries = &self.0.lock().entries;
        reply.array(count.min(entries.len()));
        for entry in entries.iter().take(count) {
            let Entry { refusal, count, last_seen, client_info, .. } = entry;
            reply.map(10);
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
            for (field, value) in [
                ("entry-id", entry.id as i64),
                ("timestamp-created", entry.created_ms),
                ("timestamp-last-updated", entry.updated_ms),
            ] {
                reply.bulk(field);
                reply.int(value);
            }
        }
    }
}
