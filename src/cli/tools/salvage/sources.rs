//! Decides which files to read, even when the manifest cannot say.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::cli::tools::ToolError;
use crate::cli::tools::log_files::{creation_time_ms, is_manifest, manifests_in, opening_time_ms};
use crate::cli::tools::remains::Forgiving;
use crate::io::{Backend, Disk, Open, SystemDisk, directory_of};
use crate::persist::aof::Manifest;

pub struct Source {
    pub path: PathBuf,
    pub file: io::Result<Arc<Forgiving>>,
}

pub struct Sources {
    pub disk: Arc<dyn Disk>,
    /// In the order of loading.
    pub files: Vec<Source>,
    /// Why these may not be all the files, each with the path that it is about.
    pub doubts: Vec<(PathBuf, String)>,
}

/// A file that is named `STEM.SEQUENCE.base.rdb`, `.base.aof` or `.incr.aof`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Part {
    is_increment: bool,
    sequence: u64,
    stem: String,
    path: PathBuf,
}

impl Part {
    fn of(path: &Path) -> Option<Part> {
        let name = path.file_name()?.to_str().filter(|name| !name.starts_with("temp-"))?;
        let kinds = [(".base.rdb", false), (".base.aof", false), (".incr.aof", true)];
        let (rest, is_increment) =
            kinds.into_iter().find_map(|(end, kind)| Some((name.strip_suffix(end)?, kind)))?;
        let (stem, sequence) = rest.rsplit_once('.')?;
        let sequence = sequence.parse().ok()?;
        Some(Part { is_increment, sequence, stem: stem.into(), path: path.into() })
    }
}

impl Sources {
    pub fn find(path: &Path) -> Result<Self, ToolError> {
        let disk = SystemDisk::shared(Backend::Threads);
        let mut sources = Sources { disk, files: Vec::new(), doubts: Vec::new() };
        if path.is_dir() {
            let manifest = sources.manifest_of(path)?;
            sources.add_log(&manifest)?;
        } else if is_manifest(path) {
            sources.add_log(path)?;
        } else {
            sources.add(path.into());
            if Part::of(path).is_some_and(|part| part.is_increment) {
                sources.doubt(path, "it is one increment, read without its base and the others");
            }
        }
        if sources.files.iter().all(|source| source.file.is_err()) {
            return Err(match sources.files.pop() {
                Some(Source { path, file: Err(error) }) => ToolError::cannot("open", &path)(error),
                _ => ToolError::Failed(format!("found no file of the log {}", path.display())),
            });
        }
        Ok(sources)
    }

    /// The path that the manifest has, or had.
    fn manifest_of(&self, dir: &Path) -> Result<PathBuf, ToolError> {
        let mut manifests = BTreeSet::from_iter(manifests_in(&*self.disk, dir)?);
        if manifests.is_empty() {
            let paths = self.disk.list(dir).map_err(ToolError::cannot("list", dir))?;
            let parts = paths.iter().filter_map(|path| Part::of(path));
            manifests.extend(parts.map(|part| dir.join(format!("{}.manifest", part.stem))));
        }
        let count = manifests.len();
        manifests.pop_first().filter(|_| count == 1).ok_or_else(|| {
            ToolError::Usage(format!("{} has {count} logs: name the file", dir.display()))
        })
    }

    fn add_log(&mut self, path: &Path) -> Result<(), ToolError> {
        let (dir, stem) = (directory_of(path), path.file_stem().unwrap_or_default());
        let neighbours = self.disk.list(dir).map_err(ToolError::cannot("list", dir))?;
        let mut parts: Vec<_> = neighbours.iter().filter_map(|path| Part::of(path)).collect();
        parts.retain(|part| *stem == *part.stem);
        parts.sort();
        match Manifest::read(&*self.disk, path) {
            Ok(manifest) => self.add_listed(path, &manifest, &parts),
            Err(error) => {
                self.doubt(path, &format!("{error}; the files were chosen by their names"));
                self.add_by_name(path, &parts, &neighbours);
            }
        }
        Ok(())
    }

    /// A manifest has no checksum: one that parses may still have a wrong name, or lack a line.
    fn add_listed(&mut self, path: &Path, manifest: &Manifest, parts: &[Part]) {
        if manifest.base.is_none()
            && let Some(base) = parts.iter().rfind(|part| !part.is_increment)
        {
            self.add_unlisted(base);
        }
        for entry in manifest.files() {
            let listed = path.with_file_name(&entry.name);
            let place = (manifest.base.as_ref() != Some(entry), entry.sequence);
            match parts.binary_search_by_key(&place, |part| (part.is_increment, part.sequence)) {
                Ok(index) if !listed.exists() => self.add_unlisted(&parts[index]),
                _ => self.add(listed),
            }
        }
        let last = manifest.increments.last().map_or(0, |entry| entry.sequence);
        let known: BTreeSet<_> = self.files.iter().map(|source| source.path.clone()).collect();
        for part in parts.iter().filter(|part| part.is_increment && part.sequence > last) {
            let is_history = manifest.history.iter().any(|old| part.path.ends_with(&old.name));
            if !is_history && !known.contains(&part.path) && !self.is_superseded(part, parts) {
                self.add_unlisted(part);
            }
        }
    }

    /// The newest base, and the increments that it does not already contain.
    fn add_by_name(&mut self, manifest: &Path, parts: &[Part], neighbours: &[PathBuf]) {
        let base = parts.iter().rfind(|part| !part.is_increment);
        match base {
            Some(base) => self.add(base.path.clone()),
            None => self.doubt(manifest, "no base was found"),
        }
        let is_retained = |path: &&PathBuf| path.extension().is_some_and(|end| end == "retained");
        let retained = neighbours.iter().filter(is_retained);
        let older = retained.filter_map(|path| Manifest::read(&*self.disk, path).ok());
        let superseded = older
            .filter(|old| old.base.as_ref().map(|b| b.sequence) < base.map(|base| base.sequence))
            .filter_map(|old| Some(old.increments.last()?.sequence))
            .max();
        let mut previous = superseded;
        for part in parts.iter().filter(|part| part.is_increment) {
            if Some(part.sequence) <= superseded || self.is_superseded(part, parts) {
                continue;
            }
            if previous.replace(part.sequence).is_some_and(|last| last + 1 < part.sequence) {
                self.doubt(&part.path, "the increment before it was not found");
            }
            self.add(part.path.clone());
        }
        if previous == superseded {
            self.doubt(manifest, "no increment was found");
        }
    }

    /// A base is taken as its first increment opens, so it contains those before that one.
    fn is_superseded(&self, increment: &Part, parts: &[Part]) -> bool {
        let open = |part: &Part| self.disk.open(&part.path, Open::Read).ok();
        let base = parts.iter().rfind(|part| !part.is_increment);
        let Some(base_ms) = base.and_then(open).and_then(creation_time_ms) else { return false };
        let opened_ms = |part| open(part).and_then(opening_time_ms);
        let next = parts.get(parts.partition_point(|part| part <= increment));
        // The base has only whole seconds.
        next.is_some() && opened_ms(increment).is_some_and(|ms| ms + 1000 < base_ms)
    }

    fn add_unlisted(&mut self, part: &Part) {
        self.doubt(&part.path, "the manifest does not list it, but its name fits, so it was read");
        self.add(part.path.clone());
    }

    fn add(&mut self, path: PathBuf) {
        let file = self.disk.open(&path, Open::Read).and_then(Forgiving::new);
        self.files.push(Source { path, file });
    }

    fn doubt(&mut self, path: &Path, why: &str) {
        self.doubts.push((path.into(), why.into()));
    }
}
