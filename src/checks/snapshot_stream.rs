//! Snapshots driven step by step, with writes made from inside their output.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::codec::rdb::{self, Record};
use crate::config::Config;
use crate::engine::{Admin, Engine, Origin, Replayer};
use crate::io::{Backend, SystemDisk};
use crate::persist::snapshot::{Plan, Progress, Snapshot};

const SMALL_KEYS: usize = 1200;
const SMALL_BYTES: usize = 10_000;

fn run(engine: &Arc<Engine>, args: &[&str]) {
    let args: Vec<_> = args.iter().map(|arg| arg.as_bytes()).collect();
    Replayer::new(engine, &Admin::default(), Origin::Log).apply(&[&args]).unwrap();
}

fn set_small(engine: &Arc<Engine>, numbers: std::ops::Range<usize>, letter: &str) {
    let (mut replayer, value) =
        (Replayer::new(engine, &Admin::default(), Origin::Log), letter.repeat(SMALL_BYTES));
    for number in numbers {
        replayer.apply(&[&[b"SET", number.to_string().as_bytes(), value.as_bytes()]]).unwrap();
    }
}

/// One string of 4 MB, and more in small keys than a snapshot's budget.
fn filled_engine(dir: &std::path::Path) -> Arc<Engine> {
    let config = Config { dir: dir.into(), rdbcompression: false, ..Config::default() };
    let engine = super::engine(config);
    run(&engine, &["SETRANGE", "large", "4000000", "x"]);
    set_small(&engine, 0..SMALL_KEYS, "a");
    engine
}

fn begin(engine: &Arc<Engine>) -> (Snapshot, Arc<Progress>) {
    let plan = Plan::rdb(&engine.settings.get(), &SystemDisk::shared(Backend::Threads));
    let progress = Arc::clone(&plan.progress);
    (engine.atomically(|cx| plan.cut(&mut cx.db)).unwrap(), progress)
}

struct Hooked<F>(F);

impl<F: FnMut(&[u8]) -> io::Result<()>> Write for Hooked<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn count_keys(file: &[u8]) -> usize {
    let (mut reader, mut keys) = (rdb::Reader::new(file, true).unwrap(), 0);
    while let Some(record) = reader.next_record().unwrap() {
        keys += usize::from(matches!(record, Record::Entry(_)));
    }
    keys
}

#[test]
fn small_entries_spill_while_a_large_value_is_written() {
    let dir = tempfile::tempdir().unwrap();
    let engine = filled_engine(dir.path());
    let (snapshot, progress) = begin(&engine);
    run(&engine, &["APPEND", "large", "y"]);
    let (mut file, mut overwritten) = (Vec::new(), 0);
    let mut out = Hooked(|bytes: &[u8]| {
        let next = SMALL_KEYS.min(overwritten + 25);
        set_small(&engine, std::mem::replace(&mut overwritten, next)..next, "b");
        file.write_all(bytes)
    });
    snapshot.write_to(&engine.keyspace, &mut out).unwrap();
    assert!(progress.spilled_bytes.load(Relaxed) > 4 << 20);
    assert!(progress.extra_bytes_peak.load(Relaxed) < 6 << 20);
    assert_eq!(progress.keys_written.load(Relaxed), SMALL_KEYS as u64 + 1);
    assert_eq!(count_keys(&file), SMALL_KEYS + 1);
    assert_eq!(memchr::memmem::find(&file, b"bbbbbbbb"), None);
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn a_failed_or_cancelled_snapshot_leaves_the_keyspace_ready_for_the_next() {
    let dir = tempfile::tempdir().unwrap();
    let engine = filled_engine(dir.path());
    let mut room = vec![0; 100_000];
    assert!(begin(&engine).0.write_to(&engine.keyspace, &mut &mut room[..]).is_err());
    let (snapshot, progress) = begin(&engine);
    progress.cancel();
    assert!(snapshot.write_to(&engine.keyspace, &mut io::sink()).is_err());
    let mut file = Vec::new();
    begin(&engine).0.write_to(&engine.keyspace, &mut file).unwrap();
    assert_eq!(count_keys(&file), SMALL_KEYS + 1);
}
