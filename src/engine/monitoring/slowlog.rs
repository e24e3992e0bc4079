//! The last few commands that took long.

use std::collections::VecDeque;

use crate::base::clock;
use crate::codec::resp::Reply;
use crate::engine::clients::Client;
use crate::engine::table::Args;

const ARGS_MAX: usize = 32;
const ARG_BYTES_MAX: usize = 128;

struct Entry {
    id: usize,
    unix_seconds: i64,
    duration_us: u64,
    args: Vec<Vec<u8>>,
    address: String,
    name: Vec<u8>,
}

#[derive(Default)]
pub struct SlowLog {
    /// Newest first.
    entries: VecDeque<Entry>,
    next_id: usize,
}

impl SlowLog {
    pub fn add(&mut self, client: &Client, args: Args, duration_us: u64, len_max: usize) {
        let shown = if args.len() > ARGS_MAX { ARGS_MAX - 1 } else { args.len() };
        let clip = |arg: &&[u8]| match arg.split_at_checked(ARG_BYTES_MAX) {
            Some((head, rest @ [_, ..])) => {
                [head, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => arg.to_vec(),
        };
        let omitted = (shown < args.len())
            .then(|| format!("... ({} more arguments)", args.len() - shown).into_bytes());
        self.entries.push_front(Entry {
            id: self.next_id,
            unix_seconds: clock::unix_ms() / 1000,
            duration_us,
            args: args[..shown].iter().map(clip).chain(omitted).collect(),
            address: client.addresses().0,
            name: client.status.lock().name.clone(),
        });
        self.next_id += 1;
        self.entries.truncate(len_max);
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// The reply to SLOWLOG GET.
    pub fn write(&self, reply: &mut Reply, count: usize) {
        reply.array(count.min(self.entries.len()));
        for entry in self.entries.iter().take(count) {
            reply.array(6);
            reply.count(entry.id);
            reply.int(entry.unix_seconds);
            reply.int(entry.duration_us as i64);
            reply.bulks(&entry.args);
            reply.bulk(&entry.address);
            reply.bulk(&entry.name);
        }
    }
}
