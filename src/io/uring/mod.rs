//! The io_uring queue driver.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use io_uring::{IoUring, opcode, squeue, types};
use slab::Slab;

use super::Buffer;
use super::queue::{Attempt, DEPTH, Driver, Request};

/// Longer writes are made short on purpose; the queue continues them.
const WRITE_BYTES_MAX: usize = 1 << 30;
/// The low bit of `user_data` tells a request's sync from its write.
const SYNC_BIT: u64 = 1;
/// How long a ring that refused a request goes unused. At the task limit each refusal takes some
/// 50 ms, during which the kernel keeps trying to start a worker.
const REST: Duration = Duration::from_secs(10);

struct Running {
    attempt: Attempt,
    completions_due: usize,
    /// The kernel took the write without its sync, which then did not wait for it.
    is_unlinked: bool,
}

impl Running {
    /// A write that is whole, if it need not wait for its sync. This then stands for that alone.
    fn split_off_write(&mut self) -> Option<Running> {
        if !self.attempt.request.sync_trails || self.is_unlinked || !self.attempt.is_whole() {
            return None;
        }
        let request = self.attempt.request.split_off_sync();
        let sync = Attempt { request, written: Ok(0), synced: Ok(()) };
        let attempt = std::mem::replace(&mut self.attempt, sync);
        Some(Running { attempt, completions_due: 0, is_unlinked: false })
    }

    /// Makes up with plain calls for what the ring did not do. Also returns its error, if it refused.
    fn settle(self) -> (Attempt, Option<io::Error>) {
        let is_whole = self.attempt.is_whole();
        let Attempt { request, written, synced } = self.attempt;
        let (written, synced, refusal) = match (written, synced) {
            // A sync that ran may have used up the one report of a writeback error, whatever its
            // code. Only ECANCELED says that it did not run: the ring passes all else on.
            (written, Err(error)) if !is_cancelled(&error) => (written, Err(error), None),
            (Err(error), _) if is_worth_writing_again(&error) => {
                return (request.attempt(), Some(error));
            }
            (written, synced) if is_whole && (synced.is_err() || self.is_unlinked) => {
                (written, request.file.sync(), synced.err())
            }
            (written, _) => (written, Ok(()), None),
        };
        (Attempt { request, written, synced }, refusal)
    }
}

fn outcome(result: i32) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))
}

fn is_cancelled(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ECANCELED)
}

/// These may be the ring's own. If one is the file system's, the plain call meets it again.
fn is_worth_writing_again(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ECANCELED | libc::EAGAIN | libc::ENOMEM))
}

pub struct RingDriver {
    ring: IoUring,
    running: Slab<Running>,
    /// Attempts that were made with plain calls.
    made_here: VecDeque<Attempt>,
    /// When the ring last refused a request, unless it has run a sync since.
    refused_at: Option<Instant>,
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
        let running = Slab::with_capacity(DEPTH);
        Ok(Self { ring, running, made_here: VecDeque::new(), refused_at: None })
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

    fn take_completed(&mut self) -> Option<Running> {
        for entry in self.ring.completion() {
            let key = (entry.user_data() >> 1) as usize;
            let running = &mut self.running[key];
            let result = outcome(entry.result());
            if entry.user_data() & SYNC_BIT == 0 {
                running.attempt.written = result;
            } else {
                running.attempt.synced = result.map(drop);
            }
            running.completions_due -= 1;
            if running.completions_due == 0 {
                return Some(self.running.remove(key));
            } else if let Some(write) = running.split_off_write() {
                return Some(write);
            }
        }
        None
    }

    fn take_finished(&mut self) -> Option<Attempt> {
        let (attempt, refusal) = self.take_completed()?.settle();
        if let Some(error) = refusal {
            if self.refused_at.replace(Instant::now()).is_none() {
                log::warn!(
                    "io_uring cannot run disk requests (is the task limit reached?), so plain \
                     calls stand in, with the same guarantees: {error}"
                );
            }
        } else if attempt.request.sync && !self.is_resting() && self.refused_at.take().is_some() {
            log::info!("io_uring runs disk requests again");
        }
        Some(attempt)
    }

    fn is_resting(&self) -> bool {
        self.refused_at.is_some_and(|at| at.elapsed() < REST)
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
        if request.is_plain || self.is_resting() {
            return self.made_here.push_back(request.attempt());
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
        let completions_due = entries.len();
        let completions_awaited = if request.sync_trails { 1 } else { completions_due };
        let attempt = Attempt { request, written: Ok(0), synced: Ok(()) };
        let key = self.running.insert(Running { attempt, completions_due, is_unlinked: false });
        self.enter(if awaited { completions_awaited } else { 0 });
        // Short of memory, the kernel takes only some entries, and a link ends with its submission.
        while !self.ring.submission().is_empty() {
            self.running[key].is_unlinked = true;
            self.enter(0);
        }
    }

    fn reap(&mut self, wait: bool) -> Option<Attempt> {
        loop {
            if let Some(attempt) = self.made_here.pop_front().or_else(|| self.take_finished()) {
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
