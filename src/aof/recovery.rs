//! Start-up: chooses what to load, loads it, and leaves the log ready for appending.
//!
//! No file is changed until everything has loaded, and a crash at any later step leaves files from
//! which the same data loads again.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::annotation::{Annotation, FileKey};
use super::catalog::{BaseFormat, Catalog, Layout, Successor, claim, remove_leftover};
use super::increment::{OpenFile, seal};
use super::repair::{copy_range, cut_tail};
use super::replay::{Ending, LoadError, Replay, Target, about};
use super::tail::block_start;
use super::tuning::SEGMENT_BYTES;
use super::{Aof, Mode};
use crate::config::Config;
use crate::io::{Disk, File, NewFile, Open};
use crate::rdb;

/// An RDB that was loaded, and its length.
type Snapshot = (Arc<dyn File>, u64);

impl Aof {
    /// Loads the AOF or the RDB, as the settings say. Blocks; call it once, before any command runs.
    pub fn recover(&self, target: &mut dyn Target) -> Result<(), LoadError> {
        let config = self.settings.get();
        let layout = Layout::of(&config);
        let mut recovery =
            Recovery { disk: &self.disk, config: &config, target, key: FileKey::random() };
        let dump = recovery.dump_path();
        // Servers that neither have a snapshot nor make one unasked may share a directory.
        if !config.save.is_empty() || recovery.exists(&dump)? {
            let lock = claim(&*self.disk, &dump).map_err(about(&dump))?;
            self.control.lock().snapshot_lock = Some(lock);
        }
        if !config.appendonly {
            recovery.tidy_unused_aof(&layout);
            recovery.remove_temp_files(&config.dir);
            return recovery.load_dump(false).map(drop);
        }

        let mut catalog = Catalog::open(&self.disk, layout.clone()).map_err(about(&layout.dir))?;
        recovery.remove_temp_files(&config.dir);
        recovery.remove_temp_files(&layout.dir);
        layout.remove_temps(&*self.disk).map_err(about(&layout.dir))?;
        recovery.load(&mut catalog)?;
        self.resume(catalog, recovery.key, &config).map_err(about(&layout.dir))
    }

    /// Hands the last increment to the log thread.
    fn resume(&self, mut catalog: Catalog, key: FileKey, config: &Config) -> io::Result<()> {
        if catalog.manifest.increments.is_empty() {
            seal(&*self.disk.open(&catalog.layout.temp_increment(), Open::Create)?, key, 0)?;
            catalog.add_increment()?;
            catalog.confirm()?;
        }
        // Retained files survive a start without the setting; the next rewrite applies it.
        let retention =
            Some(Duration::from_secs(config.aof_retention_seconds)).filter(|time| !time.is_zero());
        if let Err(error) = catalog.collect_garbage(retention) {
            log::warn!("Can't remove superseded AOF files: {error}");
        }
        let paths: Vec<_> = catalog.manifest.files().map(|entry| catalog.path(entry)).collect();
        let (last, closed) = paths.split_last().expect("there is an increment");
        let file = OpenFile::open(&*self.disk, last, key)?;
        let sizes = closed
            .iter()
            .map(|path| Ok(self.disk.size(path)?.unwrap_or(0)))
            .collect::<io::Result<Vec<_>>>()?;

        let mut control = self.control.lock();
        control.stats.base_bytes = catalog.manifest.base.as_ref().map_or(0, |_| sizes[0]);
        control.stats.closed_bytes = sizes.iter().sum();
        control.stats.open_bytes = file.size();
        let catalog = Arc::new(Mutex::new(catalog));
        control.catalog = Arc::downgrade(&catalog);
        self.turn_on(&mut control, Mode::On);
        control.recovered = Some((file, catalog));
        Ok(())
    }
}

struct Recovery<'a> {
    disk: &'a Arc<dyn Disk>,
    config: &'a Config,
    target: &'a mut dyn Target,
    key: FileKey,
}

