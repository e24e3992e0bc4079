//! Replacing a small file of the operator's.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

/// Replaces a file atomically and durably, keeping its mode, its owner and any symbolic link to it.
/// A new file is private, since these files hold passwords.
pub fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let temp_path = path.with_added_extension(format!("tmp-{:016x}", fastrand::u64(..)));
    let mut temp = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temp_path)?;
    let mut swap = || {
        if let Ok(old) = path.metadata() {
            // Only root may give a file away; others can still keep its group.
            let _ = fchown(&temp, Some(old.uid()), Some(old.gid()))
                .or_else(|_| fchown(&temp, None, Some(old.gid())));
            temp.set_permissions(old.permissions())?;
        }
        temp.write_all(contents)?;
        temp.sync_all()?;
        fs::rename(&temp_path, &path)
    };
    swap().inspect_err(|_| drop(fs::remove_file(&temp_path)))?;
    File::open(path.parent().unwrap_or(&path))?.sync_all()
}
