//! Remembers which files a manifest meant, so that one deleted or replaced by others is noticed.

use std::path::{Path, PathBuf};

use super::catalog::Layout;
use super::manifest::Manifest;
use crate::io::{Disk, Stat};

struct Known {
    path: PathBuf,
    /// `None` if it could not be looked at. It must exist all the same.
    stat: Option<Stat>,
    /// Nothing of ours will write to it.
    is_closed: bool,
}

/// The directory first, then the manifest and its files.
#[derive(Default)]
pub struct Roll(Vec<Known>);

impl Roll {
    /// Call it when `manifest` has been read or published. A file that was listed before is
    /// expected to be the same one still.
    pub fn update(&mut self, disk: &dyn Disk, layout: &Layout, manifest: &Manifest) {
        let mut before = std::mem::take(&mut self.0);
        before.retain(|known| known.path != layout.dir && known.path != layout.manifest());
        let mut add = |path: PathBuf, is_closed: bool| {
            let found = disk.stat(&path).ok().flatten();
            let known = before.iter().find(|known| known.path == path);
            let stat = match known.and_then(|known| Some((known.stat?, known.is_closed))) {
                Some((stat, true)) => Some(stat),
                Some((stat, false)) => {
                    Some(Stat { identity: stat.identity, ..found.unwrap_or(stat) })
                }
                None => found,
            };
            self.0.push(Known { path, stat, is_closed });
        };
        add(layout.dir.clone(), false);
        if manifest.files().next().is_some() {
            add(layout.manifest(), true);
        }
        for entry in manifest.files() {
            add(layout.dir.join(&entry.name), Some(entry) != manifest.increments.last());
        }
    }

    pub fn find_disturbance(&self, disk: &dyn Disk, with_files: bool) -> Option<String> {
        let count = if with_files { usize::MAX } else { 1 };
        // An error says nothing either way.
        self.0.iter().take(count).find_map(|known| {
            let what = known.disturbance(disk.stat(&known.path).ok()?)?;
            Some(format!("{:?} was {what}", known.path))
        })
    }

    /// Forgets all but the files that are certainly still ours, since their names may be used again.
    pub fn keep_intact(&mut self, disk: &dyn Disk) {
        self.0.retain(|known| {
            known.stat.is_some()
                && disk.stat(&known.path).is_ok_and(|found| known.disturbance(found).is_none())
        });
    }

    pub fn has(&self, path: &Path) -> bool {
        self.0.iter().any(|known| known.path == path)
    }
}

impl Known {
    fn disturbance(&self, found: Option<Stat>) -> Option<&'static str> {
        let Some(found) = found else { return Some("deleted or moved away") };
        let stat = self.stat?;
        if found.identity != stat.identity {
            return Some("replaced");
        }
        (self.is_closed && found.version != stat.version).then_some("overwritten")
    }
}
