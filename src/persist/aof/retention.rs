//! Superseded bases and logs, kept so that a restore can reach back past rewrites.
//!
//! The files stay where they are. Each generation gets a manifest of its own, named
//! `STEM.BASE_SEQUENCE.UNIX_MS.retained` after the time when it was superseded.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::catalog::{Layout, write_synced};
use super::manifest::Manifest;
use crate::codec::annotation::unix_time_ms;
use crate::io::{Disk, directory_of};

fn base_sequence(manifest: &Manifest) -> u64 {
    manifest.base.as_ref().map_or(0, |base| base.sequence)
}

/// The base's sequence number and the time, if `path` names a retained manifest.
fn parse_name(layout: &Layout, path: &Path) -> Option<(u64, u64)> {
    let numbers = path.file_name()?.to_str()?.strip_prefix(&layout.stem)?.strip_prefix('.')?;
    let (sequence, time_ms) = numbers.strip_suffix(".retained")?.split_once('.')?;
    Some((sequence.parse().ok()?, time_ms.parse().ok()?))
}

/// Records a generation that is about to be superseded. The caller syncs the directory.
pub(super) fn retain(disk: &dyn Disk, layout: &Layout, old: &Manifest) -> io::Result<()> {
    if old.files().next().is_none() {
        return Ok(());
    }
    let temp = layout.temp("retained");
    write_synced(disk, &temp, old.to_text().as_bytes())?;
    let name = format!("{}.{}.{}.retained", layout.stem, base_sequence(old), unix_time_ms());
    disk.rename(&temp, &layout.dir.join(name))
}

/// Oldest first. A rewrite that failed late leaves a record of a generation that then went on, so
/// several may share a base; the last is the whole one. An unreadable record is left out.
pub(super) fn retained(disk: &dyn Disk, layout: &Layout) -> io::Result<Vec<(PathBuf, Manifest)>> {
    let mut records = Vec::new();
    for path in
        disk.list(&layout.dir)?.into_iter().filter(|path| parse_name(layout, path).is_some())
    {
        match Manifest::read(disk, &path) {
            Ok(manifest) => records.push((path, manifest)),
            Err(error) => log::warn!("Skipping the retained generation {path:?}: {error}"),
        }
    }
    records.sort_by_key(|(path, manifest)| {
        (base_sequence(manifest), manifest.increments.len(), path.clone())
    });
    Ok(records)
}

pub(super) fn prune(
    disk: &dyn Disk,
    layout: &Layout,
    current: &Manifest,
    retention: Duration,
) -> io::Result<()> {
    let horizon_ms = unix_time_ms().saturating_sub(retention.as_millis() as u64);
    let (expired, kept): (Vec<_>, Vec<_>) =
        retained(disk, layout)?.into_iter().partition(|(path, _)| {
            parse_name(layout, path).is_some_and(|(_, time_ms)| time_ms <= horizon_ms)
        });
    let is_needed =
        |name: &str| current.loads(name) || kept.iter().any(|(_, manifest)| manifest.loads(name));
    for (path, manifest) in expired {
        for entry in manifest.files().filter(|entry| !is_needed(&entry.name)) {
            disk.remove(&layout.dir.join(&entry.name))?;
        }
        disk.sync_dir(&layout.dir)?;
        disk.remove(&path)?;
    }
    Ok(())
}

/// The retained generations of the AOF whose manifest is at `path`, oldest first, and then the
/// current one. Each loads on its own, and its first increment starts with the time of its base.
pub fn generations(disk: &dyn Disk, path: &Path) -> io::Result<Vec<Manifest>> {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let layout = Layout { dir: directory_of(path).to_owned(), stem };
    let current = Manifest::read(disk, path)?;
    let mut generations = vec![current];
    for (_, older) in retained(disk, &layout)?.into_iter().rev() {
        let mut is_whole = true;
        for entry in older.files() {
            is_whole &= disk.size(&layout.dir.join(&entry.name))?.is_some();
        }
        if is_whole && generations.iter().all(|newer| newer.base != older.base) {
            generations.push(older);
        }
    }
    generations.reverse();
    Ok(generations)
}
