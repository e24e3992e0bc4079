//! What the simulation does to the files, and checks in them, behind the server's back.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;

use super::model::{self, State};
use crate::codec::rdb::{Checksum, Encoder, Format};
use crate::codec::resp::write_command;
use crate::config::Config;
use crate::io::twin::Twin;
use crate::io::{Disk, Open};
use crate::persist::aof::{Layout, Manifest, Reader};
use crate::store::keyspace::Entry;

fn layout() -> Layout {
    Layout::of(&Config { dir: Twin::ROOT.into(), ..Config::default() })
}

pub fn read(twin: &Twin, path: &Path) -> Vec<u8> {
    let file = twin.open(path, Open::Read).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

fn plant(twin: &Twin, name: &str, bytes: &[u8]) {
    crate::persist::aof::probe::write_synced(twin, &Path::new(Twin::ROOT).join(name), bytes)
        .unwrap();
    twin.sync_dir(Path::new(Twin::ROOT)).unwrap();
}

/// Leaves what Redis might have: nothing, a snapshot, or a single-file AOF with a torn tail.
pub fn plant_inheritance(twin: &Twin, random: &mut Rng) -> State {
    let (mut state, mut log) = (State::new(), Vec::new());
    let kind = random.u8(..4);
    for _ in 0..if kind < 2 { 0 } else { 5 } {
        model::random_unit(random, &mut state)
            .iter()
            .for_each(|command| write_command(&mut log, command));
    }
    if kind == 2 {
        log.extend(&b"*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$2\r\nk0\r\n"[..random.usize(..=36)]);
        plant(twin, "appendonly.aof", &log);
    } else if kind == 3 {
        plant(twin, "dump.rdb", &snapshot_of(&state));
    }
    state
}

fn snapshot_of(state: &State) -> Vec<u8> {
    let (mut encoder, mut bytes) = (Encoder::new(Format::Rdb { compress: false }), Vec::new());
    encoder.header(&mut bytes, false);
    for ((db, key), value) in state {
        encoder.select_db(&mut bytes, *db);
        let entry = Entry::text(key, value, None);
        encoder.entry(&mut bytes, key, entry.value(), None);
    }
    let mut checksum = Checksum::default();
    checksum.update(&bytes);
    encoder.footer(&mut bytes, Some(checksum));
    bytes
}

/// The path of the last increment, and its contents without what follows the log.
pub fn last_increment(twin: &Twin) -> Option<(PathBuf, Vec<u8>)> {
    let manifest = Manifest::read(twin, &layout().manifest()).ok()?;
    let path = layout().dir.join(&manifest.increments.last()?.name);
    twin.size(&path).unwrap()?;
    let mut bytes = read(twin, &path);
    let mut reader = Reader::new(Arc::new(bytes.clone()), 0).unwrap();
    while let Ok(Some(_)) = reader.next_span() {}
    if reader.is_at_end() == Ok(true) {
        bytes.truncate(reader.offset() as usize);
    }
    Some((path, bytes))
}

/// Whatever the log held before a recovery is still in it, or in a file beside it.
pub fn check_nothing_was_discarded(
    twin: &Twin,
    before: Option<(PathBuf, Vec<u8>)>,
) -> Result<(), String> {
    let Some((path, before)) = before else { return Ok(()) };
    let after = read(twin, &path);
    let holds_the_rest = |aside: &PathBuf| {
        let name = aside.to_string_lossy();
        let offset =
            name.split_once(".cut-").and_then(|(_, rest)| rest.split('.').next()?.parse().ok());
        let parts = offset.and_then(|offset| before.split_at_checked(offset));
        parts.is_some_and(|(kept, cut)| {
            after.starts_with(kept) && read(twin, aside).starts_with(cut)
        })
    };
    if after.starts_with(&before) || twin.list(&layout().dir).unwrap().iter().any(holds_the_rest) {
        return Ok(());
    }
    Err(format!("the tail of {path:?} was cut without being saved"))
}

pub fn delete_one(twin: &Twin, random: &mut Rng) {
    let manifest = Manifest::read(twin, &layout().manifest()).unwrap();
    let mut paths: Vec<_> = manifest.files().map(|entry| layout().dir.join(&entry.name)).collect();
    paths.push(layout().manifest());
    twin.remove(&random.choice(paths).unwrap()).unwrap();
}

pub fn are_all_there(twin: &Twin) -> bool {
    let exists = |name: &str| twin.size(&layout().dir.join(name)).unwrap().is_some();
    Manifest::read(twin, &layout().manifest())
        .is_ok_and(|manifest| manifest.files().all(|entry| exists(&entry.name)))
}

/// Damages one of the AOF's files, other than one inherited from Redis without checksums.
pub fn change_a_byte(twin: &Twin, random: &mut Rng) -> Option<PathBuf> {
    let manifest = Manifest::read(twin, &layout().manifest()).unwrap();
    let ours: Vec<_> = manifest.files().filter(|entry| entry.name != layout().stem).collect();
    let path = layout().dir.join(&random.choice(ours)?.name);
    let bytes = read(twin, &path);
    let offset = random.choice(0..bytes.len())?;
    let changed = [bytes[offset] ^ random.u8(1..)];
    twin.open(&path, Open::Write).unwrap().write_all_at(&changed, offset as u64).unwrap();
    Some(path)
}
