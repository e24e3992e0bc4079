//! One snapshot, from after its cut to its last byte, written to any destination.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Progress;
use super::epoch::Epoch;
use super::fork::Fork;
use crate::base::memory::Overhead;
use crate::codec::rdb::{Checksum, Encoder, Format};
use crate::store::keyspace::Keyspace;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Unfinished,
    Finished,
}

pub(super) enum Source {
    Epoch(Box<Epoch>),
    Fork(Fork),
}

/// Must be given to [`Snapshot::write_to`] or [`Snapshot::end`] before the next one begins.
#[must_use]
pub struct Snapshot {
    pub(super) source: Source,
    pub(super) format: Format,
    /// Empty once it is written.
    pub(super) preamble: Vec<u8>,
    pub(super) checksum: Option<Checksum>,
    pub(super) progress: Arc<Progress>,
    pub(super) overhead: Overhead,
}

impl Snapshot {
    /// Writes what has been captured so far. Walking the keyspace is up to the caller.
    pub fn step(&mut self, destination: &mut dyn Write) -> io::Result<Step> {
        self.progress.check()?;
        let overhead = matches!(self.source, Source::Epoch(_)).then_some(&mut self.overhead);
        let mut out = Output {
            destination,
            checksum: &mut self.checksum,
            progress: &self.progress,
            overhead,
        };
        out.write_all(&std::mem::take(&mut self.preamble))?;
        let step = match &mut self.source {
            Source::Epoch(epoch) => epoch.step(&mut out, &self.progress)?,
            Source::Fork(fork) => fork.step(&mut out, &self.progress)?,
        };
        if step == Step::Finished {
            let mut footer = Vec::new();
            Encoder::new(self.format).footer(&mut footer, self.checksum.take());
            destination.write_all(&footer)?;
        }
        Ok(step)
    }

    /// Writes the whole snapshot, and ends it whether or not that works.
    pub fn write_to(mut self, keyspace: &Keyspace, destination: &mut dyn Write) -> io::Result<()> {
        let outcome = loop {
            if let Source::Epoch(epoch) = &self.source {
                epoch.gather(keyspace);
            }
            match self.step(destination) {
                Ok(Step::Unfinished) => {}
                last => break last.map(drop),
            }
        };
        self.end(keyspace);
        outcome
    }

    /// Frees the keyspace from this snapshot, finished or not. Not for workers.
    pub fn end(self, keyspace: &Keyspace) {
        if let Source::Epoch(epoch) = self.source {
            epoch.end(keyspace);
        }
        self.progress.measure(0);
    }
}

/// Keeps the checksum, and fails once the snapshot is cancelled.
struct Output<'a> {
    destination: &'a mut dyn Write,
    checksum: &'a mut Option<Checksum>,
    progress: &'a Progress,
    /// Keeps the snapshot's extra memory from counting towards `maxmemory`.
    overhead: Option<&'a mut Overhead>,
}

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.progress.check()?;
        if let Some(overhead) = &mut self.overhead {
            overhead.set(self.progress.extra_bytes.load(Relaxed));
        }
        self.destination.write_all(bytes)?;
        if let Some(checksum) = self.checksum {
            checksum.update(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.destination.flush()
    }
}