impl Recovery<'_> {
    fn dump_path(&self) -> PathBuf {
        self.config.dir.join(&self.config.dbfilename)
    }

    fn exists(&self, path: &Path) -> Result<bool, LoadError> {
        Ok(self.disk.size(path).map_err(about(path))?.is_some())
    }

    fn load(&mut self, catalog: &mut Catalog) -> Result<(), LoadError> {
        let started = Instant::now();
        let dir = catalog.layout.dir.clone();
        self.refuse_strays(catalog)?;
        let single_file = self.config.dir.join(&catalog.layout.stem);
        let has_single_file =
            self.disk.size(&single_file).map_err(about(&single_file))?.is_some_and(|size| size > 0);
        let paths: Vec<_> = catalog.manifest.files().map(|entry| catalog.path(entry)).collect();
        let is_upgrading = paths == [dir.join(&catalog.layout.stem)];

        if has_single_file && (catalog.is_empty() || (is_upgrading && !self.exists(&paths[0])?)) {
            self.load_log(std::slice::from_ref(&single_file), &single_file, true)?;
            catalog.upgrade(&single_file).map_err(about(&dir))?;
            log::info!("Moved {single_file:?} into {dir:?}, as the base of a multi-part AOF");
        } else if catalog.is_empty() {
            let snapshot = self.load_dump(true)?;
            return self.create(catalog, snapshot).map_err(about(&dir));
        } else {
            if has_single_file {
                log::warn!("Ignoring {single_file:?}: the AOF in {dir:?} is used instead");
            }
            let ends_in_log = is_upgrading || !catalog.manifest.increments.is_empty();
            self.load_log(&paths, &catalog.layout.manifest(), ends_in_log)?;
        }
        log::info!(
            "DB loaded from append only file: {:.3} seconds",
            started.elapsed().as_secs_f64()
        );
        Ok(())
    }

    /// Refuses to start without data that lies in the directory but has dropped out of the manifest.
    fn refuse_strays(&self, catalog: &Catalog) -> Result<(), LoadError> {
        let manifest = &catalog.manifest;
        for stray in catalog.strays().map_err(about(&catalog.layout.dir))? {
            let path = catalog.path(&stray);
            let is_superseded = match stray.name.ends_with(".incr.aof") {
                true => {
                    // The one just before the first may be a line that was lost from the manifest.
                    manifest.base.is_some()
                        && manifest
                            .increments
                            .first()
                            .is_some_and(|first| stray.sequence.saturating_add(1) < first.sequence)
                }
                false => manifest.base.is_some(),
            };
            // Redis creates an increment, still empty, before it lists it.
            if is_superseded || self.disk.size(&path).map_err(about(&path))? == Some(0) {
                log::warn!("Ignoring {path:?}, which the AOF manifest does not list");
            } else {
                return Err(LoadError(format!(
                    "{path:?} holds data, but the AOF manifest {:?} is missing or does not list it. \
                     Restore the manifest, or move the file away to start without it.",
                    catalog.layout.manifest()
                )));
            }
        }
        Ok(())
    }

    fn load_dump(&mut self, keep_expired: bool) -> Result<Option<Snapshot>, LoadError> {
        let path = &self.dump_path();
        if !self.exists(path)? {
            return Ok(None);
        }
        let started = Instant::now();
        let file = self.disk.open(path, Open::Read).map_err(about(path))?;
        self.target.set_progress(0, file.size().map_err(about(path))?);
        let mut replay = Replay { disk: &**self.disk, target: self.target, checked_path: path };
        let length = replay.load_rdb(path, &file, keep_expired)?;
        log::info!("DB loaded from disk: {:.3} seconds", started.elapsed().as_secs_f64());
        Ok(Some((file, length)))
    }

    /// Starts an AOF whose base is a copy of the snapshot, or is empty. A link would let someone
    /// who overwrites `dump.rdb` change the base.
    fn create(&self, catalog: &mut Catalog, snapshot: Option<Snapshot>) -> io::Result<()> {
        let is_rdb = snapshot.is_some() || self.config.aof_use_rdb_preamble;
        let mut base = NewFile::create(self.disk, &catalog.layout.temp_base(), None)?;
        match &snapshot {
            Some((file, length)) => copy_range(file, 0, *length, &mut base)?,
            None if is_rdb => base.write_all(&empty_rdb())?,
            None => base.write_all(&Annotation::default().encode(FileKey::random(), 0))?,
        }
        base.finish()?;
        seal(&*self.disk.open(&catalog.layout.temp_increment(), Open::Create)?, self.key, 0)?;
        let format = if is_rdb { BaseFormat::Rdb } else { BaseFormat::Commands };
        catalog.install_base(format, Successor::TempIncrement, false)?;
        let origin = if snapshot.is_some() { "the snapshot as its base" } else { "an empty base" };
        log::info!("Created the AOF {:?} with {origin}", catalog.layout.manifest());
        Ok(())
    }

    /// `ends_in_log` is false if the last file is a base, which is never appended to.
    fn load_log(
        &mut self,
        paths: &[PathBuf],
        checked_path: &Path,
        ends_in_log: bool,
    ) -> Result<(), LoadError> {
        let ending = Replay { disk: &**self.disk, target: self.target, checked_path }
            .load(paths, ends_in_log)?;
        self.key = ending.last_line.and_then(|line| line.key).unwrap_or(self.key);
        let path = &ending.path;
        if let Some(tear) = ending.tear.as_ref().filter(|_| !self.config.aof_load_truncated) {
            return Err(LoadError(format!(
                "Unexpected end of file reading the append only file {path:?}: {tear}. The file is untouched. \
                 Run `ringkeep check-aof --fix {checked_path:?}`, or set `aof-load-truncated yes`."
            )));
        }
        // Whoever wrote or copied the files may not have synced them.
        for path in paths {
            self.disk.open(path, Open::Read).and_then(|file| file.sync()).map_err(about(path))?;
        }
        if ends_in_log {
            let is_appended_to = path.file_name() != Some(self.config.appendfilename.as_ref());
            self.mend(&ending, is_appended_to).map_err(about(path))?;
        }
        Ok(())
    }

    /// Cuts the last file where loading stopped, and makes what was loaded durable before it is served.
    fn mend(&self, ending: &Ending, is_appended_to: bool) -> io::Result<()> {
        let Ending { path, offset, last_line, is_annotated, tear } = ending;
        if let Some(size) = self.disk.size(path)?.filter(|size| size > offset && tear.is_none()) {
            log::info!("Trimming {} zero bytes from {path:?}, at offset {offset}", size - offset);
        }
        if let (Some(aside), Some(tear)) = (cut_tail(self.disk, path, *offset, None)?, tear) {
            log::warn!(
                "!!! Warning: short read while loading the AOF file {path:?}: {tear}. Truncated it there, \
                 because aof-load-truncated is enabled. The bytes that were cut are in {aside:?}."
            );
        }
        let file = self.disk.open(path, Open::Write)?;
        if let Some(line) = last_line.filter(|_| *is_annotated) {
            write_again(&*file, block_start(line.annotation.durable.min(*offset)), *offset)?;
        }
        if is_appended_to && !last_line.is_some_and(|line| *is_annotated && line.key.is_some()) {
            seal(&*file, self.key, *offset)?;
        }
        Ok(())
    }

    /// Removes what a killed save, rewrite or repair left in `dir`. Files being written are locked.
    fn remove_temp_files(&self, dir: &Path) {
        let is_temp = |path: &&PathBuf| {
            let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
            is_temp_name(name)
                && name != self.config.dbfilename
                && name != self.config.appendfilename
        };
        let removed = self.disk.list(dir).and_then(|paths| {
            paths.iter().filter(is_temp).try_for_each(|path| match self.disk.lock(path)? {
                Some(_claim) => remove_leftover(&**self.disk, path),
                None => Ok(()),
            })
        });
        if let Err(error) = removed {
            log::warn!("Can't remove temporary files from {dir:?}: {error}");
        }
    }

    /// A rewrite leaves temporary files even when the AOF is off.
    fn tidy_unused_aof(&self, layout: &Layout) {
        let Ok(Some(_claim)) = self.disk.lock(&layout.manifest()) else { return };
        if self.exists(&layout.manifest()).unwrap_or(false) {
            log::warn!("`appendonly` is off, so the AOF in {:?} is not loaded", layout.dir);
        }
        if let Err(error) = layout.remove_temps(&**self.disk) {
            log::warn!("Can't remove temporary files from {:?}: {error}", layout.dir);
        }
    }
}

