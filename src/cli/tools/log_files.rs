//! Finds the files of an append-only log from what the user named, and opens them.

use std::io::{self, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::ToolError;
use crate::codec::rdb::{self, Record};
use crate::io::{Backend, Disk, File, FileReader, Open, SystemDisk, directory_of};
use crate::persist::aof::{self, Manifest};

/// A file is trimmed before the next one begins, so such zeros stand where data was.
pub const EARLY_ZEROS: &str = "it ends in zero bytes, but is not the last file";
const READ_BYTES: usize = 256 << 10;

pub struct LogFiles {
    pub disk: Arc<dyn Disk>,
    /// `None` for a file on its own.
    pub manifest: Option<PathBuf>,
    /// In the order of loading.
    pub paths: Vec<PathBuf>,
    has_base: bool,
}

impl LogFiles {
    /// `path` is a manifest, a directory with one manifest, or one file.
    pub fn find(path: &Path) -> Result<Self, ToolError> {
        let disk = SystemDisk::shared(Backend::Threads);
        if path.is_dir() {
            return match &manifests_in(&*disk, path)?[..] {
                [manifest] => Self::listed_by(disk, manifest),
                found => Err(ToolError::Usage(format!(
                    "{} has {} manifests: name the file",
                    path.display(),
                    found.len()
                ))),
            };
        }
        if is_manifest(path) {
            return Self::listed_by(disk, path);
        }
        disk.open(path, Open::Read).map_err(ToolError::cannot("open", path))?;
        Ok(LogFiles { disk, manifest: None, paths: vec![path.to_owned()], has_base: false })
    }

    /// The whole log that a lone file is part of, if it is: changing one file concerns the rest.
    pub fn widened(self) -> Result<Self, ToolError> {
        let (None, [path]) = (&self.manifest, &self.paths[..]) else { return Ok(self) };
        for manifest in manifests_in(&*self.disk, directory_of(path))? {
            let whole = Self::listed_by(Arc::clone(&self.disk), &manifest)?;
            if whole.paths.iter().any(|listed| listed.file_name() == path.file_name()) {
                return Ok(whole);
            }
        }
        Ok(self)
    }

    /// This log and the retained ones before it, newest first.
    pub fn generations(self) -> Result<Vec<Self>, ToolError> {
        let Some(path) = &self.manifest else { return Ok(vec![self]) };
        let manifests = aof::generations(&*self.disk, path).map_err(manifest_error(path))?;
        let files_of = |manifest| Self::of(Arc::clone(&self.disk), path, manifest);
        Ok(manifests.iter().rev().map(files_of).collect())
    }

    fn listed_by(disk: Arc<dyn Disk>, path: &Path) -> Result<Self, ToolError> {
        let manifest = Manifest::read(&*disk, path).map_err(manifest_error(path))?;
        Ok(Self::of(disk, path, &manifest))
    }

    fn of(disk: Arc<dyn Disk>, path: &Path, manifest: &Manifest) -> Self {
        let paths = manifest.files().map(|entry| path.with_file_name(&entry.name)).collect();
        LogFiles { disk, manifest: Some(path.to_owned()), paths, has_base: manifest.base.is_some() }
    }

    pub fn total_bytes(&self) -> u64 {
        self.paths.iter().filter_map(|path| self.disk.size(path).ok()?).sum()
    }

    /// When the base was taken, if the files say. No earlier state can be had from this log.
    pub fn base_time_ms(&self) -> Option<u64> {
        let open = |index: usize| self.disk.open(self.paths.get(index)?, Open::Read).ok();
        let exact = open(usize::from(self.has_base)).and_then(opening_time_ms);
        exact.or_else(|| creation_time_ms(open(0)?))
    }
}

pub fn buffered(file: &Arc<dyn File>) -> BufReader<FileReader> {
    BufReader::with_capacity(READ_BYTES, FileReader::new(Arc::clone(file), 0))
}

/// Our increments open with an empty batch that has the time.
pub fn opening_time_ms(increment: Arc<dyn File>) -> Option<u64> {
    let mut reader = aof::Reader::new(increment, 0).ok()?;
    reader.next_span().ok()?.filter(|span| span.bytes.is_empty())?.time_ms
}

pub fn creation_time_ms(base: Arc<dyn File>) -> Option<u64> {
    let mut reader = rdb::Reader::new(buffered(&base), false).ok()?;
    loop {
        let Record::Aux { name, value } = reader.next_record().ok()?? else { return None };
        if name == b"ctime" {
            return str::from_utf8(value).ok()?.parse::<u64>().ok()?.checked_mul(1000);
        }
    }
}

/// A rewrite's base has its keys in no order, so a part of it is not a state that ever existed.
pub fn is_snapshot(path: &Path) -> bool {
    path.file_stem().and_then(|stem| Path::new(stem).extension()).is_some_and(|kind| kind == "base")
}

pub fn is_manifest(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "manifest")
}

/// Leaves out the draft that a change of the manifest begins with.
pub fn manifests_in(disk: &dyn Disk, dir: &Path) -> Result<Vec<PathBuf>, ToolError> {
    let is_draft = |path: &Path| {
        path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"temp-"))
    };
    let paths = disk.list(dir).map_err(ToolError::cannot("list", dir))?;
    Ok(paths.into_iter().filter(|path| is_manifest(path) && !is_draft(path)).collect())
}

fn manifest_error(path: &Path) -> impl FnOnce(io::Error) -> ToolError {
    move |error| match error.kind() {
        io::ErrorKind::InvalidData => ToolError::Damaged(error.to_string()),
        _ => ToolError::cannot("read", path)(error),
    }
}
