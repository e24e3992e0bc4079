//! The io_uring queue driver.

use std::io;
use std::time::Duration;

use io_uring::{IoUring, opcode, squeue, types};
use slab::Slab;

use super::Buffer;
use super::queue::{Attempt, DEPTH, Driver, Request};

/// Longer writes are made short on purpose; the queue continues them.
const WRITE_BYTES_MAX: usize = 1 << 30;
/// A ring passes a linked sync to a kernel thread and back. For a small write that its thread would
/// only wait for, those switches cost more than the two system calls that they save.
const DIRECT_CALL_BYTES_MAX: usize = 16 << 10;
/// The low bit of `user_data` tells a request's sync from its write.
const SYNC_BIT: u64 = 1;

struct Running {
    attempt: Attempt,
    completions_due: usize,
}

pub struct RingDriver {
    ring: IoUring,
    running: Slab<Running>,
    /// An attempt that was made with plain calls.
    made_here: Option<Attempt>,
}

impl RingDriver {
    pub fn new() -> io::Result<Self> {
        // Completions are processed only when this thread asks, so they never interrupt it.
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .build(2 * DEPTH as u32)?;
        Ok(Self { ring, running: Slab::with_capacity(DEPTH), made_here: None })
    }

    /// Fails under a low `RLIMIT_MEMLOCK`; the buffers then work unregistered.
    pub fn register(&self, buffers: &mut [Buffer]) -> io::Result<()> {
        let vectors: Vec<_> = buffers
            .iter_mut()
            .map(|buffer| libc::iovec {
                iov_base: buffer.as_mut_ptr().cast(),
                iov_len: buffer.len(),
            })
            .collect();
        // SAFETY: the kernel pins the pages, and only reads them for a request that owns the buffer.
        unsafe { self.ring.submitter().register_buffers(&vectors)? };
        for (index, buffer) in (0..).zip(buffers) {
            buffer.registration = Some(index);
        }
        Ok(())
    }

    fn enter(&mut self, completions: usize) {
        // The errors that a working ring returns are passing ones, and the entries stay queued.
        while let Err(error) = self.ring.submit_and_wait(completions) {
            match error.raw_os_error() {
                Some(libc::EINTR) => {}
                Some(libc::EAGAIN | libc::EBUSY | libc::ENOMEM) => {
                    std::thread::sleep(Duration::from_millis(1))
                }
                _ => panic!("the disk ring is unusable: {error}"),
            }
        }
    }

    fn take_finished(&mut self) -> Option<Attempt> {
        for entry in self.ring.completion() {
            let key = (entry.user_data() >> 1) as usize;
            let running = &mut self.running[key];
            let result = usize::try_from(entry.result())
                .map_err(|_| io::Error::from_raw_os_error(-entry.result()));
            if entry.user_data() & SYNC_BIT == 0 {
                running.attempt.written = result;
            } else {
                running.attempt.synced = result.map(drop);
            }
            running.completions_due -= 1;
            if running.completions_due == 0 {
                return Some(self.running.remove(key).attempt);
            }
        }
        None
    }
}

fn write_entry(request: &Request, fd: types::Fd) -> squeue::Entry {
    let bytes = &request.buffer[request.range.clone()];
    let length = bytes.len().min(WRITE_BYTES_MAX) as u32;
    match request.buffer.registration {
        Some(index) => opcode::WriteFixed::new(fd, bytes.as_ptr(), length, index)
            .offset(request.offset)
            .build(),
        None => opcode::Write::new(fd, bytes.as_ptr(), length).offset(request.offset).build(),
    }
}

impl Driver for RingDriver {
    fn start(&mut self, request: Request, awaited: bool) {
        if awaited && request.range.len() <= DIRECT_CALL_BYTES_MAX {
            self.made_here = Some(request.attempt());
            return;
        }
        let fd = types::Fd(request.file.descriptor().expect("a ring is given real files"));
        let user_data = (self.running.vacant_key() as u64) << 1;
        let write = write_entry(&request, fd).user_data(user_data);
        let sync = opcode::Fsync::new(fd)
            .flags(types::FsyncFlags::DATASYNC)
            .build()
            .user_data(user_data | SYNC_BIT);
        let entries: &[squeue::Entry] = match (request.sync, request.range.is_empty()) {
            (false, _) => &[write],
            (true, true) => &[sync],
            (true, false) => &[write.flags(squeue::Flags::IO_LINK), sync],
        };
        // SAFETY: `running` keeps the buffer and the file until every entry has completed, and the
        // queue waits for that before it drops this driver.
        unsafe { self.ring.submission().push_multiple(entries) }
            .expect("the ring has two entries for each request");
        let attempt = Attempt { request, written: Ok(0), synced: Ok(()) };
        self.running.insert(Running { attempt, completions_due: entries.len() });
        self.enter(if awaited { entries.len() } else { 0 });
    }

    fn reap(&mut self, wait: bool) -> Option<Attempt> {
        loop {
            if let Some(attempt) = self.made_here.take().or_else(|| self.take_finished()) {
                return Some(attempt);
            }
            if !wait && !self.ring.submission().taskrun() {
                return None;
            }
            self.enter(usize::from(wait));
            if !wait {
                return self.take_finished();
            }
        }
    }
}
