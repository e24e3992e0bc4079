//! The AOF's directory: its lock, its manifest, and the order in which they change.
//!
//! A change first writes the next manifest under a temporary name (the draft), then gives new files
//! their names, then renames the draft. So whatever a draft lists and the manifest does not is the
//! leftover of a change that never happened, and any other unlisted file is not ours to delete.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::manifest::{Entry, Manifest};
use super::retention;
use super::roll::Roll;
use crate::config::Config;
use crate::io::{Disk, Lock, Open, claim, directory_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BaseFormat {
    Rdb,
    Commands,
}

/// Where the files of an AOF are, and what they are called.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub dir: PathBuf,
    pub stem: String,
}

impl Layout {
    pub fn of(config: &Config) -> Self {
        Self { dir: config.dir.join(&config.appenddirname), stem: config.appendfilename.clone() }
    }

    pub fn manifest(&self) -> PathBuf {
        self.dir.join(format!("{}.manifest", self.stem))
    }

    pub(super) fn temp(&self, kind: &str) -> PathBuf {
        self.dir.join(format!("temp-{}.{kind}", self.stem))
    }

    pub(super) fn temp_base(&self) -> PathBuf {
        self.temp("base")
    }

    /// The increment that accompanies a first base until the manifest lists them both.
    pub(super) fn temp_increment(&self) -> PathBuf {
        self.temp("incr")
    }

    /// The draft of the very first manifest has its own name: it alone explains files without one.
    fn draft(&self, is_first: bool) -> PathBuf {
        self.temp(if is_first { "first-manifest" } else { "manifest" })
    }

    /// Removes the files that are written before they have a place in any manifest.
    pub(super) fn remove_temps(&self, disk: &dyn Disk) -> io::Result<()> {
        for path in [self.temp_base(), self.temp_increment(), self.temp("retained")] {
            remove_leftover(disk, &path)?;
        }
        Ok(())
    }
}

pub(super) fn remove_leftover(disk: &dyn Disk, path: &Path) -> io::Result<()> {
    if disk.size(path)?.is_some() {
        disk.remove(path)?;
        log::info!("Removed {path:?}, left by an unfinished save or rewrite");
    }
    Ok(())
}

/// What follows a new base.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Successor {
    /// The AOF is off.
    Nothing,
    LastIncrement,
    TempIncrement,
}

pub struct Catalog {
    disk: Arc<dyn Disk>,
    pub layout: Layout,
    /// Lists no files until the first one is published.
    pub manifest: Manifest,
    /// The draft of `manifest`, if renaming it or syncing that failed: a crash may leave either version.
    unconfirmed: Option<PathBuf>,
    /// Whether there is a manifest on the disk, or one on its way there.
    has_manifest: bool,
    roll: Roll,
    /// Someone else has deleted or replaced a file, and no new base has made up for it yet.
    pub is_disturbed: bool,
    /// New files are numbered above this.
    sequence_floor: u64,
    lock: Option<Lock>,
}

impl Catalog {
    /// Locks a directory that exists, and reads its manifest. Nothing is changed.
    pub fn read(disk: &Arc<dyn Disk>, layout: Layout) -> io::Result<Self> {
        let path = layout.manifest();
        let lock = Some(claim(&**disk, &path)?);
        let has_manifest = disk.size(&path)?.is_some();
        let manifest =
            if has_manifest { Manifest::read(&**disk, &path)? } else { Manifest::default() };
        Ok(Self {
            disk: Arc::clone(disk),
            layout,
            manifest,
            unconfirmed: None,
            has_manifest,
            roll: Roll::default(),
            is_disturbed: false,
            sequence_floor: 0,
            lock,
        })
    }

    /// As [`Self::read`], ready for changes.
    pub fn open(disk: &Arc<dyn Disk>, layout: Layout) -> io::Result<Self> {
        disk.create_dir(&layout.dir)?;
        let mut catalog = Self::read(disk, layout)?;
        catalog.own_files();
        catalog.sync_names().map(|()| catalog)
    }

    /// A killed process may have left names that are visible but not yet durable.
    pub fn sync_names(&self) -> io::Result<()> {
        self.disk.sync_dir(directory_of(&self.layout.dir))?;
        self.disk.sync_dir(&self.layout.dir)
    }

    /// Says which file is no longer the one that was listed, if any.
    pub fn find_disturbance(&mut self) -> Option<String> {
        // Until a manifest is confirmed, either version of it may be on the disk.
        let is_confirmed = self.confirm().is_ok();
        self.roll.find_disturbance(&*self.disk, is_confirmed)
    }

    /// Takes the files as they now are for ours, and watches them from here on.
    pub fn own_files(&mut self) {
        self.disown_files();
        self.roll.update(&*self.disk, &self.layout, &self.manifest);
    }

    /// Makes sure that [`Self::start_over`] deletes nothing.
    pub fn disown_files(&mut self) {
        self.roll = Roll::default();
    }

