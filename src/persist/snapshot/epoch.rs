//! The fork-free method: moves what the keyspace captures from the backlog to the output.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::backlog::Backlog;
use super::spill::Spill;
use super::{Progress, Step};
use crate::store::keyspace::Keyspace;

/// The longest that a part-filled backlog, or a worker whose wake-up was missed, has to wait.
const IDLE_WAIT: Duration = Duration::from_millis(1);

pub struct Epoch {
    pub backlog: Arc<Backlog>,
    pub spill: Spill,
}

impl Epoch {
    /// Writes the buffers that are waiting, and then one large value.
    pub fn step(&mut self, out: &mut dyn Write, progress: &Progress) -> io::Result<Step> {
        let Epoch { backlog, spill } = self;
        drain_buffers(backlog, progress, |bytes| out.write_all(bytes))?;
        let mut slices = Slices { out, backlog, spill, progress };
        let written = backlog.with_next_value(|frozen| {
            backlog.encoding.large_entry(&mut slices, frozen).and_then(|()| progress.advance(1))
        });
        written.transpose()?;
        backlog.resume_workers();
        if !backlog.is_exhausted() {
            return Ok(Step::Unfinished);
        }
        spill.copy_to(out).map(|()| Step::Finished)
    }

    /// Walking is left to the workers where there are any: they fit it between requests, whereas
    /// the scheduler would let this thread take a shared core for milliseconds at a time.
    pub fn gather(&self, keyspace: &Keyspace) {
        if self.backlog.has_workers() {
            self.backlog.wait_for_work(IDLE_WAIT);
        } else {
            keyspace.walk_snapshot(0);
        }
    }

    pub fn end(self, keyspace: &Keyspace) {
        keyspace.end_snapshot();
        self.backlog.wake_workers();
    }
}

fn drain_buffers(
    backlog: &Backlog,
    progress: &Progress,
    mut write: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    for buffer in backlog.take_buffers() {
        write(buffer.bytes())?;
        progress.advance(buffer.keys())?;
        backlog.release_buffer(buffer);
    }
    Ok(())
}

/// The output as a large value sees it. Nothing else can be written in the middle of that value,
/// so between its slices this does what keeps the writers going.
struct Slices<'a> {
    out: &'a mut dyn Write,
    backlog: &'a Backlog,
    spill: &'a mut Spill,
    progress: &'a Progress,
}

impl Write for Slices<'_> {
    fn write(&mut self, slice: &[u8]) -> io::Result<usize> {
        self.out.write_all(slice)?;
        if self.backlog.is_crowded() {
            drain_buffers(self.backlog, self.progress, |bytes| self.spill.append(bytes))?;
            self.progress.spilled_bytes.store(self.spill.size(), Relaxed);
        }
        self.backlog.resume_workers();
        std::thread::yield_now();
        Ok(slice.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
