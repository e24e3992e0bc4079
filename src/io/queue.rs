//! Writes and syncs that run while their thread does something else.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::{Buffer, File};

/// The most requests that a queue runs at once; `submit` waits for room.
pub(super) const DEPTH: usize = 16;

/// A write, a sync, or a write and then a sync. It owns its buffer until it completes.
pub struct Request {
    pub(super) file: Arc<dyn File>,
    pub(super) buffer: Buffer,
    /// What is still to be written.
    pub(super) range: Range<usize>,
    pub(super) offset: u64,
    pub(super) sync: bool,
    /// The write may complete before its sync does.
    pub(super) sync_trails: bool,
    pub(super) is_plain: bool,
}

impl Request {
    pub fn write(file: &Arc<dyn File>, buffer: Buffer, range: Range<usize>, offset: u64) -> Self {
        assert!(range.start <= range.end && range.end <= buffer.len());
        let file = Arc::clone(file);
        Self { file, buffer, range, offset, sync: false, sync_trails: false, is_plain: false }
    }

    /// Covers the writes that completed before it was submitted.
    pub fn sync(file: &Arc<dyn File>) -> Self {
        Self::write(file, Buffer::default(), 0..0, 0).then_sync()
    }

    /// Links a sync behind the write.
    pub fn then_sync(self) -> Self {
        Self { sync: true, ..self }
    }

    /// Links a sync that the write's completion does not wait for, if the driver can do that:
    /// see [`Completion::sync_runs_on`]. If not, the sync may be left out.
    pub fn then_trailing_sync(self) -> Self {
        Self { sync: true, sync_trails: true, ..self }
    }

    /// With plain calls on the thread that awaits it. A ring passes a buffered write or a sync to a
    /// kernel thread and back, which for a small one takes longer than the calls that it saves.
    pub fn plainly(self, is_plain: bool) -> Self {
        Self { is_plain, ..self }
    }

    /// For a driver, once the write is whole: the trailing sync becomes a request of its own.
    pub(super) fn split_off_sync(&mut self) -> Request {
        self.sync = false;
        Request::sync(&self.file)
    }

    /// One attempt with blocking calls, by the rules of a ring: a short write cancels the sync.
    pub(super) fn attempt(self) -> Attempt {
        let bytes = &self.buffer[self.range.clone()];
        let written = if bytes.is_empty() { Ok(0) } else { self.file.write_at(bytes, self.offset) };
        let whole = matches!(written, Ok(count) if count == bytes.len());
        let synced = if self.sync && whole { self.file.sync() } else { Ok(()) };
        Attempt { request: self, written, synced }
    }
}

pub struct Completion {
    /// Empty after a plain sync.
    pub buffer: Buffer,
    /// `Ok` only if every byte was written, and synced if that was asked for.
    pub result: io::Result<()>,
    /// The trailing sync is running, and will have a completion of its own.
    pub sync_runs_on: bool,
}

/// What one pass through a driver achieved. `synced` is an error only if a sync ran and failed.
pub(super) struct Attempt {
    pub request: Request,
    pub written: io::Result<usize>,
    pub synced: io::Result<()>,
}

impl Attempt {
    pub fn is_whole(&self) -> bool {
        matches!(self.written, Ok(count) if count == self.request.range.len())
    }
}

pub(super) trait Driver {
    /// `awaited` says that the caller does nothing else until the request completes.
    fn start(&mut self, request: Request, awaited: bool);
    /// Any finished attempt. Called only while one is outstanding.
    fn reap(&mut self, wait: bool) -> Option<Attempt>;
}

/// Requests complete in any order. Short writes are continued here, the same way for every driver.
pub struct Queue {
    driver: Box<dyn Driver>,
    running: usize,
    completed: VecDeque<Completion>,
}

impl Queue {
    pub(super) fn new(driver: impl Driver + 'static) -> Self {
        Self { driver: Box::new(driver), running: 0, completed: VecDeque::new() }
    }

    pub fn submit(&mut self, request: Request) {
        if self.running == DEPTH {
            let completion = self.reap(true);
            self.completed.extend(completion);
        }
        self.running += 1;
        self.driver.start(request, false);
    }

    /// Runs one request with the fewest system calls and thread switches. Only syncs may be running
    /// beside a write, and nothing beside a sync.
    pub fn run(&mut self, request: Request) -> Completion {
        let is_write = !request.buffer.is_empty();
        assert!(is_write || self.running == 0, "another completion could be mistaken for this one");
        self.running += 1;
        self.driver.start(request, true);
        loop {
            let completion = self.reap(true).expect("a request is running");
            if completion.buffer.is_empty() != is_write {
                return completion;
            }
            self.completed.push_back(completion);
        }
    }

    /// The next completion, or `None` if nothing is outstanding.
    pub fn wait(&mut self) -> Option<Completion> {
        self.completed.pop_front().or_else(|| self.reap(true))
    }

    /// A completion that is ready now.
    pub fn poll(&mut self) -> Option<Completion> {
        self.completed.pop_front().or_else(|| self.reap(false))
    }

    fn reap(&mut self, wait: bool) -> Option<Completion> {
        while self.running > 0 {
            let Attempt { mut request, written, synced } = self.driver.reap(wait)?;
            let result = match written {
                // Linux reports a writeback error once, so going on could end in a false success.
                _ if synced.is_err() => synced,
                Ok(count) if count == request.range.len() => Ok(()),
                Ok(0) => Err(io::ErrorKind::WriteZero.into()),
                Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
                partial => {
                    let count = partial.unwrap_or(0);
                    request.range.start += count;
                    request.offset += count as u64;
                    self.driver.start(request, false);
                    continue;
                }
            };
            let sync_runs_on = request.sync_trails && !request.sync;
            self.running -= usize::from(!sync_runs_on);
            return Some(Completion { buffer: request.buffer, result, sync_runs_on });
        }
        None
    }
}

impl Drop for Queue {
    /// The kernel may still be reading the buffers.
    fn drop(&mut self) {
        while self.reap(true).is_some() {}
    }
}
