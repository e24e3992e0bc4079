//! A replica's place in its primary's stream, kept over a restart.
//!
//! A dump records it in Redis's own fields. The AOF has no such place, so a clean shutdown leaves a
//! note beside it, which the next start removes before anything can change the log.

use std::io::{self, Read, Write};
use std::path::PathBuf;

use super::Replication;
use super::State;
use crate::config::Config;
use crate::io::{FileReader, NewFile, Open};
use crate::persist::snapshot::load::Loaded;
use crate::store::keyspace::ShardSet;

const NOTE_BYTES_MAX: u64 = 256;

pub struct Position {
    pub id: String,
    pub offset: u64,
    pub db: usize,
}

impl Position {
    pub fn fields(self) -> Vec<(&'static str, Vec<u8>)> {
        let Position { id, offset, db } = self;
        let fields = [
            ("repl-stream-db", db.to_string()),
            ("repl-id", id),
            ("repl-offset", offset.to_string()),
        ];
        fields.into_iter().map(|(name, value)| (name, value.into_bytes())).collect()
    }

    fn parse(config: &Config, id: &str, offset: &str, db: &str) -> Option<Self> {
        let position =
            Position { id: id.into(), offset: offset.parse().ok()?, db: db.parse().ok()? };
        (is_stream_place(id, position.offset) && position.db < config.databases).then_some(position)
    }
}

/// Whether these could be a stream's id and an offset in it.
pub fn is_stream_place(id: &str, offset: u64) -> bool {
    id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_alphanumeric()) && offset < 1 << 53
}

impl State {
    /// Where a replica's data stands. It matches the data while all shards are locked.
    pub(super) fn position(&self) -> Option<Position> {
        let upstream = self
            .upstream
            .as_ref()
            .filter(|link| self.history.is_valid && self.fed_batch >= link.complete_after)?;
        let (offset, db) = upstream.feed.position();
        Some(Position { id: self.history.id.clone(), offset: offset.min(self.history.end()), db })
    }
}

fn note_path(config: &Config) -> PathBuf {
    config.dir.join(format!("{}.replica", config.appendfilename))
}

impl Replication {
    /// For a shutdown, once commands have stopped and the log is synced.
    pub fn save_position(&self) {
        // A full sync may still end now, and changes both of these with all shards locked.
        let Some(locked) = self.engine.keyspace.lock(ShardSet::ALL) else { return };
        let (config, log) = (self.engine.settings.get(), self.aof.status());
        let position = self.state.lock().position();
        drop(locked);
        let Some(Position { id, offset, db }) =
            position.filter(|_| config.appendonly && !log.needs_base)
        else {
            return;
        };
        let temp_path = config.dir.join(format!("temp-replica-{}.rdb", std::process::id()));
        let saved = NewFile::create(&self.disk, &temp_path, None).and_then(|mut file| {
            writeln!(file, "{id} {offset} {db} {}", log.current_size)?;
            file.commit(&note_path(&config))
        });
        if let Err(error) = saved {
            log::warn!(
                "Cannot record the self offset, so the next start needs a full sync: {error}"
            );
        }
    }
}

pub fn take_position(replication: &Replication, dump: &Loaded) -> io::Result<Option<Position>> {
    let (config, mut note) = (replication.engine.settings.get(), Vec::new());
    let path = note_path(&config);
    if replication.disk.size(&path)?.is_some() {
        FileReader::new(replication.disk.open(&path, Open::Read)?, 0)
            .take(NOTE_BYTES_MAX)
            .read_to_end(&mut note)?;
        if let Err(error) =
            replication.disk.remove(&path).and_then(|()| replication.disk.sync_dir(&config.dir))
        {
            log::warn!("Can't remove {path:?}, so it is not used: {error}");
            note.clear();
        }
    }
    if config.appendonly {
        let (note, log_bytes) =
            (String::from_utf8_lossy(&note), replication.aof.status().loaded_size.to_string());
        return Ok(match note.split_whitespace().collect::<Vec<_>>()[..] {
            [id, offset, db, noted_bytes] if noted_bytes == log_bytes => {
                Position::parse(&config, id, offset, db)
            }
            _ => None,
        });
    }
    let field =
        |name| dump.aux(name).and_then(|value| str::from_utf8(value).ok()).unwrap_or_default();
    Ok(Position::parse(&config, field("repl-id"), field("repl-offset"), field("repl-stream-db")))
}
