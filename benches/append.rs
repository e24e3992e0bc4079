//! One durable append: the log's queue against write plus fdatasync, tokio-uring and rings that are
//! set up in other ways, each into new space and over blocks that were written before.

use std::fs::OpenOptions;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use io_uring::{IoUring, opcode, squeue, types};
use ringkeep::internals::io::{Backend, Open, Request, SystemDisk};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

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

#[derive(Clone, Copy, PartialEq)]
enum Setup {
    Plain,
    /// The kernel's workers and the submitter stay on one CPU.
    Affinity,
    /// A kernel thread polls for submissions.
    Sqpoll,
}

fn linked(path: &Path, offsets: Offsets, setup: Setup) -> Duration {
    let mut builder = IoUring::builder();
    match setup {
        Setup::Sqpoll => builder.setup_sqpoll(10),
        _ => builder.setup_single_issuer().setup_defer_taskrun(),
    };
    let mut ring: IoUring = builder.build(2).expect("a ring");
    let file = OpenOptions::new().write(true).open(path).expect("open");
    let (fd, bytes) = (types::Fd(file.as_raw_fd()), [1u8; BATCH_BYTES]);
    if setup == Setup::Affinity {
        let mut own_cpu = CpuSet::new();
        own_cpu.set(sched_getcpu());
        sched_setaffinity(None, &own_cpu).expect("it runs there now");
        // SAFETY: a set is plain bits, and this fills it in for the calling thread.
        let mask = unsafe {
            let mut mask = std::mem::zeroed();
            libc::sched_getaffinity(0, size_of::<libc::cpu_set_t>(), &mut mask);
            mask
        };
        ring.submitter().register_iowq_aff(&mask).expect("affinity");
    }
    let started = Instant::now();
    for offset in offsets {
        let write = opcode::Write::new(fd, bytes.as_ptr(), BATCH_BYTES as u32).offset(offset);
        let sync = opcode::Fsync::new(fd).flags(types::FsyncFlags::DATASYNC);
        let entries = [write.build().flags(squeue::Flags::IO_LINK), sync.build()];
        // SAFETY: the file and the bytes outlive both completions, which are awaited here.
        unsafe { ring.submission().push_multiple(&entries) }.expect("room");
        ring.submit_and_wait(2).expect("submit");
        assert!(ring.completion().map(|done| done.result()).eq([BATCH_BYTES as i32, 0]));
    }
    started.elapsed()
}

fn queue(path: &Path, offsets: Offsets, mode: Open) -> Duration {
    let disk = SystemDisk::shared(Backend::Uring);
    let (file, (mut queue, mut buffers)) =
        (disk.open(path, mode).expect("open"), disk.queue(1, BATCH_BYTES));
    let (mut buffer, started) = (buffers.remove(0), Instant::now());
    buffer.fill(1);
    for offset in offsets {
        let completion = queue
            .run(Request::write(&file, buffer, 0..BATCH_BYTES, offset).then_sync().plainly(true));
        completion.result.expect("append");
        buffer = completion.buffer;
    }
    started.elapsed()
}

fn append(criterion: &mut Criterion) {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a scratch folder");
    let path = dir.path().join("log");
    type Method = fn(&Path, Offsets) -> Duration;
    let methods: [(&str, Method); 7] = [
        ("write and fdatasync", plain),
        ("tokio-uring", through_tokio_uring),
        ("linked ring", |path, offsets| linked(path, offsets, Setup::Plain)),
        ("linked ring, worker affinity", |path, offsets| linked(path, offsets, Setup::Affinity)),
        ("linked ring, SQPOLL", |path, offsets| linked(path, offsets, Setup::Sqpoll)),
        ("queue", |path, offsets| queue(path, offsets, Open::Write)),
        ("queue, O_DIRECT", |path, offsets| queue(path, offsets, Open::Direct)),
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
                    // The kernel's workers and their affinity belong to a thread, not to a ring.
                    let run = || method(&path, (0..bytes).step_by(BATCH_BYTES));
                    std::thread::scope(|scope| scope.spawn(run).join()).expect("it does not panic")
                });
            });
        }
    }
}

criterion_group!(benches, append);
criterion_main!(benches);
