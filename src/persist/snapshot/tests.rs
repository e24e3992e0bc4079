//! Snapshots driven step by step, with writes made from inside their output.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::annotate::Annotator;
use super::{Plan, Progress, Snapshot};
use crate::codec::rdb::{self, Record};
use crate::config::Config;
use crate::engine::{Origin, Replayer};
use crate::io::{Backend, Open, SystemDisk};
use crate::server::Server;

const SMALL_KEYS: usize = 1200;
const SMALL_BYTES: usize = 10_000;

fn run(server: &Arc<Server>, args: &[&str]) {
    let args: Vec<_> = args.iter().map(|arg| arg.as_bytes()).collect();
    Replayer::new(server, Origin::Log).apply(&[&args]).unwrap();
}

fn set_small(server: &Arc<Server>, numbers: std::ops::Range<usize>, letter: &str) {
    let (mut replayer, value) = (Replayer::new(server, Origin::Log), letter.repeat(SMALL_BYTES));
    for number in numbers {
        replayer.apply(&[&[b"SET", number.to_string().as_bytes(), value.as_bytes()]]).unwrap();
    }
}

/// One string of 4 MB, and more in small keys than a snapshot's budget.
fn filled_server(dir: &std::path::Path) -> Arc<Server> {
    let config = Config { dir: dir.into(), rdbcompression: false, ..Config::default() };
    let server = Server::new(config, SystemDisk::shared(Backend::Threads)).unwrap();
    run(&server, &["SETRANGE", "large", "4000000", "x"]);
    set_small(&server, 0..SMALL_KEYS, "a");
    server
}

fn begin(server: &Arc<Server>) -> (Snapshot, Arc<Progress>) {
    let plan = Plan::rdb(&server.settings.get(), &server.disk);
    let progress = Arc::clone(&plan.progress);
    (server.atomically(|cx| Snapshot::begin(&mut cx.db, plan)).unwrap(), progress)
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
    let server = filled_server(dir.path());
    let (snapshot, progress) = begin(&server);
    run(&server, &["APPEND", "large", "y"]);
    let (mut file, mut overwritten) = (Vec::new(), 0);
    let mut out = Hooked(|bytes: &[u8]| {
        let next = SMALL_KEYS.min(overwritten + 25);
        set_small(&server, std::mem::replace(&mut overwritten, next)..next, "b");
        file.write_all(bytes)
    });
    snapshot.write_to(&server.keyspace, &mut out).unwrap();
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
    let server = filled_server(dir.path());
    let mut room = vec![0; 100_000];
    assert!(begin(&server).0.write_to(&server.keyspace, &mut &mut room[..]).is_err());
    let (snapshot, progress) = begin(&server);
    progress.cancel();
    assert!(snapshot.write_to(&server.keyspace, &mut io::sink()).is_err());
    let mut file = Vec::new();
    begin(&server).0.write_to(&server.keyspace, &mut file).unwrap();
    assert_eq!(count_keys(&file), SMALL_KEYS + 1);
}

#[test]
fn commands_in_any_pieces_come_out_in_checked_batches() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut commands = Vec::new();
    for _ in 0..200 {
        crate::codec::resp::write_command(
            &mut commands,
            &["SET", "k", &"v".repeat(random.usize(..4000))],
        );
    }
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let (mut annotator, mut rest) = (Annotator::new(&mut file), &commands[..]);
    while !rest.is_empty() {
        let piece = rest.split_off(..random.usize(1..3000).min(rest.len())).unwrap();
        annotator.write_all(piece).unwrap();
    }
    annotator.finish().unwrap();
    let file = SystemDisk::shared(Backend::Threads).open(file.path(), Open::Read).unwrap();
    let (mut reader, mut read) = (crate::persist::aof::Reader::new(file, 0).unwrap(), Vec::new());
    while let Some(span) = reader.next_span().unwrap() {
        assert!(span.bytes_offset > span.offset && span.bytes.len() < 80_000);
        read.extend_from_slice(span.bytes);
    }
    assert!(read == commands);
}
