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
}

impl Request {
    pub fn write(file: &Arc<dyn File>, buffer: Buffer, range: Range<usize>, offset: u64) -> Self {
        assert!(range.start <= range.end && range.end <= buffer.len());
        Self { file: Arc::clone(file), buffer, range, offset, sync: false }
    }

    /// Covers the writes that completed before it was submitted.
    pub fn sync(file: &Arc<dyn File>) -> Self {
        Self::write(file, Buffer::default(), 0..0, 0).then_sync()
    }

    /// Links a sync behind the write.
    pub fn then_sync(self) -> Self {
        Self { sync: true, ..self }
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
}

/// What one pass through a driver achieved. `synced` is an error only if a sync ran and failed.
pub(super) struct Attempt {
    pub request: Request,
    pub written: io::Result<usize>,
    pub synced: io::Result<()>,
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

    /// Runs one request on an idle queue, with the fewest system calls and thread switches.
    pub fn run(&mut self, request: Request) -> Completion {
        assert_eq!(self.running, 0, "another request's completion could be mistaken for this one");
        self.running = 1;
        self.driver.start(request, true);
        self.reap(true).expect("a request is running")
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
            self.running -= 1;
            return Some(Completion { buffer: request.buffer, result });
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
