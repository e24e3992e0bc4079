//! Loads files into a server's keyspace, through the same engine that runs clients' commands.

use std::io::BufReader;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use crate::engine::table::Args;
use crate::engine::{Admin, Engine, Origin, Replayer, Session};
use crate::io::{File, FileReader};
use crate::persist::aof::{Fault, FaultKind, Span, Target};
use crate::persist::snapshot::{Loading, load};

/// Commands that are parsed, and have their keys prefetched, together.
const GROUP_COMMANDS: usize = 32;

pub struct Loader {
    pub(super) engine: Arc<Engine>,
    pub(super) loading: Arc<Loading>,
    replayer: Replayer,
    has_begun: bool,
    /// What the last RDB said of itself.
    pub rdb: load::Loaded,
}

impl Loader {
    pub fn new(engine: &Arc<Engine>, admin: &Admin, loading: &Arc<Loading>) -> Self {
        let replayer = Replayer::new(engine, admin, Origin::Log);
        Self {
            engine: Arc::clone(engine),
            loading: Arc::clone(loading),
            replayer,
            has_begun: false,
            rdb: load::Loaded::default(),
        }
    }
}

impl Target for Loader {
    fn load_rdb(&mut self, file: &Arc<dyn File>, keep_expired: bool) -> Result<u64, String> {
        let Loader { engine, loading, .. } = self;
        let config = engine.settings.get();
        let options = load::Options {
            config: &config,
            now_ms: crate::base::clock::unix_ms(),
            threads: config.threads,
            // A replica leaves expiry to its primary.
            keep_expired: keep_expired || config.replicaof.is_some(),
            source_bytes: file.size().ok(),
            progress_bytes: &loading.loaded_bytes,
        };
        let source =
            BufReader::with_capacity(load::READ_BYTES, FileReader::new(Arc::clone(file), 0));
        self.rdb =
            load::load(source, &engine.keyspace, options).map_err(|error| error.to_string())?;
        if !self.rdb.functions.is_empty() {
            engine.scripts.replace_libraries(&self.rdb.functions)?;
        }
        loading.finish(self.rdb.keys, self.rdb.expired_keys);
        Ok(self.rdb.bytes)
    }

    fn begin_log(&mut self) {
        self.replayer.session = Session::new(Arc::clone(&self.engine.own_client), Origin::Log);
    }

    fn apply(&mut self, span: &Span<'_>) -> Result<(), Fault> {
        let (mut commands, mut args) = (span.commands(), Vec::with_capacity(4 * GROUP_COMMANDS));
        loop {
            // Each command's offset in the file, and its place in `args`.
            let mut places = SmallVec::<[_; GROUP_COMMANDS]>::new();
            args.clear();
            while places.len() < GROUP_COMMANDS {
                let start = args.len();
                let Some(offset) = commands.next(&mut args)? else { break };
                places.push((offset, start..args.len()));
            }
            let group: SmallVec<[Args; GROUP_COMMANDS]> =
                places.iter().map(|(_, range)| &args[range.clone()]).collect();
            self.replayer.apply(&group).map_err(|error| {
                let name = group[error.index][0];
                let reason = format!(
                    "'{}' fails with \"{}\"",
                    name[..name.len().min(64)].escape_ascii(),
                    error.message
                );
                Fault { offset: places[error.index].0, kind: FaultKind::Damaged, reason }
            })?;
            if group.len() < GROUP_COMMANDS {
                return Ok(());
            }
        }
    }

    fn set_progress(&mut self, loaded_bytes: u64, total_bytes: u64) {
        let loading = &self.loading;
        if !std::mem::replace(&mut self.has_begun, true) {
            loading.begin(total_bytes);
            loading.finish(0, 0);
        }
        loading.loaded_bytes.store(loaded_bytes, Relaxed);
    }
}
