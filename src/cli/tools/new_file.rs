//! The files that tools make, which never replace another.

use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::ToolError;
use crate::io::{Disk, NewFile, directory_of};

pub fn refuse_existing(output: &Path) -> Result<(), ToolError> {
    match output.symlink_metadata() {
        Ok(_) => Err(ToolError::Usage(format!("{} exists already", output.display()))),
        Err(_) => Ok(()),
    }
}

pub fn temp_path(path: &Path) -> PathBuf {
    path.with_file_name(format!("temp-restore-{}.rdb", std::process::id()))
}

/// Syncs `file`, which was made at [`temp_path`], and names it. Returns its size.
pub fn publish(disk: &dyn Disk, file: NewFile, path: &Path) -> io::Result<u64> {
    let (bytes, temp_path) = (file.finish()?, temp_path(path));
    let named = name_without_replacing(&temp_path, path);
    disk.remove(&temp_path)?;
    named?;
    disk.sync_dir(directory_of(path))?;
    Ok(bytes)
}

/// The work takes long enough for something else to have taken the name meanwhile.
fn name_without_replacing(temp_path: &Path, path: &Path) -> io::Result<()> {
    match renameat_with(CWD, temp_path, CWD, path, RenameFlags::NOREPLACE) {
        Err(Errno::INVAL | Errno::NOSYS) => std::fs::hard_link(temp_path, path),
        renamed => Ok(renamed?),
    }
}
