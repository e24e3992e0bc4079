//! `ringkeep check-rdb`: the verdict on an RDB file and a summary of its keys.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::sync::Arc;

use serde_json::json;

use super::findings::Findings;
use super::rdb_cost::RdbCost;
use super::remains::SeenNames;
use super::{Console, Report, ToolError};
use crate::codec::rdb::{self, Problem, Reader, Record, printable_key};
use crate::types::Kind;

const READ_BYTES: usize = 256 * 1024;

#[derive(clap::Args)]
pub struct Options {
    /// The RDB file, or an append-only file that starts with one
    file: PathBuf,
    /// How many of the biggest keys to list
    #[arg(long, value_name = "COUNT", default_value_t = 10)]
    top: usize,
}

pub fn run(options: &Options, console: &Console) -> Result<Report, ToolError> {
    let path = &options.file;
    let file = File::open(path).map_err(ToolError::cannot("open", path))?;
    let file_bytes = file.metadata().map_err(ToolError::cannot("inspect", path))?.len();
    let progress = console.progress("checking", file_bytes);
    let mut summary = Summary::default();
    let source = BufReader::with_capacity(READ_BYTES, progress.wrap_read(&file));
    let outcome = summary.read(source, options.top);
    if let Err(Problem::Io(error)) = outcome.as_ref().map_err(rdb::Error::problem) {
        return Err(ToolError::Failed(format!(
            "cannot read {}: {error}; `ringkeep salvage` reads around bad sectors",
            path.display()
        )));
    }
    let outcome = outcome.map(|rdb_bytes| file_bytes.saturating_sub(rdb_bytes));
    let commands_may_follow = path.extension().is_none_or(|extension| extension != "rdb");
    let cost = outcome.is_err().then(|| RdbCost::of(&(Arc::new(file) as _), commands_may_follow));
    let cost = cost.transpose().map_err(ToolError::cannot("read", path))?;
    let (mut text, mut json) = (summary.text(&outcome), summary.json(&outcome));
    json["cut"] = cost.as_ref().map(RdbCost::json).into();
    text.extend(cost.map(|cost| format!("\n{cost}.")));
    Ok(Report { sound: outcome.is_ok(), text: format!("{}: {text}", path.display()), json })
}

/// The number of bytes that follow the RDB, or why it did not end.
type Outcome = rdb::Result<u64>;

#[derive(Default)]
struct Summary {
    magic: Option<String>,
    compression: Option<&'static str>,
    warnings: Findings,
    aux: BTreeMap<String, String>,
    functions: u64,
    expiring: u64,
    keys_by_db: BTreeMap<u64, u64>,
    by_kind: BTreeMap<Kind, Totals>,
    biggest: BinaryHeap<Reverse<BigKey>>,
    names: SeenNames,
}

#[derive(Default)]
struct Totals {
    keys: u64,
    file_bytes: u64,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct BigKey {
    file_bytes: u64,
    db: u64,
    name: String,
    kind: Kind,
    len: usize,
}

impl Summary {
    /// Returns the length of the RDB.
    fn read(&mut self, source: impl BufRead, top: usize) -> rdb::Result<u64> {
        let mut reader = Reader::new(source, true)?;
        self.magic = Some(reader.magic());
        self.compression = reader.compression().map(rdb::Compression::name);
        let mut name = Vec::new();
        while let Some(record) = reader.next_record()? {
            match record {
                Record::Aux { name, value } => {
                    self.aux.insert(printable_key(name), printable_key(value));
                }
                Record::Function(_) => self.functions += 1,
                Record::ResizeDb { .. } => {}
                Record::Entry(entry) if entry.value.is_empty_collection() => {}
                Record::Entry(entry) => {
                    if !self.names.insert(entry.db, entry.key) {
                        return Err(rdb::Error::repeated_key(entry.offset, entry.key));
                    }
                    self.warnings.extend(entry.warning());
                    self.expiring += u64::from(entry.expiry_ms.is_some());
                    entry.key.clone_into(&mut name);
                    let (offset, db, value) = (entry.offset, entry.db, entry.value.as_ref());
                    let (kind, len) = (value.kind(), value.len());
                    let file_bytes = reader.offset() - offset;
                    self.count(
                        BigKey { file_bytes, db, name: String::new(), kind, len },
                        &name,
                        top,
                    );
                }
            }
        }
        Ok(reader.source_bytes())
    }

