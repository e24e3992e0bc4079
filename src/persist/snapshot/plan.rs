//! What a snapshot is to hold, and the cut that starts it.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Progress;
use super::backlog::Backlog;
use super::encoding::Encoding;
use super::epoch::Epoch;
use super::fork::Fork;
use super::spill::Spill;
use super::stream::{Snapshot, Source};
use crate::base::doorbell::Doorbell;
use crate::base::memory::Overhead;
use crate::codec::rdb::{Checksum, Dialect, Encoder, Format};
use crate::config::{Config, SnapshotMethod};
use crate::io::Disk;
use crate::store::keyspace::{Expiry, SnapshotSink, View};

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

    /// An RDB that Valkey 9 loads whatever it holds, and that Redis and Valkey 8 refuse.
    pub fn rdb_for_valkey_9(config: &Config, disk: &Arc<dyn Disk>) -> Self {
        let format = Format::RdbIn { dialect: Dialect::Valkey9, compress: config.rdbcompression };
        Plan { format, ..Plan::rdb(config, disk) }
    }

    pub fn aof_base(config: &Config, disk: &Arc<dyn Disk>) -> Self {
        let rdb = Plan::rdb(config, disk);
        let format = if config.aof_use_rdb_preamble { rdb.format } else { Format::Commands };
        Plan { format, is_aof_base: true, ..rdb }
    }

    /// Takes the cut. `view` holds every shard, and the disk is not touched.
    pub fn cut(self, view: &mut View) -> io::Result<Snapshot> {
        let (preamble, keys) = self.preamble(view);
        let progress = self.progress;
        progress.keys_total.store(keys, Relaxed);
        // A replica keeps expired keys: its primary may yet give one a new lease.
        let omits_expired = self.is_aof_base && view.expiry == Expiry::Delete;
        let alive_from_ms = if omits_expired { view.now_ms } else { i64::MIN };
        let encoding = Encoding { format: self.format, alive_from_ms };
        let source = match self.method {
            SnapshotMethod::Fork => Source::Fork(Fork::begin(view, encoding)?),
            SnapshotMethod::Epoch => {
                let backlog = Arc::new(Backlog::new(encoding, self.workers, Arc::clone(&progress)));
                let spill = Spill::new(self.disk, self.spill_path);
                view.begin_snapshot(&(Arc::clone(&backlog) as Arc<dyn SnapshotSink>));
                Source::Epoch(Box::new(Epoch { backlog, spill }))
            }
        };
        let (checksum, overhead) = (self.checksum.then(Checksum::default), Overhead::default());
        Ok(Snapshot { source, format: self.format, preamble, checksum, progress, overhead })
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
