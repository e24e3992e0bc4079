//! The lock that keeps two servers from saving over each other's snapshot.
//!
//! A server with `save` rules holds it all the time. Any other takes it only while it saves, so
//! that several may load one file.

use std::io;
use std::path::PathBuf;

use parking_lot::Mutex;

use crate::config::Config;
use crate::io::claim;
use crate::io::{Disk, Lock};
use crate::persist::snapshot::dump_path;

/// Only start-up and whoever has the job use it, so its mutex is never waited for.
#[derive(Default)]
pub struct DumpClaim(Mutex<Option<(PathBuf, Lock)>>);

impl DumpClaim {
    pub fn take(&self, disk: &dyn Disk, config: &Config) -> io::Result<()> {
        let (path, mut held) = (dump_path(config), self.0.lock());
        if held.as_ref().is_none_or(|(held_path, _)| *held_path != path) {
            // After a move the old name may be the same file.
            *held = None;
            let lock = claim(disk, &path)?;
            *held = Some((path, lock));
        }
        Ok(())
    }

    pub fn release_unless_needed(&self, config: &Config) {
        if config.save.is_empty() {
            *self.0.lock() = None;
        }
    }
}