    fn count(&mut self, key: BigKey, name: &[u8], top: usize) {
        *self.keys_by_db.entry(key.db).or_default() += 1;
        let totals = self.by_kind.entry(key.kind).or_default();
        totals.keys += 1;
        totals.file_bytes += key.file_bytes;
        let beats = |smallest: &Reverse<BigKey>| key.file_bytes > smallest.0.file_bytes;
        if self.biggest.len() < top || self.biggest.peek().is_some_and(beats) {
            self.biggest.push(Reverse(BigKey { name: printable_key(name), ..key }));
            if self.biggest.len() > top {
                self.biggest.pop();
            }
        }
    }

    fn keys(&self) -> u64 {
        self.keys_by_db.values().sum()
    }

    fn biggest_first(&self) -> impl Iterator<Item = &BigKey> {
        let mut keys: Vec<_> = self.biggest.iter().collect();
        keys.sort();
        keys.into_iter().map(|key| &key.0)
    }

    fn text(&self, outcome: &Outcome) -> String {
        let mut lines = vec![match outcome {
            Ok(0) => "sound".to_owned(),
            Ok(trailing) => format!("sound; {trailing} bytes after the RDB were not checked"),
            Err(error) => format!("cannot be loaded: {error}\nRead before that:"),
        }];
        lines.extend(self.warnings.lines("warning: "));
        lines.extend(self.magic.iter().map(|magic| format!("format: {magic}")));
        lines.extend(self.compression.map(|name| {
            format!("compressed as one {name} stream; offsets and sizes count expanded bytes")
        }));
        lines.extend(self.aux.iter().map(|(name, value)| format!("{name}: {value}")));
        lines.push(format!("function libraries: {}", self.functions));
        lines.push(format!("keys: {} ({} with a TTL)", self.keys(), self.expiring));
        lines.extend(
            self.keys_by_db.iter().map(|(db, keys)| format!("  db {db:<4}{keys:>12} keys")),
        );
        for (kind, Totals { keys, file_bytes }) in &self.by_kind {
            lines.push(format!("  {:<7}{keys:>12} keys {file_bytes:>14} bytes", kind.name()));
        }
        if !self.biggest.is_empty() {
            lines.push("biggest keys, by bytes in the file:".to_owned());
        }
        for BigKey { file_bytes, db, name, kind, len } in self.biggest_first() {
            let kind = kind.name();
            lines.push(format!("  {file_bytes:>12}  db {db} \"{name}\": {kind} of length {len}"));
        }
        lines.join("\n")
    }

    fn json(&self, outcome: &Outcome) -> serde_json::Value {
        let types = self.by_kind.iter().map(|(kind, totals)| {
            (kind.name(), json!({ "keys": totals.keys, "file_bytes": totals.file_bytes }))
        });
        let biggest = self.biggest_first().map(|key| {
            json!({
                "db": key.db, "key": key.name, "type": key.kind.name(),
                "length": key.len, "file_bytes": key.file_bytes,
            })
        });
        let error = outcome.as_ref().err();
        json!({
            "sound": outcome.is_ok(),
            "problem": error.map(rdb::Error::to_string),
            "first_bad_offset": error.map(rdb::Error::offset),
            "trailing_bytes": outcome.as_ref().ok(),
            "format": self.magic,
            "compression": self.compression,
            "warnings": self.warnings.json(),
            "aux": self.aux,
            "function_libraries": self.functions,
            "keys": self.keys(),
            "expiring_keys": self.expiring,
            "databases": self.keys_by_db,
            "types": types.collect::<serde_json::Value>(),
            "biggest": biggest.collect::<serde_json::Value>(),
        })
    }
}
