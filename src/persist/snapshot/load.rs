//! Loads an RDB into a keyspace.
//!
//! The calling thread reads the file. With more threads it only cuts runs of entries for them to
//! decode and insert, and decodes one itself whenever they all have work waiting.

use std::io::BufRead;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use crate::codec::rdb::{self, Decoded, Problem, Reader, Record, Run, Usage};
use crate::config::Config;
use crate::store::keyspace::{DuplicateKey, Entry, Intake, Keyspace, UsageClock};

/// A good size for the source's buffer: few reads, and still in cache when it is decoded.
pub const READ_BYTES: usize = 256 * 1024;

/// One reading thread cannot feed more.
const DECODERS_MAX: usize = 12;
const QUEUED_RUNS_PER_DECODER: usize = 4;
/// Size hints are believed up to one key for this many bytes of the source.
const HINTED_KEY_BYTES_MIN: u64 = 8;
const HINTED_KEYS_MAX_WITHOUT_SIZE: u64 = 8 << 20;

#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub config: &'a Config,
    pub now_ms: i64,
    pub threads: usize,
    /// For a log's base or a primary's data, where later commands may still refer to such keys.
    pub keep_expired: bool,
    /// The size of the source, if known. It bounds what the file's size hints can allocate.
    pub source_bytes: Option<u64>,
    /// Increased by the bytes that are read, as the load goes.
    pub progress_bytes: &'a AtomicU64,
}

#[derive(Debug, Default)]
pub struct Loaded {
    /// The length of the RDB in its source.
    pub bytes: u64,
    pub aux: Vec<(Vec<u8>, Vec<u8>)>,
    /// The sources of function libraries, for the caller to install.
    pub functions: Vec<Vec<u8>>,
    pub keys: u64,
    pub expired_keys: u64,
}

impl Loaded {
    pub fn aux(&self, name: &str) -> Option<&[u8]> {
        self.aux.iter().rfind(|field| field.0 == name.as_bytes()).map(|field| &field.1[..])
    }
}

/// Adds the RDB at the start of `source` to `keyspace`, and leaves `source` at the byte after it.
/// After an error the keyspace holds an arbitrary part of the file, and must not be served.
pub fn load(source: impl BufRead, keyspace: &Keyspace, options: Options) -> rdb::Result<Loaded> {
    let mut reader = Reader::new(source, options.config.rdbchecksum)?;
    let job = Job { keyspace, options, totals: Default::default(), error: Mutex::default() };
    let decoders = options.threads.saturating_sub(1).min(DECODERS_MAX);
    let (sender, runs) = crossbeam_channel::bounded(decoders * QUEUED_RUNS_PER_DECODER);
    let mut loaded = Loaded::default();
    thread::scope(|scope| {
        let spawn = || {
            let decoder = thread::Builder::new().name("rdb-load".into());
            decoder.spawn_scoped(scope, || job.decode_runs(&runs)).is_ok()
        };
        let started = (0..decoders).take_while(|_| spawn()).count();
        let mut batch = Batch::new(&job);
        job.report(job.read(
            &mut reader,
            &mut batch,
            Some(sender).filter(|_| started > 0),
            &mut loaded,
        ));
        // Also after an error, since what is still queued may hold an earlier one.
        job.report(batch.finish());
    });
    let [keys, expired_keys] = job.totals.map(AtomicU64::into_inner);
    let loaded = Loaded { bytes: reader.source_bytes(), keys, expired_keys, ..loaded };
    job.error.into_inner().map_or(Ok(loaded), Err)
}

struct Job<'a> {
    keyspace: &'a Keyspace,
    options: Options<'a>,
    /// Keys loaded, and keys dropped as expired.
    totals: [AtomicU64; 2],
    /// The earliest in the file, whichever thread found it.
    error: Mutex<Option<rdb::Error>>,
}

