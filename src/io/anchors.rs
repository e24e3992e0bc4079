//! Directories that are held open, so that paths under them survive `mv`.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

/// Earlier names and directories are kept for the jobs and the log that still use them.
const ANCHORS_MAX: usize = 16;

/// Newest last.
#[derive(Default)]
pub struct Anchors(Mutex<Vec<(PathBuf, Arc<File>)>>);

/// A path for the kernel, good for as long as this is kept.
pub struct Resolved {
    pub path: PathBuf,
    _dir: Option<Arc<File>>,
}

impl AsRef<Path> for Resolved {
    fn as_ref(&self) -> &Path {
        &self.path
    }
}

fn link_to(dir: &File) -> PathBuf {
    format!("/proc/self/fd/{}", dir.as_raw_fd()).into()
}

impl Anchors {
    pub fn add(&self, name: &Path) -> io::Result<()> {
        let dir =
            File::options().read(true).custom_flags(libc::O_PATH | libc::O_DIRECTORY).open(name)?;
        if link_to(&dir).is_dir() {
            self.insert(name, Arc::new(dir));
        } else {
            log::info!("/proc is not mounted, so {name:?} is not followed if it is moved");
        }
        Ok(())
    }

    fn insert(&self, name: &Path, dir: Arc<File>) {
        let mut anchors = self.0.lock();
        anchors.retain(|(other, _)| other != name);
        if anchors.len() == ANCHORS_MAX {
            anchors.remove(0);
        }
        anchors.push((name.to_owned(), dir));
    }

    pub fn resolve(&self, path: &Path) -> Resolved {
        let anchored = self.0.lock().iter().rev().find_map(|(name, dir)| {
            let path = link_to(dir).join(".").join(path.strip_prefix(name).ok()?);
            Some(Resolved { path, _dir: Some(Arc::clone(dir)) })
        });
        anchored.unwrap_or_else(|| Resolved { path: path.to_owned(), _dir: None })
    }

    pub fn follow(&self, name: &Path) -> Option<PathBuf> {
        let dir = Arc::clone(&self.0.lock().iter().find(|(other, _)| other == name)?.1);
        let held = dir.metadata().ok()?;
        if held.nlink() == 0 {
            let _ =
                fs::create_dir(name).and_then(|()| fs::set_permissions(name, held.permissions()));
            if self.add(name).is_ok() {
                log::warn!("{name:?} was deleted, and is now a new directory");
            }
            return None;
        }
        // The link of a directory that is out of reach, as after a lazy unmount, leads elsewhere.
        let place = fs::read_link(link_to(&dir)).ok().filter(|place| place != name)?;
        let found = fs::metadata(&place).ok()?;
        ((found.dev(), found.ino()) == (held.dev(), held.ino())).then(|| {
            self.insert(&place, dir);
            place
        })
    }
}
