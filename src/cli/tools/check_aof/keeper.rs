//! Cuts files, and finds room for what is cut.

use std::fs::DirBuilder;
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::cli::tools::ToolError;
use crate::io::Disk;
use crate::persist::aof;

/// Unlike `/tmp`, it is on a disk and outlives a reboot.
const SPARE_PARENT: &str = "/var/tmp";

pub struct Keeper<'a> {
    chosen_dir: Option<&'a Path>,
    /// Made when the log's own directory first has no room.
    pub spare_dir: Option<PathBuf>,
    pub kept: Vec<PathBuf>,
}

impl<'a> Keeper<'a> {
    pub fn new(chosen_dir: Option<&'a Path>) -> Result<Self, ToolError> {
        match chosen_dir {
            Some(dir) if !dir.is_dir() => {
                Err(ToolError::Usage(format!("{} is not a directory", dir.display())))
            }
            _ => Ok(Keeper { chosen_dir, spare_dir: None, kept: Vec::new() }),
        }
    }

    pub fn promise(&self) -> String {
        match self.chosen_dir {
            Some(dir) => format!("What is cut is kept in {}.", dir.display()),
            None => "What is cut is kept beside the log.".into(),
        }
    }

    pub fn cut(&mut self, disk: &Arc<dyn Disk>, path: &Path, offset: u64) -> Result<(), ToolError> {
        let mut outcome = aof::cut_tail(disk, path, offset, self.chosen_dir);
        if self.chosen_dir.is_none() && outcome.as_ref().is_err_and(is_out_of_room) {
            outcome = self.spare(disk).and_then(|dir| aof::cut_tail(disk, path, offset, Some(dir)));
        }
        let error = match outcome {
            Ok(aside) => {
                self.kept.extend(aside);
                return Ok(());
            }
            Err(error) => error,
        };
        // Succeeds only if nothing was kept there.
        let _ = self.spare_dir.as_ref().map(std::fs::remove_dir);
        let kept = self.kept.iter().map(|path| format!(" Already cut and kept: {path:?}."));
        Err(ToolError::Failed(format!(
            "cannot cut {}: {error}. --keep-in names another directory for what is cut.{}",
            path.display(),
            kept.collect::<String>()
        )))
    }

    /// A new directory for its owner alone: the log's own may be all that kept others from the data.
    fn spare(&mut self, disk: &Arc<dyn Disk>) -> io::Result<&Path> {
        if let Some(dir) = self.spare_dir.take() {
            return Ok(self.spare_dir.insert(dir));
        }
        let parent = std::env::var_os("TMPDIR").filter(|dir| !dir.is_empty());
        let parent = parent.map_or(SPARE_PARENT.into(), PathBuf::from);
        let dir = parent.join(format!("ringkeep-cut-{:016x}", fastrand::u64(..)));
        DirBuilder::new().mode(0o700).create(&dir).map_err(|error| {
            io::Error::new(error.kind(), format!("no room beside it, and {parent:?} says: {error}"))
        })?;
        disk.sync_dir(&parent)?;
        Ok(self.spare_dir.insert(dir))
    }
}

fn is_out_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}