/// `temp-PID….rdb`, `temp-rewriteaof-….aof` and `temp-repair-….aof`: ours and Redis's.
fn is_temp_name(name: &str) -> bool {
    let Some(rest) = name.strip_prefix("temp-") else { return false };
    let is_snapshot =
        rest.starts_with(|first: char| first.is_ascii_digit()) && rest.ends_with(".rdb");
    let is_log =
        (rest.starts_with("rewriteaof-") || rest.starts_with("repair-")) && rest.ends_with(".aof");
    // With `appendfilename temp-1`, say, the files of the AOF itself look like these.
    (is_snapshot || is_log) && !rest.contains(".base.") && !rest.contains(".incr.")
}

/// Rewrites and syncs the part of a log that nothing says was synced. If the last process saw a
/// sync of it fail, it is only in the page cache, marked clean, and a sync alone would skip it.
fn write_again(file: &dyn File, start: u64, end: u64) -> io::Result<()> {
    let mut buffer = vec![0; SEGMENT_BYTES.min((end - start) as usize)];
    for offset in (start..end).step_by(SEGMENT_BYTES) {
        let bytes = &mut buffer[..SEGMENT_BYTES.min((end - offset) as usize)];
        file.read_exact_at(bytes, offset)?;
        file.write_all_at(bytes, offset)?;
    }
    file.sync()
}

fn empty_rdb() -> Vec<u8> {
    let encoder = rdb::Encoder::new(rdb::Format::Rdb { compress: false });
    let (mut bytes, mut checksum) = (Vec::new(), rdb::Checksum::default());
    encoder.header(&mut bytes, false);
    checksum.update(&bytes);
    encoder.footer(&mut bytes, Some(checksum));
    bytes
}
