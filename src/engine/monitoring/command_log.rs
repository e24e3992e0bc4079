//! The last few commands that took long, had a large request, or had a large reply.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::base::clock;
use crate::codec::resp::Reply;
use crate::config::Config;
use crate::engine::clients::Client;
use crate::engine::table::Args;

const ARGS_MAX: usize = 32;
const ARG_BYTES_MAX: usize = 128;

#[derive(Clone, Copy)]
pub enum Measure {
    /// In microseconds. This is the slow log.
    Duration,
    /// In bytes.
    Request,
    Reply,
}

struct Entry {
    id: usize,
    unix_seconds: i64,
    amount: u64,
    args: Vec<Vec<u8>>,
    address: String,
    name: Vec<u8>,
}

#[derive(Default)]
pub struct Series {
    /// Newest first.
    entries: VecDeque<Entry>,
    next_id: usize,
}

#[derive(Default)]
pub struct CommandLog([Mutex<Series>; 3]);

impl CommandLog {
    pub fn series(&self, measure: Measure) -> &Mutex<Series> {
        &self.0[measure as usize]
    }

    /// Enters a command if `amount` reaches the threshold that is set for `measure`.
    pub fn offer(
        &self,
        config: &Config,
        measure: Measure,
        amount: u64,
        client: &Client,
        args: Args,
    ) {
        let (threshold, len_max) = match measure {
            Measure::Duration => (config.slowlog_log_slower_than, config.slowlog_max_len),
            Measure::Request => {
                (config.commandlog_request_larger_than, config.commandlog_large_request_max_len)
            }
            Measure::Reply => {
                (config.commandlog_reply_larger_than, config.commandlog_large_reply_max_len)
            }
        };
        if u64::try_from(threshold).is_ok_and(|threshold| amount >= threshold) {
            self.series(measure).lock().add(client, args, amount, len_max);
        }
    }
}

impl Series {
    fn add(&mut self, client: &Client, args: Args, amount: u64, len_max: usize) {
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
            amount,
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

    /// The reply to SLOWLOG GET and COMMANDLOG GET.
    pub fn write(&self, reply: &mut Reply, count: usize) {
        reply.array(count.min(self.entries.len()));
        for entry in self.entries.iter().take(count) {
            reply.array(6);
            reply.count(entry.id);
            reply.int(entry.unix_seconds);
            reply.int(entry.amount as i64);
            reply.bulks(&entry.args);
            reply.bulk(&entry.address);
            reply.bulk(&entry.name);
        }
    }
}