impl Job<'_> {
    fn report(&self, outcome: rdb::Result<()>) {
        let Err(error) = outcome else { return };
        let mut earliest = self.error.lock();
        if earliest.as_ref().is_none_or(|earliest| error.offset() < earliest.offset()) {
            *earliest = Some(error);
        }
    }

    fn read(
        &self,
        reader: &mut Reader<impl BufRead>,
        batch: &mut Batch,
        decoders: Option<Sender<Run>>,
        loaded: &mut Loaded,
    ) -> rdb::Result<()> {
        let size_bound = self.options.source_bytes.map(|bytes| bytes / HINTED_KEY_BYTES_MIN);
        let mut hinted_keys_left = size_bound.unwrap_or(HINTED_KEYS_MAX_WITHOUT_SIZE);
        let mut reported_bytes = 0;
        loop {
            if reader.source_bytes() - reported_bytes >= READ_BYTES as u64 {
                self.advance(&mut reported_bytes, reader.source_bytes());
                if self.error.lock().is_some() {
                    return Ok(());
                }
            }
            if let Some(decoders) = &decoders
                && let Some(run) = reader.next_run()?
            {
                decoders.try_send(run).or_else(|full| batch.add_run(&full.into_inner()))?;
                continue;
            }
            match reader.next_record()? {
                Some(Record::Entry(entry)) => batch.add(entry)?,
                Some(Record::Aux { name, value }) => loaded.aux.push((name.into(), value.into())),
                Some(Record::Function(code)) => loaded.functions.push(code.into()),
                Some(Record::ResizeDb { db, keys }) if db < self.keyspace.databases() as u64 => {
                    let keys = keys.min(hinted_keys_left);
                    hinted_keys_left -= keys;
                    self.keyspace.reserve(db as usize, keys as usize);
                }
                Some(Record::ResizeDb { .. }) => {}
                None => break,
            }
        }
        self.advance(&mut reported_bytes, reader.source_bytes());
        Ok(())
    }

    fn advance(&self, reported_bytes: &mut u64, offset: u64) {
        let step = offset - std::mem::replace(reported_bytes, offset);
        self.options.progress_bytes.fetch_add(step, Relaxed);
    }

    fn decode_runs(&self, runs: &Receiver<Run>) {
        let mut batch = Batch::new(self);
        runs.iter().for_each(|run| self.report(batch.add_run(&run)));
        self.report(batch.finish());
        crate::base::memory::settle();
    }
}

/// One thread's entries on their way into the keyspace.
struct Batch<'a> {
    job: &'a Job<'a>,
    clock: UsageClock,
    intake: Intake<'a>,
    keys: u64,
    expired_keys: u64,
}

impl<'a> Batch<'a> {
    fn new(job: &'a Job) -> Self {
        let clock = UsageClock::new(job.options.config, job.options.now_ms);
        Batch { job, clock, intake: Intake::new(job.keyspace, clock), keys: 0, expired_keys: 0 }
    }

    fn add_run(&mut self, run: &Run) -> rdb::Result<()> {
        let mut reader = run.reader();
        while let Some(Record::Entry(entry)) = reader.next_record()? {
            self.add(entry)?;
        }
        Ok(())
    }

    #[inline]
    fn add(&mut self, read: rdb::Entry) -> rdb::Result<()> {
        let (db, databases) = (read.db, self.job.keyspace.databases());
        if db >= databases as u64 {
            let why =
                format!("it has keys in database {db}, but 'databases' is set to {databases}");
            return Err(rdb::Error::new(read.offset, Problem::Refused(why)));
        }
        let Options { keep_expired, now_ms, .. } = self.job.options;
        if !keep_expired && read.expiry_ms.is_some_and(|expiry_ms| expiry_ms < now_ms) {
            self.expired_keys += 1;
            return Ok(());
        }
        if read.value.is_empty_collection() {
            return Ok(());
        }
        if let Some(warning) = read.warning() {
            log::warn!("In the RDB, {warning}");
        }
        let mut entry = match read.value {
            Decoded::Flat(text) => Entry::text(read.key, text, read.expiry_ms),
            Decoded::Owned(value) => Entry::new(read.key, value, read.expiry_ms),
        };
        if let Some(usage) = read.usage {
            restore_usage(&mut entry, usage, self.job.options.config, self.clock);
        }
        self.keys += 1;
        self.intake.add(db as usize, entry, read.offset).map_err(repeated_key)
    }

    fn finish(mut self) -> rdb::Result<()> {
        for (total, count) in self.job.totals.iter().zip([self.keys, self.expired_keys]) {
            total.fetch_add(count, Relaxed);
        }
        self.intake.flush().map_err(repeated_key)
    }
}

fn repeated_key(duplicate: DuplicateKey) -> rdb::Error {
    rdb::Error::repeated_key(duplicate.origin, &duplicate.key)
}

/// Applies a saved idle time or frequency, if it is the one that the eviction policy keeps.
pub fn restore_usage(entry: &mut Entry, usage: Usage, config: &Config, clock: UsageClock) {
    match (usage, config.maxmemory_policy.is_lfu()) {
        (Usage::Idle { seconds }, false) => entry.set_usage(clock.with_idle_seconds(seconds)),
        (Usage::Frequency(frequency), true) => entry.set_usage(clock.with_frequency(frequency)),
        _ => {}
    }
}
