//! Start-up: chooses what to load, and loads it. No data file is changed until that is done.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::catalog::{Catalog, Layout, remove_leftover};
use super::mending::{Mending, Snapshot, Source};
use super::replay::{Ending, LoadError, Replay, Target, about};
use super::{Aof, Mode, Recovered};
use crate::config::Config;
use crate::io::{Disk, Open, may_pass};

impl Aof {
    /// Loads the AOF or the RDB, as the settings say. Blocks; call it once, before any command runs.
    pub fn recover(&self, target: &mut dyn Target) -> Result<(), LoadError> {
        let config = self.settings.get();
        let layout = Layout::of(&config);
        let mut recovery = Recovery { disk: &self.disk, config: &config, target };
        if !config.appendonly {
            recovery.tidy_unused_aof(&layout);
            recovery.remove_temp_files(&config.dir);
            return recovery.load_dump(false).map(drop);
        }

        let catalog = match self.disk.create_dir(&layout.dir) {
            Err(error) if may_pass(&error) => None,
            made => Some(
                made.and_then(|()| Catalog::read(&self.disk, layout.clone()))
                    .map_err(about(&layout.dir))?,
            ),
        };
        recovery.remove_temp_files(&config.dir);
        if catalog.is_some() {
            recovery.remove_temp_files(&layout.dir);
            recovery.remove_aof_temps(&layout);
        }
        let source = recovery.load(catalog.as_ref())?;
        if let Source::Manifest { endings, .. } = &source {
            self.control.lock().stats.loaded_bytes =
                endings.iter().map(|ending| ending.offset).sum();
        }
        let mut mending = Box::new(Mending::new(&self.disk, &config, catalog, source));
        let outcome = mending.attempt();
        let mut control = self.control.lock();
        let recovered = match outcome {
            Ok(mended) => {
                let (file, catalog) = control.adopt(mended);
                Recovered::Ready(file, catalog)
            }
            Err(error) if may_pass(&error) || error.kind() == io::ErrorKind::InvalidData => {
                Recovered::Unmended(mending, error)
            }
            Err(error) => return Err(about(&layout.dir)(error)),
        };
        self.turn_on(&mut control, Mode::On);
        (control.recovered, control.is_recovering) = (Some(recovered), true);
        Ok(())
    }

    /// Waits until the log thread has taken over from [`Self::recover`]. Under `always` that is not
    /// before the disk has all that was loaded, since no client may see what could still be lost.
    pub fn await_recovery(&self) {
        let mut control = self.control.lock();
        self.journal.kick();
        self.progress.wait_while(&mut control, |control| control.is_recovering);
    }
}

struct Recovery<'a> {
    disk: &'a Arc<dyn Disk>,
    config: &'a Config,
    target: &'a mut dyn Target,
}

impl Recovery<'_> {
    fn dump_path(&self) -> PathBuf {
        self.config.dir.join(&self.config.dbfilename)
    }

    fn exists(&self, path: &Path) -> Result<bool, LoadError> {
        Ok(self.disk.size(path).map_err(about(path))?.is_some())
    }

    fn load(&mut self, catalog: Option<&Catalog>) -> Result<Source, LoadError> {
        let (started, layout) = (Instant::now(), Layout::of(self.config));
        catalog.map(|catalog| self.refuse_strays(catalog)).transpose()?;
        let manifest = catalog.map(|catalog| catalog.manifest.clone()).unwrap_or_default();
        let single_file = self.config.dir.join(&layout.stem);
        let has_single_file =
            self.disk.size(&single_file).map_err(about(&single_file))?.is_some_and(|size| size > 0);
        let paths: Vec<_> = manifest.files().map(|entry| layout.dir.join(&entry.name)).collect();
        let is_upgrading = paths == [layout.dir.join(&layout.stem)];

        let source = if has_single_file
            && (paths.is_empty() || (is_upgrading && !self.exists(&paths[0])?))
        {
            Source::SingleFile(
                self.load_log(std::slice::from_ref(&single_file), &single_file, true)?.remove(0),
            )
        } else if paths.is_empty() {
            return self.load_dump(true).map(Source::Dump);
        } else {
            if has_single_file {
                log::warn!("Ignoring {single_file:?}: the AOF in {:?} is used instead", layout.dir);
            }
            let ends_in_log = is_upgrading || !manifest.increments.is_empty();
            let endings = self.load_log(&paths, &layout.manifest(), ends_in_log)?;
            Source::Manifest { endings, ends_in_log }
        };
        log::info!(
            "DB loaded from append only file: {:.3} seconds",
            started.elapsed().as_secs_f64()
        );
        Ok(source)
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

    /// `ends_in_log` is false if the last file is a base, which is never appended to.
    fn load_log(
        &mut self,
        paths: &[PathBuf],
        checked_path: &Path,
        ends_in_log: bool,
    ) -> Result<Vec<Ending>, LoadError> {
        let endings = Replay { disk: &**self.disk, target: self.target, checked_path }
            .load(paths, ends_in_log)?;
        match endings.last() {
            Some(Ending { path, tear: Some(tear), .. }) if !self.config.aof_load_truncated => {
                Err(LoadError(format!(
                    "Unexpected end of file reading the append only file {path:?}: {tear}. The file is untouched. \
                     Run `ringkeep check-aof --fix {checked_path:?}`, or set `aof-load-truncated yes`."
                )))
            }
            _ => Ok(endings),
        }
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
        self.remove_aof_temps(layout);
    }

    fn remove_aof_temps(&self, layout: &Layout) {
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
