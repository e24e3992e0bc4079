//! Remembers which files a manifest meant, so that one deleted or replaced by others is noticed.

use std::path::{Path, PathBuf};

use super::catalog::Layout;
use super::manifest::Manifest;
use crate::io::{Disk, Identity};

struct Known {
    path: PathBuf,
    identity: Identity,
    /// `None` while it may change.
    size: Option<u64>,
}

/// The directory first, then the manifest and its files.
#[derive(Default)]
pub struct Roll(Vec<Known>);

impl Roll {
    /// Call it when `manifest` has been read or published. A file that was listed before is
    /// expected to be the same one still.
    pub fn update(&mut self, disk: &dyn Disk, layout: &Layout, manifest: &Manifest) {
        let mut before = std::mem::take(&mut self.0);
        let mut add = |path: PathBuf, is_closed: bool, is_new: bool| {
            let known = before.extract_if(.., |known| known.path == path && !is_new).next();
            let size = || is_closed.then(|| disk.size(&path).ok()?).flatten();
            let size = known.as_ref().and_then(|known| known.size).or_else(size);
            let identity =
                known.map(|known| known.identity).or_else(|| disk.identity(&path).ok()?);
            self.0.extend(identity.map(|identity| Known { path, identity, size }));
        };
        add(layout.dir.clone(), false, true);
        add(layout.manifest(), true, true);
        // Start-up may yet cut the last file, whether it is an increment or a base.
        let last = manifest.files().last();
        for entry in manifest.files() {
            add(layout.dir.join(&entry.name), Some(entry) != last, false);
        }
    }

    pub fn find_disturbance(&self, disk: &dyn Disk, with_files: bool) -> Option<String> {
        let count = if with_files { usize::MAX } else { 1 };
        self.0.iter().take(count).find_map(|known| {
            known.disturbance(disk).map(|what| format!("{:?} was {what}", known.path))
        })
    }

    pub fn is_intact(&self, disk: &dyn Disk, path: &Path) -> bool {
        let is_it = |known: &Known| {
            known.path == path
                && disk.identity(path).is_ok_and(|found| found == Some(known.identity))
        };
        self.0.iter().any(|known| is_it(known) && known.disturbance(disk).is_none())
    }
}

impl Known {
    /// An error says nothing either way.
    fn disturbance(&self, disk: &dyn Disk) -> Option<&'static str> {
        match disk.identity(&self.path).ok()? {
            None => Some("deleted or moved away"),
            Some(identity) if identity != self.identity => Some("replaced"),
            Some(_) => (self.size? != disk.size(&self.path).ok()??).then_some("overwritten"),
        }
    }
}
