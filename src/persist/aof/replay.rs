//! Loads the files of an AOF into a data set. Nothing here changes a file.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::reader::{Fault, FaultKind, Reader, Span, base_fault, starts_with_rdb};
use super::{Aof, Layout, Manifest};
use crate::codec::annotation::Line;
use crate::io::{Disk, File, Open};

/// The data set that files are loaded into.
pub trait Target {
    /// Loads the RDB at the start of `file`, and returns the offset just past it. Keys that have
    /// expired are kept if a log follows, whose commands ran while they were alive.
    fn load_rdb(&mut self, file: &Arc<dyn File>, keep_expired: bool) -> Result<u64, String>;
    /// The commands that follow are another file's, which starts in database 0.
    fn begin_log(&mut self);
    /// Runs the commands of `span`. One that is unknown or fails is a fault at its offset.
    fn apply(&mut self, span: &Span<'_>) -> Result<(), Fault>;
    fn set_progress(&mut self, loaded_bytes: u64, total_bytes: u64);
}

/// Why the data cannot be loaded, in words for the operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(pub(super) String);

/// For `map_err`: names the file that an error is about.
pub(super) fn about(path: &Path) -> impl Fn(io::Error) -> LoadError {
    move |error| LoadError(format!("Can't use {path:?}: {error}"))
}

/// How a file of an AOF ends.
pub(super) struct Ending {
    pub path: PathBuf,
    /// The end of the RDB that it starts with, or 0.
    pub commands_start: u64,
    /// The end of what was loaded.
    pub offset: u64,
    pub last_line: Option<Line>,
    /// False if commands without an annotation come last.
    pub is_annotated: bool,
    /// Why something other than filler or zeros was left unloaded after it.
    pub tear: Option<Fault>,
}

pub(super) struct Replay<'a> {
    pub disk: &'a dyn Disk,
    pub target: &'a mut dyn Target,
    /// What the operator gives to `check-aof`.
    pub checked_path: &'a Path,
}

impl Replay<'_> {
    /// Loads `paths` in order. Only the last may be torn, and only if `may_be_torn`.
    pub fn load(&mut self, paths: &[PathBuf], may_be_torn: bool) -> Result<Vec<Ending>, LoadError> {
        let sizes: Vec<_> =
            paths.iter().map(|path| self.size_of(path)).collect::<Result<_, _>>()?;
        let (mut loaded_bytes, total_bytes) = (0, sizes.iter().sum());
        let mut endings = Vec::new();
        for (index, (path, size)) in paths.iter().zip(sizes).enumerate() {
            if size == 0 && index + 1 < paths.len() {
                log::warn!(
                    "{path:?} is empty. Unless Redis or a repair left it so, data is missing"
                );
            }
            let started = Instant::now();
            let loaded = self.load_file(path, loaded_bytes, total_bytes)?;
            if loaded.offset < size && !(may_be_torn && index + 1 == paths.len()) {
                let reason = loaded
                    .tear
                    .map_or("it ends in zero bytes or filler".into(), |tear| tear.reason);
                return Err(self.refuse(
                    path,
                    &Fault { offset: loaded.offset, kind: FaultKind::Damaged, reason },
                ));
            }
            log::info!("DB loaded from {path:?}: {:.3} seconds", started.elapsed().as_secs_f64());
            loaded_bytes += size;
            endings.push(loaded);
        }
        Ok(endings)
    }

    fn size_of(&self, path: &Path) -> Result<u64, LoadError> {
        self.disk.size(path).map_err(about(path))?.ok_or_else(|| {
            LoadError(format!(
                "The append only file {path:?} is listed in {:?} but doesn't exist. \
                 Put it back, or restore the directory from a backup.",
                self.checked_path
            ))
        })
    }

    fn load_file(
        &mut self,
        path: &Path,
        earlier_bytes: u64,
        total_bytes: u64,
    ) -> Result<Ending, LoadError> {
        self.target.set_progress(earlier_bytes, total_bytes);
        let file = self.disk.open(path, Open::Read).map_err(about(path))?;
        let is_named_rdb = path.as_os_str().as_encoded_bytes().ends_with(b".base.rdb");
        let is_rdb = is_named_rdb || starts_with_rdb(&*file).map_err(about(path))?;
        let start = if is_rdb { self.load_rdb(path, &file, true)? } else { 0 };
        let mut reader = Reader::new(Arc::clone(&file), start).map_err(about(path))?;
        self.target.begin_log();
        let tear = loop {
            match reader.next_span() {
                Ok(Some(span)) => {
                    self.target.apply(&span).map_err(|fault| refuse_command(path, &fault))?
                }
                Ok(None) => break None,
                Err(fault) if fault.kind == FaultKind::Torn => break Some(fault),
                Err(fault) => return Err(self.refuse(path, &fault)),
            }
            self.target.set_progress(earlier_bytes + reader.offset(), total_bytes);
        };
        if let Some(reason) =
            base_fault(path, &*file).map_err(about(path))?.filter(|_| tear.is_none())
        {
            let fault =
                Fault { offset: reader.offset(), kind: FaultKind::Damaged, reason: reason.into() };
            return Err(self.refuse(path, &fault));
        }
        if reader.missing_flushes() > 0 {
            log::warn!(
                "{} FLUSHALL or FLUSHDB command(s) were deleted from {path:?}",
                reader.missing_flushes()
            );
        }
        Ok(Ending {
            path: path.to_owned(),
            commands_start: start,
            offset: reader.offset(),
            last_line: reader.last_line(),
            is_annotated: reader.is_annotated(),
            tear,
        })
    }

    pub fn load_rdb(
        &mut self,
        path: &Path,
        file: &Arc<dyn File>,
        keep_expired: bool,
    ) -> Result<u64, LoadError> {
        self.target.load_rdb(file, keep_expired).map_err(|reason| {
            LoadError(format!(
                "Can't load the RDB {path:?}: {reason}. The file is untouched; \
                 `ringkeep check-rdb {path:?}` examines it, and `ringkeep salvage` saves what is left."
            ))
        })
    }

    fn refuse(&self, path: &Path, fault: &Fault) -> LoadError {
        let checked = self.checked_path;
        LoadError(match fault.kind {
            FaultKind::Unreadable => {
                format!("Unrecoverable error reading the append only file {path:?}: {fault}")
            }
            _ => format!(
                "Bad file format reading the append only file {path:?}: {fault}. The file is untouched. \
                 `ringkeep check-aof --fix {checked:?}` cuts the log there and keeps what it cuts; \
                 `ringkeep salvage` also saves what follows the damage; \
                 if the file was edited on purpose, use `ringkeep check-aof --accept-edits {checked:?}`."
            ),
        })
    }
}

fn refuse_command(path: &Path, fault: &Fault) -> LoadError {
    LoadError(format!(
        "Can't replay the append only file {path:?}: {fault}. The file is untouched. To go on without \
         that command, delete it in an editor and run `ringkeep check-aof --accept-edits` on the manifest."
    ))
}

impl Aof {
    /// Loads the AOF as it is on disk, for `DEBUG LOADAOF`. The caller flushes it first, and keeps
    /// writes and rewrites away.
    pub fn replay(&self, target: &mut dyn Target) -> Result<(), LoadError> {
        let layout = Layout::of(&self.settings.get());
        let checked_path = &layout.manifest();
        let manifest = Manifest::read(&*self.disk, checked_path).map_err(about(checked_path))?;
        let paths: Vec<_> = manifest.files().map(|entry| layout.dir.join(&entry.name)).collect();
        Replay { disk: &*self.disk, target, checked_path }.load(&paths, false).map(drop)
    }
}
