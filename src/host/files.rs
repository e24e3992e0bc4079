//! Replacing a small file of the operator's.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Replaces a file atomically and durably, keeping its mode, its owner and any symbolic link to it.
/// A new file is private, since these files hold passwords.
pub fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let temp_path = path.with_added_extension(format!("tmp-{:016x}", fastrand::u64(..)));
    let mut temp = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temp_path)?;
    let mut swap = || {
        if let Ok(old) = path.metadata() {
            crate::io::copy_access(&temp, &old)?;
        }
        temp.write_all(contents)?;
        temp.sync_all()?;
        fs::rename(&temp_path, &path)
    };
    swap().inspect_err(|_| drop(fs::remove_file(&temp_path)))?;
    File::open(path.parent().unwrap_or(&path))?.sync_all()
}