    /// After a disturbance: takes the directory as it now is, for a new base. Of what lies there,
    /// only files that are still our own will be deleted; the rest is numbered past and left alone.
    pub fn start_over(&mut self, layout: Layout) -> io::Result<()> {
        self.disk.create_dir(&layout.dir)?;
        self.lock = None;
        self.lock = Some(claim(&*self.disk, &layout.manifest())?);
        self.roll.keep_intact(&*self.disk);
        let is_own = |entry: &&Entry| self.roll.has(&self.path(entry));
        let history = self.manifest.entries().filter(is_own).cloned().collect();
        self.manifest = Manifest { history, ..Manifest::default() };
        self.has_manifest = self.disk.size(&layout.manifest())?.is_some();
        (self.layout, self.unconfirmed) = (layout, None);
        // Start-up takes an unlisted increment for a lost one unless a number lies between.
        let highest = self.named_files()?.iter().map(|entry| entry.sequence).max();
        self.sequence_floor = highest.map_or(0, |highest| highest.saturating_add(1).min(1 << 62));
        // A draft says nothing without the manifest that it was to follow.
        for is_first in [false, true] {
            remove_leftover(&*self.disk, &self.layout.draft(is_first))?;
        }
        self.sync_names()
    }

    pub fn is_empty(&self) -> bool {
        self.manifest.files().next().is_none()
    }

    pub fn path(&self, entry: &Entry) -> PathBuf {
        self.layout.dir.join(&entry.name)
    }

    /// Finishes publishing a manifest, if that failed at its last steps.
    pub fn confirm(&mut self) -> io::Result<()> {
        if let Some(draft) = &self.unconfirmed {
            if self.disk.size(draft)?.is_some() {
                self.disk.rename(draft, &self.layout.manifest())?;
            }
            self.disk.sync_dir(&self.layout.dir)?;
            self.unconfirmed = None;
            self.roll.update(&*self.disk, &self.layout, &self.manifest);
        }
        Ok(())
    }

