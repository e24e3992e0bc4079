//! What start-up has to write before the log can be appended to.
//!
//! A full or failing disk only puts it off: the server starts without it, and the log thread tries
//! again. Every step may be repeated, and a crash at any of them leaves files from which the same
//! data loads.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::catalog::{BaseFormat, Catalog, Layout, Successor};
use super::doubt::Doubt;
use super::increment::{self, OpenFile};
use super::repair::{copy_range, cut_tail};
use super::replay::Ending;
use super::tail::block_start;
use crate::codec::annotation::{ANNOTATION_BYTES, Annotation, FileKey};
use crate::codec::rdb;
use crate::config::Config;
use crate::io::{DeviceView, Disk, File, NewFile, Open};

/// An RDB that was loaded, and its length.
pub type Snapshot = (Arc<dyn File>, u64);

/// Where the data came from.
pub enum Source {
    /// The files of the manifest, of which the last may be torn if `ends_in_log`.
    Manifest {
        endings: Vec<Ending>,
        ends_in_log: bool,
    },
    /// The one file of Redis 6.
    SingleFile(Ending),
    Dump(Option<Snapshot>),
}

pub struct Mending {
    disk: Arc<dyn Disk>,
    config: Arc<Config>,
    /// `None` while there is no directory.
    pub catalog: Option<Catalog>,
    doubts: Vec<Doubt>,
    is_stored: bool,
    /// The last file, until it has been cut where loading stopped.
    uncut: Option<Ending>,
    /// The annotation that has to start our part of the last file, and its offset.
    seal: Option<([u8; ANNOTATION_BYTES], u64)>,
    single_file: Option<PathBuf>,
    snapshot: Option<Snapshot>,
    /// That of the increment that will be appended to.
    key: FileKey,
}

/// A log that is ready for appending.
pub struct Mended {
    pub file: OpenFile,
    pub catalog: Catalog,
    pub base_bytes: u64,
    pub closed_bytes: u64,
}

impl Mending {
    pub fn new(
        disk: &Arc<dyn Disk>,
        config: &Arc<Config>,
        catalog: Option<Catalog>,
        source: Source,
    ) -> Self {
        let (mut endings, ends_in_log, single_file, snapshot) = match source {
            Source::Manifest { endings, ends_in_log } => (endings, ends_in_log, None, None),
            Source::SingleFile(ending) => {
                let path = ending.path.clone();
                (vec![ending], true, Some(path), None)
            }
            Source::Dump(snapshot) => (Vec::new(), false, None, snapshot),
        };
        let doubts = Doubt::all_of(&endings);
        let uncut = endings.pop().filter(|_| ends_in_log);
        let has_increment = catalog.as_ref().is_some_and(|it| !it.manifest.increments.is_empty());
        let increment = uncut.as_ref().filter(|_| has_increment);
        let own_key = increment.and_then(|ending| ending.last_line?.key);
        let key = own_key.unwrap_or_else(FileKey::random);
        let seal = increment
            .filter(|ending| own_key.is_none() || !ending.is_annotated)
            .map(|&Ending { offset, .. }| (Annotation::seal(offset).encode(key, offset), offset));
        let (disk, config) = (Arc::clone(disk), Arc::clone(config));
        Mending {
            disk,
            config,
            catalog,
            doubts,
            is_stored: false,
            uncut,
            seal,
            single_file,
            snapshot,
            key,
        }
    }

    /// Whether a power cut would leave all that was loaded.
    pub fn is_stored(&self) -> bool {
        self.is_stored
    }

    pub fn attempt(&mut self) -> io::Result<Mended> {
        self.store()?;
        let mut catalog = match self.catalog.take() {
            Some(catalog) => catalog,
            None => Catalog::open(&self.disk, Layout::of(&self.config))?,
        };
        match self.prepare(&mut catalog).and_then(|()| self.open(&catalog)) {
            Ok((file, sizes)) => {
                catalog.own_files();
                let base_bytes = catalog.manifest.base.as_ref().map_or(0, |_| sizes[0]);
                Ok(Mended { file, catalog, base_bytes, closed_bytes: sizes.iter().sum() })
            }
            Err(error) => {
                self.catalog = Some(catalog);
                Err(error)
            }
        }
    }

    /// This needs no free space.
    fn store(&mut self) -> io::Result<()> {
        if !self.is_stored {
            while let Some(doubt) = self.doubts.last_mut() {
                doubt.dispel(&*self.disk)?;
                self.doubts.pop();
            }
            self.catalog.as_ref().map_or(Ok(()), Catalog::sync_names)?;
            self.is_stored = true;
        }
        Ok(())
    }

