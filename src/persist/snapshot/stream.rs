//! One snapshot, from its cut to its last byte, written to any destination.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Progress;
use super::backlog::Backlog;
use super::encoding::Encoding;
use super::epoch::Epoch;
use super::fork::Fork;
use super::spill::Spill;
use crate::base::doorbell::Doorbell;
use crate::base::memory::Overhead;
use crate::codec::rdb::{Checksum, Encoder, Format};
use crate::config::{Config, SnapshotMethod};
use crate::io::Disk;
use crate::store::keyspace::{Expiry, Keyspace, View};

/// What to write, besides the keys, and how.
pub struct Plan {
    pub method: SnapshotMethod,
    pub format: Format,
    pub checksum: bool,
    /// A base of the append-only file says so, and leaves expired keys out.
    pub is_aof_base: bool,
    /// Fields beyond those that every snapshot has.
    pub aux: Vec<(&'static str, Vec<u8>)>,
    /// The source of each function library.
    pub functions: Vec<Vec<u8>>,
    /// Those who walk the keyspace. With none, [`Snapshot::write_to`] does.
    pub workers: Vec<Arc<Doorbell>>,
    pub progress: Arc<Progress>,
    disk: Arc<dyn Disk>,
    spill_path: PathBuf,
}

impl Plan {
    /// An RDB as the configuration describes it.
    pub fn rdb(config: &Config, disk: &Arc<dyn Disk>) -> Self {
        Plan {
            method: config.snapshot_method,
            format: Format::Rdb { compress: config.rdbcompression },
            checksum: config.rdbchecksum,
            is_aof_base: false,
            aux: Vec::new(),
            functions: Vec::new(),
            workers: Vec::new(),
            progress: Arc::default(),
            disk: Arc::clone(disk),
            // A server that saves nothing still serves replicas from a directory that it cannot write.
            spill_path: match disk.is_writable(&config.dir) {
                true => config.dir.join(format!("temp-spill-{}.rdb", std::process::id())),
                false => {
                    std::env::temp_dir().join(format!("ringkeep-spill-{:x}", fastrand::u128(..)))
                }
            },
        }
    }

    pub fn aof_base(config: &Config, disk: &Arc<dyn Disk>) -> Self {
        let rdb = Plan::rdb(config, disk);
        let format = if config.aof_use_rdb_preamble { rdb.format } else { Format::Commands };
        Plan { format, is_aof_base: true, ..rdb }
    }