    /// The files that the draft of an unfinished change would have added.
    fn drafted(&self) -> io::Result<Vec<Entry>> {
        match Manifest::read(&*self.disk, &self.layout.draft(!self.has_manifest)) {
            Ok(draft) => Ok(draft
                .files()
                .filter(|entry| !self.manifest.loads(&entry.name))
                .cloned()
                .collect()),
            // A torn draft was never acted on.
            Err(error)
                if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData) =>
            {
                Ok(Vec::new())
            }
            Err(error) => Err(error),
        }
    }

    /// Undoes an unfinished change.
    pub fn discard_draft(&self) -> io::Result<()> {
        let draft = self.layout.draft(!self.has_manifest);
        if self.disk.size(&draft)?.is_some() {
            for entry in self.drafted()? {
                remove_leftover(&*self.disk, &self.path(&entry))?;
            }
            self.disk.sync_dir(&self.layout.dir)?;
            self.disk.remove(&draft)?;
            self.disk.sync_dir(&self.layout.dir)?;
        }
        Ok(())
    }

    /// Files named like a base or an increment that nothing accounts for.
    pub fn strays(&self) -> io::Result<Vec<Entry>> {
        let mut known = self.drafted()?;
        known.extend(self.manifest.entries().cloned());
        for (_, generation) in retention::retained(&*self.disk, &self.layout)? {
            known.extend(generation.files().cloned());
        }
        let is_stray = |file: &Entry| known.iter().all(|entry| entry.name != file.name);
        Ok(self.named_files()?.into_iter().filter(is_stray).collect())
    }

    /// Start-up tells a leftover increment from a lost one by the number of the first that is
    /// listed. Before the manifest lists none, leftovers get names that start-up ignores.
    fn set_strays_aside(&self) -> io::Result<()> {
        for stray in self.strays()?.iter().filter(|stray| stray.name.ends_with(".incr.aof")) {
            let path = self.path(stray);
            let aside = self.layout.dir.join(format!("{}.unlisted", stray.name));
            if self.disk.size(&aside)?.is_none() {
                self.disk.rename(&path, &aside)?;
                log::warn!("Renamed {path:?}, which the AOF manifest does not list, to {aside:?}");
            }
        }
        Ok(())
    }

    /// The files that are named like a base or an increment.
    fn named_files(&self) -> io::Result<Vec<Entry>> {
        let as_entry = |path: &PathBuf| {
            let name = path.file_name()?.to_str()?;
            let sequence = match name.strip_prefix(&self.layout.stem)? {
                "" => 1,
                rest => match rest.strip_prefix('.')?.split_once('.')? {
                    (number, "base.rdb" | "base.aof" | "incr.aof") => number.parse().ok()?,
                    _ => return None,
                },
            };
            Some(Entry { name: name.to_owned(), sequence })
        };
        Ok(self.disk.list(&self.layout.dir)?.iter().filter_map(as_entry).collect())
    }

    /// The first unused name after `previous`. Retained and stray files are never overwritten.
    fn next_entry(&self, previous: Option<&Entry>, suffix: &str) -> io::Result<Entry> {
        let mut sequence = previous.map_or(0, |entry| entry.sequence).max(self.sequence_floor);
        loop {
            sequence += 1;
            let entry =
                Entry { name: format!("{}.{sequence}.{suffix}", self.layout.stem), sequence };
            let is_listed = self.manifest.entries().any(|listed| listed.name == entry.name);
            if !is_listed && self.disk.size(&self.path(&entry))?.is_none() {
                return Ok(entry);
            }
        }
    }

    fn settle(&mut self) -> io::Result<()> {
        self.confirm()?;
        self.discard_draft()
    }

    /// Drafts `next`, lets `name_files` put its new files in place, and adopts it. An error means
    /// that nothing changed. The caller must [`Self::confirm`] it.
    fn adopt(
        &mut self,
        next: Manifest,
        name_files: impl FnOnce(&Self) -> io::Result<()>,
    ) -> io::Result<()> {
        let draft = self.layout.draft(!self.has_manifest);
        let prepared = write_synced(&*self.disk, &draft, next.to_text().as_bytes())
            .and_then(|()| self.disk.sync_dir(&self.layout.dir))
            .and_then(|()| name_files(self))
            .and_then(|()| self.disk.sync_dir(&self.layout.dir));
        if let Err(error) = prepared {
            // If this fails too, the next change or start-up does it.
            let _ = self.discard_draft();
            return Err(error);
        }
        (self.manifest, self.has_manifest) = (next, true);
        self.unconfirmed = Some(draft);
        Ok(())
    }

    /// Makes the temporary increment the last file. The one before it must be complete and synced,
    /// and nothing may be written to the new one before [`Self::confirm`] succeeds.
    pub fn add_increment(&mut self) -> io::Result<()> {
        self.settle()?;
        let entry = self.next_entry(self.manifest.increments.last(), "incr.aof")?;
        let mut next = self.manifest.clone();
        next.increments.push(entry.clone());
        self.adopt(next, |catalog| {
            catalog.disk.rename(&catalog.layout.temp_increment(), &catalog.path(&entry))
        })
    }

    /// Replaces everything but `successor` with the temporary base, which must be synced.
    pub fn install_base(
        &mut self,
        format: BaseFormat,
        successor: Successor,
        retain: bool,
    ) -> io::Result<()> {
        if self.is_disturbed && successor == Successor::LastIncrement {
            return Err(io::Error::other("a file of the AOF was deleted or replaced meanwhile"));
        }
        self.settle()?;
        let suffix = if format == BaseFormat::Rdb { "base.rdb" } else { "base.aof" };
        let base = self.next_entry(self.manifest.base.as_ref(), suffix)?;
        let mut old = self.manifest.clone();
        let increment = match successor {
            Successor::Nothing => self.set_strays_aside().map(|()| None)?,
            Successor::LastIncrement => old.increments.pop(),
            Successor::TempIncrement => Some(self.next_entry(old.increments.last(), "incr.aof")?),
        };
        let mut history = std::mem::take(&mut old.history);
        if retain {
            retention::retain(&*self.disk, &self.layout, &old)?;
        } else {
            history.extend(old.files().cloned());
        }
        let next = Manifest {
            base: Some(base.clone()),
            increments: Vec::from_iter(increment.clone()),
            history,
        };
        self.adopt(next, |catalog| {
            if let Some(entry) = increment.filter(|_| successor == Successor::TempIncrement) {
                catalog.disk.rename(&catalog.layout.temp_increment(), &catalog.path(&entry))?;
            }
            catalog.disk.rename(&catalog.layout.temp_base(), &catalog.path(&base))
        })?;
        self.confirm()
    }

    /// Makes a single-file AOF the base. The manifest comes first, as in Redis, so that either
    /// server can finish an upgrade that the other began.
    pub fn upgrade(&mut self, single_file: &Path) -> io::Result<()> {
        let base = Entry { name: self.layout.stem.clone(), sequence: 1 };
        if self.is_empty() {
            self.settle()?;
            self.adopt(Manifest { base: Some(base.clone()), ..Manifest::default() }, |_| Ok(()))?;
        }
        self.confirm()?;
        if self.disk.size(single_file)?.is_some() {
            self.disk.rename(single_file, &self.path(&base))?;
        }
        self.disk.sync_dir(&self.layout.dir)?;
        self.disk.sync_dir(directory_of(single_file))
    }

    /// Deletes superseded files, and retained ones that were superseded more than `retention` ago.
    pub fn collect_garbage(&mut self, retention: Option<Duration>) -> io::Result<()> {
        self.settle()?;
        if !self.manifest.history.is_empty() {
            for entry in
                self.manifest.history.iter().filter(|entry| !self.manifest.loads(&entry.name))
            {
                self.disk.remove(&self.path(entry))?;
            }
            self.adopt(Manifest { history: Vec::new(), ..self.manifest.clone() }, |_| Ok(()))?;
            self.confirm()?;
        }
        retention.map_or(Ok(()), |retention| {
            retention::prune(&*self.disk, &self.layout, &self.manifest, retention)
        })
    }
}

pub fn write_synced(disk: &dyn Disk, path: &Path, bytes: &[u8]) -> io::Result<()> {
    let file = disk.open(path, Open::Create)?;
    file.write_all_at(bytes, 0)?;
    file.sync()
}