    fn prepare(&mut self, catalog: &mut Catalog) -> io::Result<()> {
        // First, since it may make the room that the rest needs. Retained files survive a start
        // without the setting; the next rewrite applies it.
        let retention = Duration::from_secs(self.config.aof_retention_seconds);
        if let Err(error) = catalog.collect_garbage(Some(retention).filter(|time| !time.is_zero()))
            && !crate::io::may_pass(&error)
        {
            log::warn!("Can't remove superseded AOF files: {error}");
        }
        if let Some(ending) = &self.uncut {
            self.cut(ending)?;
            self.uncut = None;
        }
        if let Some(path) = &self.single_file {
            catalog.upgrade(path)?;
            log::info!(
                "Moved {path:?} into {:?}, as the base of a multi-part AOF",
                catalog.layout.dir
            );
            self.single_file = None;
        } else if catalog.is_empty() {
            self.create(catalog)?;
        }
        if catalog.manifest.increments.is_empty() {
            increment::create(&*self.disk, &catalog.layout.temp_increment(), self.key)?;
            catalog.add_increment()?;
        }
        catalog.confirm()
    }

    fn cut(&self, Ending { path, offset, tear, .. }: &Ending) -> io::Result<()> {
        let size = self.disk.size(path)?.unwrap_or(0);
        match (cut_tail(&self.disk, path, *offset, None)?, tear) {
            (Some(aside), Some(tear)) => log::warn!(
                "!!! Warning: short read while loading the AOF file {path:?}: {tear}. Truncated it there, \
                 because aof-load-truncated is enabled. The bytes that were cut are in {aside:?}."
            ),
            _ if size > *offset => log::info!(
                "Trimmed {} bytes of filler or zeros from {path:?}, at offset {offset}",
                size - offset
            ),
            _ => {}
        }
        // A power cut may have kept writes and lost the size that covered them. Unless a truncation
        // wipes them from the last block, the next cut could bring them back.
        let file = self.disk.open(path, Open::Write)?;
        file.truncate(*offset)?;
        file.sync()
    }

    /// Starts an AOF whose base is a copy of the snapshot, or is empty. A link would let someone
    /// who overwrites `dump.rdb` change the base.
    fn create(&self, catalog: &mut Catalog) -> io::Result<()> {
        let is_rdb = self.snapshot.is_some() || self.config.aof_use_rdb_preamble;
        let mut base = NewFile::create(&self.disk, &catalog.layout.temp_base(), None)?;
        match &self.snapshot {
            Some((file, length)) => copy_range(file, 0, *length, &mut base)?,
            None if is_rdb => base.write_all(&empty_rdb())?,
            None => base.write_all(&Annotation::default().encode(FileKey::random(), 0))?,
        }
        base.finish()?;
        increment::create(&*self.disk, &catalog.layout.temp_increment(), self.key)?;
        let format = if is_rdb { BaseFormat::Rdb } else { BaseFormat::Commands };
        catalog.install_base(format, Successor::TempIncrement, false)?;
        let origin =
            if self.snapshot.is_some() { "the snapshot as its base" } else { "an empty base" };
        log::info!("Created the AOF {:?} with {origin}", catalog.layout.manifest());
        Ok(())
    }

    /// Returns the last increment, and the sizes of the files before it.
    fn open(&self, catalog: &Catalog) -> io::Result<(OpenFile, Vec<u64>)> {
        let paths: Vec<_> = catalog.manifest.files().map(|entry| catalog.path(entry)).collect();
        let (last, closed) = paths.split_last().expect("there is an increment");
        if let Some((line, offset)) = &self.seal {
            let mut view = DeviceView::open(&*self.disk, last, Open::Write)?;
            let mut bytes = vec![0; (offset - block_start(*offset)) as usize];
            view.file().read_exact_at(&mut bytes, block_start(*offset))?;
            bytes.extend(line);
            view.file().write_all_at(line, *offset)?;
            view.file().sync()?;
            view.store(&[(block_start(*offset), &bytes)])?;
        }
        let sizes = closed.iter().map(|path| Ok(self.disk.size(path)?.unwrap_or(0)));
        Ok((OpenFile::open(&*self.disk, last, self.key)?, sizes.collect::<io::Result<_>>()?))
    }
}

fn empty_rdb() -> Vec<u8> {
    let encoder = rdb::Encoder::new(rdb::Format::Rdb { compress: false });
    let (mut bytes, mut checksum) = (Vec::new(), rdb::Checksum::default());
    encoder.header(&mut bytes, false);
    checksum.update(&bytes);
    encoder.footer(&mut bytes, Some(checksum));
    bytes
}