    /// Everything that precedes the keys, and how many of those there are.
    fn preamble(&self, view: &View) -> (Vec<u8>, u64) {
        let counts: Vec<_> = (0..view.databases()).map(|db| view.counts(db)).collect();
        let (mut encoder, mut out) = (Encoder::new(self.format), Vec::new());
        encoder.header(&mut out, counts.iter().any(|counts| counts.with_field_expiry > 0));
        for (name, value) in [
            ("redis-ver", crate::base::REDIS_VERSION.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (view.now_ms / 1000).to_string()),
            ("used-mem", crate::base::memory::used_bytes().to_string()),
            ("aof-base", u8::from(self.is_aof_base).to_string()),
        ] {
            encoder.aux(&mut out, name, value.as_bytes());
        }
        self.aux.iter().for_each(|(name, value)| encoder.aux(&mut out, name, value));
        self.functions.iter().for_each(|code| encoder.function(&mut out, code));
        for (db, counts) in counts.iter().enumerate().filter(|(_, counts)| counts.keys > 0) {
            encoder.select_db(&mut out, db);
            encoder.resize_db(&mut out, counts.keys as u64, counts.expiring as u64);
        }
        (out, counts.iter().map(|counts| counts.keys as u64).sum())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Unfinished,
    Finished,
}

enum Source {
    Epoch(Box<Epoch>),
    Fork(Fork),
}

/// Must be given to [`Snapshot::write_to`] or [`Snapshot::end`] before the next one begins.
#[must_use]
pub struct Snapshot {
    source: Source,
    format: Format,
    /// Empty once it is written.
    preamble: Vec<u8>,
    checksum: Option<Checksum>,
    progress: Arc<Progress>,
    overhead: Overhead,
}

impl Snapshot {
    /// Takes the cut. `view` holds every shard, and the disk is not touched.
    pub fn begin(view: &mut View, plan: Plan) -> io::Result<Self> {
        let (preamble, keys) = plan.preamble(view);
        let progress = plan.progress;
        progress.keys_total.store(keys, Relaxed);
        // A replica keeps expired keys: its primary may yet give one a new lease.
        let omits_expired = plan.is_aof_base && view.expiry == Expiry::Delete;
        let alive_from_ms = if omits_expired { view.now_ms } else { i64::MIN };
        let encoding = Encoding { format: plan.format, alive_from_ms };
        let source = match plan.method {
            SnapshotMethod::Fork => Source::Fork(Fork::begin(view, encoding)?),
            SnapshotMethod::Epoch => {
                let backlog = Backlog::new(encoding, plan.workers, Arc::clone(&progress));
                let spill = Spill::new(plan.disk, plan.spill_path);
                Source::Epoch(Box::new(Epoch::begin(view, backlog, spill)))
            }
        };
        let (checksum, overhead) = (plan.checksum.then(Checksum::default), Overhead::default());
        Ok(Snapshot { source, format: plan.format, preamble, checksum, progress, overhead })
    }

    pub(super) fn format(&self) -> Format {
        self.format
    }

    /// Writes what has been captured so far. Walking the keyspace is up to the caller.
    pub fn step(&mut self, destination: &mut dyn Write) -> io::Result<Step> {
        self.progress.check()?;
        let overhead = matches!(self.source, Source::Epoch(_)).then_some(&mut self.overhead);
        let mut out = Output {
            destination,
            checksum: &mut self.checksum,
            progress: &self.progress,
            overhead,
        };
        out.write_all(&std::mem::take(&mut self.preamble))?;
        let step = match &mut self.source {
            Source::Epoch(epoch) => epoch.step(&mut out, &self.progress)?,
            Source::Fork(fork) => fork.step(&mut out, &self.progress)?,
        };
        if step == Step::Finished {
            let mut footer = Vec::new();
            Encoder::new(self.format).footer(&mut footer, self.checksum.take());
            destination.write_all(&footer)?;
        }
        Ok(step)
    }

    /// Writes the whole snapshot, and ends it whether or not that works.
    pub fn write_to(mut self, keyspace: &Keyspace, destination: &mut dyn Write) -> io::Result<()> {
        let outcome = loop {
            if let Source::Epoch(epoch) = &self.source {
                epoch.gather(keyspace);
            }
            match self.step(destination) {
                Ok(Step::Unfinished) => {}
                last => break last.map(drop),
            }
        };
        self.end(keyspace);
        outcome
    }

    /// Frees the keyspace from this snapshot, finished or not. Not for workers.
    pub fn end(self, keyspace: &Keyspace) {
        if let Source::Epoch(epoch) = self.source {
            epoch.end(keyspace);
        }
        self.progress.measure(0);
    }
}

/// Keeps the checksum, and fails once the snapshot is cancelled.
struct Output<'a> {
    destination: &'a mut dyn Write,
    checksum: &'a mut Option<Checksum>,
    progress: &'a Progress,
    /// Keeps the snapshot's extra memory from counting towards `maxmemory`.
    overhead: Option<&'a mut Overhead>,
}

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.progress.check()?;
        if let Some(overhead) = &mut self.overhead {
            overhead.set(self.progress.extra_bytes.load(Relaxed));
        }
        self.destination.write_all(bytes)?;
        if let Some(checksum) = self.checksum {
            checksum.update(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.destination.flush()
    }
}
