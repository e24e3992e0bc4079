//! The classic method: a child process encodes its copy of the data, and sends it down a pipe.
//!
//! The child has one thread, and any lock may have been held at the fork. So it neither logs nor
//! touches the data files, and when the server dies, the broken pipe ends it.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

use super::encoding::Encoding;
use super::{Progress, Step};
use crate::base::relocation::Pause;
use crate::store::keyspace::{Entry, Expiry, Frozen, View};

const FRAME_BYTES: usize = 64 << 10;
const PIPE_BYTES: libc::c_int = 1 << 20;
const MEASURE_INTERVAL: Duration = Duration::from_secs(1);
/// How soon a cancellation is noticed while the child is silent.
const POLL_TIMEOUT: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// Precedes each frame: its bytes (none in the last), its keys, and the memory copied so far.
type Header = [[u8; 8]; 3];

pub struct Fork {
    child: Pid,
    pipe: PipeReader,
    frame: Vec<u8>,
    /// The kernel would copy each page that a move touches.
    _no_moves: Pause,
}

impl Fork {
    pub fn begin(view: &mut View, encoding: Encoding) -> io::Result<Self> {
        let (pipe, child_end) = io::pipe()?;
        // SAFETY: this only asks for a larger pipe; a refusal costs some speed.
        unsafe { libc::fcntl(pipe.as_raw_fd(), libc::F_SETPIPE_SZ, PIPE_BYTES) };
        // SAFETY: every shard is locked, so the child's copy is at rest. The child never returns.
        let pid = unsafe { libc::fork() };
        if pid < 0 {
            return Err(io::Error::last_os_error());
        }
        match Pid::from_raw(pid) {
            Some(child) => Ok(Fork { child, pipe, frame: Vec::new(), _no_moves: Pause::begin() }),
            None => run_child(view, encoding, child_end),
        }
    }

    pub fn step(&mut self, out: &mut dyn Write, progress: &Progress) -> io::Result<Step> {
        match poll(&mut [PollFd::new(&self.pipe, PollFlags::IN)], Some(&POLL_TIMEOUT)) {
            Ok(0) | Err(rustix::io::Errno::INTR) => return Ok(Step::Unfinished),
            ready => ready?,
        };
        let died = |_| io::Error::other("the child process ended before its snapshot did");
        let mut header = Header::default();
        self.pipe.read_exact(header.as_flattened_mut()).map_err(died)?;
        let [bytes, keys, copied_bytes] = header.map(u64::from_ne_bytes);
        self.frame.resize(bytes as usize, 0);
        self.pipe.read_exact(&mut self.frame).map_err(died)?;
        out.write_all(&self.frame)?;
        progress.measure(copied_bytes as usize);
        progress.advance(keys)?;
        Ok(if bytes == 0 { Step::Finished } else { Step::Unfinished })
    }
}

impl Drop for Fork {
    fn drop(&mut self) {
        let _ = kill_process(self.child, Signal::KILL);
        let _ = rustix::io::retry_on_intr(|| waitpid(Some(self.child), WaitOptions::empty()));
    }
}

fn run_child(view: &mut View, encoding: Encoding, pipe: PipeWriter) -> ! {
    let sent = catch_unwind(AssertUnwindSafe(|| {
        leave_the_server(&pipe);
        view.expiry = Expiry::Ignore;
        let mut sender =
            Sender { pipe, frame: Vec::new(), keys: 0, copied_bytes: 0, measured: Instant::now() };
        sender.send_all(view, encoding)
    }));
    // SAFETY: this ends the process without the destructors and exit hooks, which are the parent's.
    unsafe { libc::_exit(i32::from(!matches!(sent, Ok(Ok(()))))) }
}

/// Gives up the server's sockets, file locks and signal handlers.
fn leave_the_server(pipe: &PipeWriter) {
    let kept = pipe.as_raw_fd();
    // SAFETY: the child uses no descriptor but the pipe, and drops nothing that owns one.
    unsafe {
        for (first, last) in [(3, kept - 1), (kept + 1, i32::MAX)] {
            if libc::syscall(libc::SYS_close_range, first, last, 0) != 0 {
                let limit = libc::sysconf(libc::_SC_OPEN_MAX) as i32;
                (first..=last.min(limit)).for_each(|descriptor| _ = libc::close(descriptor));
            }
        }
        libc::signal(libc::SIGTERM, libc::SIG_DFL);
        libc::signal(libc::SIGINT, libc::SIG_DFL);
    }
}

struct Sender {
    pipe: PipeWriter,
    frame: Vec<u8>,
    keys: u64,
    copied_bytes: u64,
    measured: Instant,
}

impl Sender {
    fn send_all(&mut self, view: &View, encoding: Encoding) -> io::Result<()> {
        for db in (0..view.databases()).filter(|&db| view.counts(db).keys > 0) {
            encoding.select(&mut self.frame, db);
            view.entries(db).try_for_each(|entry| self.add(db, entry, encoding))?;
        }
        self.flush()?;
        self.copied_bytes = copied_bytes();
        self.send_frame()
    }

    fn add(&mut self, db: usize, entry: &Entry, encoding: Encoding) -> io::Result<()> {
        match entry.as_object().filter(|value| value.as_ref().memory_usage() > FRAME_BYTES) {
            Some(value) => {
                let (key, expiry_ms, value) =
                    (entry.key().into(), entry.expiry_ms(), value.clone());
                encoding.large_entry(self, Frozen { db, key, expiry_ms, value, shared: true })?;
            }
            None => encoding.entry(&mut self.frame, entry),
        }
        self.keys += 1;
        self.send_if_full()
    }

    fn send_if_full(&mut self) -> io::Result<()> {
        if self.frame.len() >= FRAME_BYTES { self.send_frame() } else { Ok(()) }
    }

    fn send_frame(&mut self) -> io::Result<()> {
        if self.measured.elapsed() >= MEASURE_INTERVAL {
            (self.copied_bytes, self.measured) = (copied_bytes(), Instant::now());
        }
        let fields = [self.frame.len() as u64, std::mem::take(&mut self.keys), self.copied_bytes];
        let header: Header = fields.map(u64::to_ne_bytes);
        self.pipe.write_all(header.as_flattened())?;
        self.pipe.write_all(&self.frame)?;
        self.frame.clear();
        Ok(())
    }
}

impl Write for Sender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.frame.extend_from_slice(bytes);
        self.send_if_full().map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.frame.is_empty() { Ok(()) } else { self.send_frame() }
    }
}

/// The pages that the child no longer shares with the server.
fn copied_bytes() -> u64 {
    let rollup = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap_or_default();
    let field = rollup.lines().find_map(|line| line.strip_prefix("Private_Dirty:"));
    field.and_then(|text| text.trim_end_matches("kB").trim().parse().ok()).unwrap_or(0) * 1024
}
