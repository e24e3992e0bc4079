//! Loads what is left of each file in turn.

use std::io;
use std::path::Path;
use std::sync::Arc;

use indicatif::ProgressBar;

use super::losses::{Kind, Loss, Losses};
use super::rdb::mend;
use super::runner::Runner;
use super::sources::{Source, Sources};
use crate::cli::tools::log_files::{EARLY_ZEROS, buffered, is_snapshot};
use crate::cli::tools::remains::{Forgiving, InMemory, LogGap, LogWalk, Piece, selected_db};
use crate::cli::tools::{Console, ToolError};
use crate::codec::rdb;
use crate::io::File;
use crate::persist::aof::{self, Target};
use crate::services::recovery::Loader;

pub struct Replay {
    runner: Runner,
    pub losses: Losses,
    last_write_ms: Option<u64>,
}

impl Replay {
    pub fn new(loader: Loader) -> Self {
        Replay { runner: Runner::new(loader), losses: Losses::default(), last_write_ms: None }
    }

    /// Starts from nothing. Returns false if it has to be run again, without the transactions that
    /// failed midway.
    pub fn run(
        &mut self,
        sources: &Sources,
        is_last_pass: bool,
        console: &Console,
    ) -> Result<bool, ToolError> {
        (self.losses, self.last_write_ms) = Default::default();
        self.runner.begin_pass(is_last_pass);
        for (path, why) in &sources.doubts {
            self.losses.add(Loss::new(Kind::Guess, path, None, why.clone()));
        }
        for (index, Source { path, file }) in sources.files.iter().enumerate() {
            match file {
                Ok(file) => {
                    let progress = console.progress("salvaging", file.size().unwrap_or(0));
                    let is_last = index + 1 == sources.files.len();
                    self.read_file(path, file, is_last, &progress)
                        .map_err(ToolError::cannot("read", path))?;
                }
                Err(error) => {
                    self.lose(Loss::new(Kind::MissingFile, path, None, error.to_string()))
                }
            }
        }
        Ok(!self.runner.has_half_transaction)
    }

    fn read_file(
        &mut self,
        path: &Path,
        source: &Arc<Forgiving>,
        is_last: bool,
        progress: &ProgressBar,
    ) -> io::Result<()> {
        let (file, size) = (Arc::clone(source) as Arc<dyn File>, source.size()?);
        self.runner.begin_file();
        let start = if is_rdb(path, &*file)? { self.load_rdb(path, source)? } else { 0 };
        let end = LogWalk::new(Arc::clone(&file), start)?.run(|piece| match piece {
            Piece::Span(span) => {
                progress.set_position(span.offset);
                if let Some(time_ms) = span.time_ms {
                    self.losses.note_time(time_ms);
                    self.last_write_ms = Some(time_ms);
                }
                self.runner.run_span(path, source, &span, &mut self.losses);
            }
            Piece::Gap(gap) => self.pass_gap(path, gap, is_last && !is_snapshot(path)),
        })?;
        if end < size && !is_last {
            self.lose(Loss::new(Kind::Damaged, path, Some(end..size), EARLY_ZEROS.into()));
        } else if end < size && is_zero_at(&*file, end)? {
            let reason = "it ends in zero bytes, which are padding or lost writes".into();
            self.lose(Loss::new(Kind::TornTail, path, Some(end..size), reason));
        } else if size == 0 && !is_last {
            let reason = "it is empty: unless Redis or a repair left it so, data is missing";
            self.losses.add(Loss::new(Kind::Guess, path, None, reason.into()));
        } else if let Some(reason) = aof::base_fault(path, &*file)?.filter(|_| start == 0) {
            self.lose(Loss::new(Kind::Damaged, path, Some(end..size), reason.into()));
        }
        for range in source.unreadable() {
            let reason = "the disk gives an I/O error".into();
            self.losses.add(Loss::new(Kind::Unreadable, path, Some(range), reason));
        }
        Ok(())
    }

    /// Returns where commands may follow it.
    fn load_rdb(&mut self, path: &Path, source: &Arc<Forgiving>) -> io::Result<u64> {
        let file = Arc::clone(source) as Arc<dyn File>;
        let problem = match rdb::verify(buffered(&file)) {
            Err(error) => error.to_string(),
            Ok(end) if source.is_unreadable_in(&(0..end)) => "it is partly unreadable".into(),
            Ok(end) if end < file.size()? && is_stray_footer(path, &*file, end)? => {
                "a footer before the end of the file".into()
            }
            Ok(_) => match self.runner.loader.load_rdb(&file, true) {
                Ok(end) => return Ok(end),
                Err(problem) => {
                    self.runner.forget_all();
                    problem
                }
            },
        };
        let mended = mend(path, source, &problem, &mut self.losses)?;
        let rdb: Arc<dyn File> = Arc::new(InMemory(mended.rdb));
        self.runner.loader.load_rdb(&rdb, true).map_err(io::Error::other)?;
        for code in &mended.functions {
            if let Err(reason) = self.runner.run_own(&[b"FUNCTION", b"LOAD", code]) {
                self.losses.add(Loss::new(Kind::Failed, path, None, reason));
            }
        }
        mended.end.map_or_else(|| file.size(), Ok)
    }

    fn pass_gap(&mut self, path: &Path, gap: LogGap, may_be_torn: bool) {
        let kind = if gap.is_torn_tail && may_be_torn { Kind::TornTail } else { Kind::Damaged };
        let mut loss = Loss::new(kind, path, Some(gap.range.clone()), gap.reason.clone());
        let mut db = None;
        gap.for_each_command(|args| {
            db = selected_db(args).or(db);
            self.runner.finder.for_each_key(args, |key| loss.name_key(key));
        });
        self.lose(loss);
        self.runner.guess_db(db);
        if gap.ends_by_search {
            let reason = format!(
                "the commands from offset {} were found by search, and have no checksums",
                gap.range.end
            );
            self.losses.add(Loss::new(Kind::Guess, path, None, reason));
        }
    }

    fn lose(&mut self, mut loss: Loss) {
        loss.after_ms = self.last_write_ms;
        self.losses.add(loss);
    }
}

fn is_zero_at(file: &dyn File, offset: u64) -> io::Result<bool> {
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).map(|()| byte == [0])
}

/// By its name or its first field too, since the magic may be what is damaged.
fn is_rdb(path: &Path, file: &dyn File) -> io::Result<bool> {
    let mut head = vec![0; file.size()?.min(20) as usize];
    file.read_exact_at(&mut head, 0)?;
    let is_log = matches!(head[..], [b'*', b'1'..=b'9', ..] | [b'#', b'R' | b'T', ..]);
    let is_named_so = path.extension().is_some_and(|extension| extension == "rdb");
    Ok(aof::starts_with_rdb(file)? || !is_log && (is_named_so || head.ends_with(b"redis-ver")))
}

/// Whether a footer that checks nothing is followed by more of the RDB.
fn is_stray_footer(path: &Path, file: &dyn File, end: u64) -> io::Result<bool> {
    let mut checksum = [0; 8];
    file.read_exact_at(&mut checksum, end - 8)?;
    Ok(checksum == [0; 8] && path.extension().is_some_and(|extension| extension == "rdb"))
}
