//! Puts a snapshot on disk, as the dump or as a base of the append-only file.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::Snapshot;
use super::annotate::Annotator;
use crate::codec::rdb::Format;
use crate::config::Config;
use crate::io::{Disk, NewFile};
use crate::store::keyspace::Keyspace;

/// A sync of the log can have to wait for this much of a snapshot to reach the disk.
const SYNC_INTERVAL_BYTES: u64 = 4 << 20;

pub fn dump_path(config: &Config) -> PathBuf {
    config.dir.join(&config.dbfilename)
}

impl Snapshot {
    /// Writes the snapshot under a temporary name, and ends it. The caller commits the file.
    pub fn write_file(
        self,
        keyspace: &Keyspace,
        disk: &Arc<dyn Disk>,
        temp_path: &std::path::Path,
        syncs_incrementally: bool,
    ) -> io::Result<NewFile> {
        let interval = syncs_incrementally.then_some(SYNC_INTERVAL_BYTES);
        let mut file = match NewFile::create(disk, temp_path, interval) {
            Ok(file) => file,
            Err(error) => {
                self.end(keyspace);
                let reason = format!("cannot create {temp_path:?}: {error}");
                return Err(io::Error::new(error.kind(), reason));
            }
        };
        if self.format == Format::Commands {
            let mut annotator = Annotator::new(&mut file);
            self.write_to(keyspace, &mut annotator)?;
            annotator.finish()?;
        } else {
            self.write_to(keyspace, &mut file)?;
        }
        Ok(file)
    }
}
