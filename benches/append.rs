//! One durable append: our ring against tokio-uring and against write plus fdatasync, each into
//! new space and over blocks that were written before.

use std::fs::OpenOptions;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use ringkeep::internals::io::{Backend, Open, Request, SystemDisk};

const BATCH_BYTES: usize = 4096;

type Offsets = std::iter::StepBy<std::ops::Range<u64>>;

fn plain(path: &Path, offsets: Offsets) -> Duration {
    let (file, started) =
        (OpenOptions::new().write(true).open(path).expect("open"), Instant::now());
    for offset in offsets {
        file.write_all_at(&[1; BATCH_BYTES], offset)
            .and_then(|()| file.sync_data())
            .expect("append");
    }
    started.elapsed()
}

fn through_tokio_uring(path: &Path, offsets: Offsets) -> Duration {
    tokio_uring::start(async {
        let file = tokio_uring::fs::OpenOptions::new().write(true).open(path).await.expect("open");
        let (mut buffer, started) = (vec![1; BATCH_BYTES], Instant::now());
        for offset in offsets {
            let written;
            (written, buffer) = file.write_all_at(buffer, offset).await;
            written.and(file.sync_data().await).expect("append");
        }
        started.elapsed()
    })
}

fn ring(path: &Path, offsets: Offsets, mode: Open) -> Duration {
    let disk = SystemDisk::shared(Backend::Uring);
    let (file, (mut queue, mut buffers)) =
        (disk.open(path, mode).expect("open"), disk.queue(1, BATCH_BYTES));
    let (mut buffer, started) = (buffers.remove(0), Instant::now());
    buffer.fill(1);
    for offset in offsets {
        let completion =
            queue.run(Request::write(&file, buffer, 0..BATCH_BYTES, offset).then_sync());
        completion.result.expect("append");
        buffer = completion.buffer;
    }
    started.elapsed()
}

fn append(criterion: &mut Criterion) {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a scratch folder");
    let path = dir.path().join("log");
    type Method = fn(&Path, Offsets) -> Duration;
    let methods: [(&str, Method); 4] = [
        ("write and fdatasync", plain),
        ("tokio-uring", through_tokio_uring),
        ("linked ring", |path, offsets| ring(path, offsets, Open::Write)),
        ("linked ring, O_DIRECT", |path, offsets| ring(path, offsets, Open::Direct)),
    ];
    for (space, is_prewritten) in [("new space", false), ("pre-written space", true)] {
        let mut group = criterion.benchmark_group(space);
        for (name, method) in methods {
            group.sample_size(10).bench_function(name, |bencher| {
                bencher.iter_custom(|batches| {
                    let bytes = batches * BATCH_BYTES as u64;
                    let file = std::fs::File::create(&path).expect("create");
                    for offset in (0..bytes).step_by(BATCH_BYTES).filter(|_| is_prewritten) {
                        file.write_all_at(&[0; BATCH_BYTES], offset).expect("write");
                    }
                    file.sync_all().expect("sync");
                    method(&path, (0..bytes).step_by(BATCH_BYTES))
                });
            });
        }
    }
}

criterion_group!(benches, append);
criterion_main!(benches);
