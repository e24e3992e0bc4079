//! A file that was loaded from the page cache, which may hold more than the device does.
//!
//! The process that wrote it may have been told of a failed writeback and then been killed. Nothing
//! tells the next one, so it looks.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::reader::Reader;
use super::replay::Ending;
use crate::io::{DeviceView, Disk, File, Open};

pub struct Doubt {
    path: PathBuf,
    /// All before this is known to be on the device.
    start: u64,
    /// What was loaded of its commands.
    commands: std::ops::Range<u64>,
    /// Kept from one attempt to the next, since the kernel may drop its own copy at any time.
    unstored: Option<Vec<(u64, Vec<u8>)>>,
}

impl Doubt {
    /// Only an annotation with a key is believed: nothing else was written by a server that checks.
    pub fn all_of(endings: &[Ending]) -> Vec<Doubt> {
        let vouched = |ending: &Ending| {
            let line = ending.last_line.filter(|line| line.key.is_some())?;
            Some(line.annotation.durable.min(line.offset))
        };
        let is_ours = endings.last().and_then(vouched).is_some();
        let doubt = |(index, ending): (usize, &Ending)| Doubt {
            path: ending.path.clone(),
            // An earlier file was stored whole before the next was listed.
            start: match index + 1 < endings.len() {
                true if is_ours => ending.offset,
                _ => vouched(ending).unwrap_or(0),
            },
            commands: ending.commands_start..ending.offset,
            unstored: None,
        };
        endings.iter().enumerate().map(doubt).collect()
    }

    /// Returns once what was loaded is on the device. Gives [`io::ErrorKind::InvalidData`] if the
    /// file no longer has it.
    pub fn dispel(&mut self, disk: &dyn Disk) -> io::Result<()> {
        let mut view = DeviceView::open(disk, &self.path, Open::Read)?;
        // Whoever wrote or copied the file may not have synced it, and then it could be anywhere.
        let synced = view.file().sync();
        if synced.is_err() && self.unstored.is_none() {
            self.start = 0;
        }
        let size = view.file().size()?;
        if self.unstored.is_none() && self.start < size {
            self.unstored = Some(view.unstored(self.start..size)?);
        }
        synced.or_else(|_| view.file().sync())?;
        let Some(unstored) = &self.unstored else { return Ok(()) };
        if !unstored.is_empty() {
            // A file that may not be written can still be read back.
            view = DeviceView::open(disk, &self.path, Open::Write).unwrap_or(view);
        }
        view.store(&Vec::from_iter(unstored.iter().map(|(offset, bytes)| (*offset, &bytes[..]))))?;
        for start in [self.start.max(self.commands.start), self.commands.start] {
            if self.reads_to_end(view.file(), start)? {
                return Ok(());
            }
        }
        let reason = format!("{:?} no longer holds what was loaded from it", self.path);
        Err(io::Error::new(io::ErrorKind::InvalidData, reason))
    }

    fn reads_to_end(&self, file: &Arc<dyn File>, start: u64) -> io::Result<bool> {
        let mut reader = Reader::new(Arc::clone(file), start)?;
        while reader.offset() < self.commands.end {
            match reader.next_span() {
                Ok(Some(_)) => {}
                Err(fault) if fault.kind == super::FaultKind::Unreadable => {
                    return Err(io::Error::from_raw_os_error(libc::EIO));
                }
                _ => break,
            }
        }
        Ok(reader.offset() >= self.commands.end)
    }
}
