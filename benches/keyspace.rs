//! The table at a million keys, and what a running snapshot adds to a write.

mod common;

use std::sync::Arc;
use std::time::{Duration, Instant};

use common::{KEYS, TEXT, Worker};
use criterion::{Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use ringkeep::internals::codec::rdb::{Encoder, Format};
use ringkeep::internals::config::Config;
use ringkeep::internals::store::keyspace::{Entry, Frozen, SnapshotSink, Walk};

/// Encodes as a save does, and throws the result away.
struct Discard(parking_lot::Mutex<Encoder>);

impl SnapshotSink for Discard {
    fn encode_select(&self, buffer: &mut Vec<u8>, db: usize) {
        self.0.lock().select_db(buffer, db);
    }

    fn encode(&self, buffer: &mut Vec<u8>, entry: &Entry) {
        self.0.lock().entry(buffer, entry.key(), entry.value(), entry.expiry_ms());
    }

    fn submit(&self, mut buffer: Vec<u8>) -> Vec<u8> {
        buffer.clear();
        buffer
    }

    fn submit_large(&self, _: Frozen) {}

    fn finished(&self) {}

    fn walker_may_run(&self) -> bool {
        true
    }

    fn writers_must_wait(&self) -> bool {
        false
    }
}

fn timed(work: impl FnOnce()) -> Duration {
    let started = Instant::now();
    work();
    started.elapsed()
}

fn keyspace(criterion: &mut Criterion) {
    let server = common::server(Config { threads: 1, ..Config::default() });
    let (sets, gets) = (common::pipelines("SET", Some(TEXT), 1), common::pipelines("GET", None, 2));
    let run = |pipelines: &[Vec<u8>]| {
        let mut worker = Worker::new(&server, 0);
        timed(|| pipelines.iter().for_each(|wire| worker.run(wire)))
    };
    let during_snapshot = |work: &dyn Fn() -> Duration| {
        let sink: Arc<dyn SnapshotSink> =
            Arc::new(Discard(Encoder::new(Format::Rdb { compress: true }).into()));
        server.engine.atomically(|cx| cx.db.begin_snapshot(&sink));
        let elapsed = work();
        server.engine.keyspace.end_snapshot();
        elapsed
    };
    let insert = || {
        server.engine.atomically(|cx| cx.db.flush(0));
        // The old keys are freed in the background.
        while ringkeep::internals::store::keyspace::pending_free().0 > 0 {
            std::thread::yield_now();
        }
        run(&sets)
    };
    let walk = || timed(|| while server.engine.keyspace.walk_snapshot(0) != Walk::Done {});
    run(&sets);
    let mut group = criterion.benchmark_group("keyspace");
    group
        .throughput(Throughput::Elements(KEYS as u64))
        .sampling_mode(SamplingMode::Flat)
        .sample_size(10);
    let cases: [(&str, &dyn Fn() -> Duration); 5] = [
        ("insert", &insert),
        ("get", &|| run(&gets)),
        ("overwrite", &|| run(&sets)),
        ("overwrite through the snapshot hook", &|| during_snapshot(&|| run(&sets))),
        ("walk", &|| during_snapshot(&walk)),
    ];
    for (name, pass) in cases {
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|passes| (0..passes).map(|_| pass()).sum())
        });
    }
}

criterion_group!(benches, keyspace);
criterion_main!(benches);
