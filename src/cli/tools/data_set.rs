//! A data set that a tool builds in memory and writes to a new RDB.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{ToolError, new_file};
use crate::commands;
use crate::config::Config;
use crate::io::Disk;
use crate::persist::snapshot::Plan;
use crate::services::Services;
use crate::services::recovery::Loader;

/// The most that `databases` allows, since a log does not say how many its server had.
pub const DATABASES: usize = 1024;

pub struct DataSet {
    services: Arc<Services>,
}

impl DataSet {
    pub fn new(disk: &Arc<dyn Disk>) -> Result<Self, ToolError> {
        let threads = crate::host::default_threads();
        let config = Config { databases: DATABASES, threads, ..Config::default() };
        let services = Services::new(config, Arc::clone(disk), commands::all())
            .map_err(|error| ToolError::Failed(error.to_string()))?;
        Ok(DataSet { services })
    }

    pub fn loader(&self) -> Loader {
        self.services.loader(&commands::bind(&self.services))
    }

    /// Returns the numbers of keys and bytes. The file gets the owner and mode of `source`.
    pub fn write_rdb(&self, path: &Path, source: Option<&PathBuf>) -> io::Result<(usize, u64)> {
        let services = &self.services;
        let mut plan = Plan::rdb(&services.engine.settings.get(), &services.disk);
        plan.functions = services.engine.scripts.libraries();
        let (keys, snapshot) = services.engine.atomically(|cx| {
            let keys = (0..DATABASES).map(|db| cx.db.counts(db).keys).sum();
            (keys, plan.cut(&mut cx.db))
        });
        let temp_path = new_file::temp_path(path);
        let file =
            snapshot?.write_file(&services.engine.keyspace, &services.disk, &temp_path, false)?;
        source.into_iter().try_for_each(|source| file.share_access_with(source))?;
        Ok((keys, new_file::publish(&*services.disk, file, path)?))
    }
}
