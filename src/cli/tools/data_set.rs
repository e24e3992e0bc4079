//! A data set that a tool builds in memory and writes to a new RDB.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::ToolError;
use crate::config::Config;
use crate::io::{Disk, directory_of};
use crate::persist::aof::Loader;
use crate::persist::snapshot::{Plan, Snapshot};
use crate::server::Server;

/// The most that `databases` allows, since a log does not say how many its server had.
pub const DATABASES: usize = 1024;

pub struct DataSet {
    server: Arc<Server>,
}

pub fn refuse_existing(output: &Path) -> Result<(), ToolError> {
    match output.symlink_metadata() {
        Ok(_) => Err(ToolError::Usage(format!("{} exists already", output.display()))),
        Err(_) => Ok(()),
    }
}

impl DataSet {
    pub fn new(disk: &Arc<dyn Disk>) -> Result<Self, ToolError> {
        let threads = crate::host::default_threads();
        let config = Config { databases: DATABASES, threads, ..Config::default() };
        let server = Server::new(config, Arc::clone(disk))
            .map_err(|error| ToolError::Failed(error.to_string()))?;
        Ok(DataSet { server })
    }

    pub fn loader(&self) -> Loader {
        Loader::new(&self.server)
    }

    /// Returns the numbers of keys and bytes. The file gets the owner and mode of `source`.
    pub fn write_rdb(&self, path: &Path, source: Option<&PathBuf>) -> io::Result<(usize, u64)> {
        let server = &self.server;
        let mut plan = Plan::rdb(&server.settings.get(), &server.disk);
        plan.functions = server.scripts.libraries();
        let (keys, snapshot) = server.atomically(|cx| {
            let keys = (0..DATABASES).map(|db| cx.db.counts(db).keys).sum();
            (keys, Snapshot::begin(&mut cx.db, plan))
        });
        let temp_path = path.with_file_name(format!("temp-restore-{}.rdb", std::process::id()));
        let file = snapshot?.write_file(&server.keyspace, &server.disk, &temp_path, false)?;
        source.into_iter().try_for_each(|source| file.share_access_with(source))?;
        let bytes = file.finish()?;
        let named = name_without_replacing(&temp_path, path);
        server.disk.remove(&temp_path)?;
        named?;
        server.disk.sync_dir(directory_of(path))?;
        Ok((keys, bytes))
    }
}

/// A replay takes long enough for something else to have taken the name meanwhile.
fn name_without_replacing(temp_path: &Path, path: &Path) -> io::Result<()> {
    match renameat_with(CWD, temp_path, CWD, path, RenameFlags::NOREPLACE) {
        Err(Errno::INVAL | Errno::NOSYS) => std::fs::hard_link(temp_path, path),
        renamed => Ok(renamed?),
    }
}
