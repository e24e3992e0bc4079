//! `ringkeep convert`: copies an RDB, one value at a time, into the form that another server loads.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use serde_json::json;

use super::findings::Findings;
use super::new_file::{self, refuse_existing};
use super::remains::SeenNames;
use super::{Console, Report, ToolError};
use crate::base::clock;
use crate::codec::rdb::{
    self, Checksum, Decoded, Dialect, Encoder, Entry, Format, Problem, Reader, Record,
    printable_key,
};
use crate::io::{Backend, NewFile, SystemDisk};
use crate::persist::snapshot::load::READ_BYTES;
use crate::types::{Draft, Hash, ValueRef};

const WRITE_BYTES: usize = 64 * 1024;
const DEFAULT_DATABASES: u64 = 16;

#[derive(clap::Args)]
pub struct Options {
    /// An RDB of Ringkeep, Redis or Valkey. It is only read
    #[arg(value_name = "FILE")]
    source: PathBuf,
    /// The server that is to load the result
    #[arg(long = "for", value_name = "SERVER")]
    target: Target,
    /// The RDB to write. It must not exist
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// Write the result even if it lacks what the server cannot hold
    #[arg(long)]
    accept_losses: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Target {
    #[value(name = "redis-7.0")]
    Redis70,
    #[value(name = "redis-8")]
    Redis8,
    #[value(name = "valkey-9")]
    Valkey9,
}

impl Target {
    fn dialect(self) -> Dialect {
        match self {
            Target::Redis70 => Dialect::Common,
            Target::Redis8 => Dialect::Redis8,
            Target::Valkey9 => Dialect::Valkey9,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Target::Redis70 => "Redis 7.0",
            Target::Redis8 => "Redis 8",
            Target::Valkey9 => "Valkey 9",
        }
    }
}

pub fn run(options: &Options, console: &Console) -> Result<Report, ToolError> {
    let Options { source, output, .. } = options;
    refuse_existing(output)?;
    let input = File::open(source).map_err(ToolError::cannot("open", source))?;
    let size = input.metadata().map_err(ToolError::cannot("inspect", source))?.len();
    let progress = console.progress("converting", size);
    let mut input = BufReader::with_capacity(READ_BYTES, progress.wrap_read(input));

    let disk = SystemDisk::shared(Backend::Threads);
    let mut file = NewFile::create(&disk, &new_file::temp_path(output), None)
        .and_then(|file| file.share_access_with(source).map(|()| file))
        .map_err(ToolError::cannot("write", output))?;
    let mut conversion = Conversion::new(options.target);
    conversion.copy(&mut input, &mut file).map_err(|stop| stop.into_error(source, output))?;
    if !input.fill_buf().map_err(ToolError::cannot("read", source))?.is_empty() {
        return Err(ToolError::Usage(format!(
            "{} goes on after its RDB: if it is a log, make an RDB of it with `ringkeep salvage`",
            source.display()
        )));
    }
    let is_wanted = conversion.losses.is_empty() || options.accept_losses;
    let bytes = is_wanted.then(|| new_file::publish(&*disk, file, output)).transpose();
    Ok(conversion.report(output, bytes.map_err(ToolError::cannot("write", output))?))
}

#[derive(Debug, thiserror::Error)]
enum Stop {
    #[error(transparent)]
    Reading(#[from] rdb::Error),
    #[error(transparent)]
    Writing(#[from] io::Error),
}

impl Stop {
    fn into_error(self, source: &Path, output: &Path) -> ToolError {
        match self {
            Stop::Writing(error) => ToolError::cannot("write", output)(error),
            Stop::Reading(error) => {
                let message = format!("{} cannot be loaded: {error}", source.display());
                match error.problem() {
                    Problem::Io(_) => ToolError::Failed(message),
                    _ => ToolError::Damaged(message),
                }
            }
        }
    }
}

struct Conversion {
    target: Target,
    encoder: Encoder,
    pending: Vec<u8>,
    names: SeenNames,
    selected_db: Option<u64>,
    highest_db: u64,
    keys: u64,
    /// Consumers whose last active time differs from their last seen time, and is not kept.
    active_times_dropped: u64,
    losses: Findings,
    warnings: Findings,
}

impl Conversion {
    fn new(target: Target) -> Self {
        Conversion {
            target,
            encoder: Encoder::new(Format::RdbIn { dialect: target.dialect(), compress: true }),
            pending: Vec::new(),
            names: SeenNames::default(),
            selected_db: None,
            highest_db: 0,
            keys: 0,
            active_times_dropped: 0,
            losses: Findings::default(),
            warnings: Findings::default(),
        }
    }

    fn copy(&mut self, input: impl BufRead, file: &mut NewFile) -> Result<(), Stop> {
        let (mut reader, mut checksum) = (Reader::new(input, true)?, Checksum::default());
        self.encoder.header(&mut self.pending, false);
        while let Some(record) = reader.next_record()? {
            self.add(record)?;
            if self.pending.len() >= WRITE_BYTES {
                checksum.update(&self.pending);
                file.write_all(&self.pending)?;
                self.pending.clear();
            }
        }
        checksum.update(&self.pending);
        self.encoder.footer(&mut self.pending, Some(checksum));
        self.add_closing_warnings();
        Ok(file.write_all(&self.pending)?)
    }

    fn add(&mut self, record: Record) -> rdb::Result<()> {
        match record {
            // A copy that may differ must not resume replication from the original's place.
            Record::Aux { name, .. } if name.starts_with(b"repl-") => {}
            Record::Aux { name, value } => {
                self.encoder.aux(&mut self.pending, &String::from_utf8_lossy(name), value);
            }
            Record::Function(code) => self.add_function(code),
            Record::ResizeDb { db, keys } => {
                self.select(db);
                self.encoder.resize_db(&mut self.pending, keys, 0);
            }
            Record::Entry(entry) if entry.value.is_empty_collection() => {}
            Record::Entry(entry) if !self.names.insert(entry.db, entry.key) => {
                return Err(rdb::Error::repeated_key(entry.offset, entry.key));
            }
            Record::Entry(entry) => self.add_entry(entry),
        }
        Ok(())
    }

    fn select(&mut self, db: u64) {
        if self.selected_db.replace(db) != Some(db) {
            self.encoder.select_db(&mut self.pending, db as usize);
            self.highest_db = self.highest_db.max(db);
        }
    }

    /// Redis has no `server` table, and refuses a whole file for one library that fails.
    fn add_function(&mut self, code: &[u8]) {
        let header = printable_key(code.split(|&byte| byte == b'\n').next().unwrap_or_default());
        let is_for_redis = self.target != Target::Valkey9;
        if is_for_redis && crate::script::needs_server_table(code) {
            return self
                .losses
                .extend([format!("the library \"{header}\", which uses Valkey's `server` table")]);
        }
        // What its functions do when they are called cannot be tried.
        let mut words = code.split(|&byte| !byte.is_ascii_alphanumeric() && byte != b'_');
        let is_valkeys = |word: &[u8]| {
            matches!(word, b"server" | b"SERVER_NAME") || word.starts_with(b"VALKEY_VERSION")
        };
        if is_for_redis && words.any(is_valkeys) {
            self.warnings.extend([format!(
                "the library \"{header}\" mentions one of Valkey's names, such as `server`. If it uses \
                 that, Redis will fail to load or to run it"
            )]);
        }
        self.encoder.function(&mut self.pending, code);
    }

    fn add_entry(&mut self, mut entry: Entry) {
        self.warnings.extend(entry.warning());
        if let Some(plain) = self.without_field_ttls(&entry) {
            if plain.is_empty_collection() {
                return;
            }
            entry.value = plain;
        }
        if let ValueRef::Stream(stream) = entry.value.as_ref()
            && !self.target.dialect().has_active_times()
        {
            for (_, group) in stream.groups().iter() {
                let consumers = group.consumers().iter();
                self.active_times_dropped +=
                    consumers.filter(|(_, it)| it.active_ms != it.seen_ms).count() as u64;
            }
        }
        self.select(entry.db);
        if let Some(usage) = entry.usage {
            self.encoder.usage(&mut self.pending, usage);
        }
        self.encoder.entry(&mut self.pending, entry.key, entry.value.as_ref(), entry.expiry_ms);
        self.keys += 1;
    }

    /// For a hash that the target cannot hold. Fields that are due must not come back for good.
    fn without_field_ttls(&mut self, entry: &Entry) -> Option<Decoded<'static>> {
        let ValueRef::Hash(hash) = entry.value.as_ref() else { return None };
        hash.next_expiry_ms().filter(|_| self.target == Target::Redis70)?;
        let (mut plain, mut lost, now_ms) = (Draft::<Hash>::default(), 0, clock::unix_ms());
        for (name, value, expiry_ms) in hash.iter() {
            if expiry_ms.is_none_or(|expiry_ms| expiry_ms >= now_ms) {
                plain.edit().insert(&name, &value);
                lost += u64::from(expiry_ms.is_some());
            }
        }
        let (key, db) = (printable_key(entry.key), entry.db);
        self.losses.extend((lost > 0).then(|| {
            format!(
                "the TTLs of {lost} fields of \"{key}\" in database {db}, which would never expire"
            )
        }));
        Some(Decoded::Owned(plain.into_value()))
    }

    fn add_closing_warnings(&mut self) {
        let (consumers, db) = (self.active_times_dropped, self.highest_db);
        self.warnings.extend((consumers > 0).then(|| {
            format!("the last active times of {consumers} stream consumers are not kept")
        }));
        self.warnings.extend((db >= DEFAULT_DATABASES).then(|| {
            format!("database {db} is used, so 'databases' must be set higher than that")
        }));
    }

    /// `bytes` is the size of the result, if it was kept.
    fn report(&self, output: &Path, bytes: Option<u64>) -> Report {
        let (path, keys, server) = (output.display().to_string(), self.keys, self.target.name());
        let mut lines = vec![match bytes {
            Some(bytes) => format!("{path}: {keys} keys, {bytes} bytes, for {server}"),
            None => {
                format!("{path} was not written; --accept-losses writes it without the following")
            }
        }];
        lines.extend(self.losses.lines(&format!("not in {server}: ")));
        lines.extend(self.warnings.lines("warning: "));
        let json = json!({
            "file": bytes.map(|_| path), "keys": keys, "bytes": bytes,
            "losses": self.losses.json(), "warnings": self.warnings.json(),
        });
        Report { sound: bytes.is_some(), text: lines.join("\n"), json }
    }
}
