//! Runs a log's commands one at a time, so that one which fails takes only its transaction with it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::losses::{Kind, Loss, Losses};
use crate::base::number::format_int;
use crate::cli::tools::data_set::DATABASES;
use crate::cli::tools::remains::{Forgiving, KeyFinder, selected_db};
use crate::codec::resp::write_command;
use crate::engine::table::Flags;
use crate::persist::aof::{Span, Target};
use crate::services::recovery::Loader;

/// What a log has besides writes.
const HARMLESS: [&str; 7] = ["SELECT", "MULTI", "EXEC", "PING", "PUBLISH", "SPUBLISH", "PFCOUNT"];
/// Old logs have these. On data that it never saw, a script might not end.
const SCRIPTS: [&str; 4] = ["EVAL", "EVALSHA", "FCALL", "SCRIPT"];

pub struct Runner {
    pub loader: Loader,
    pub finder: KeyFinder,
    /// Transactions that failed midway in an earlier pass, by file and offset, and why.
    left_out: BTreeMap<PathBuf, BTreeMap<u64, String>>,
    pub has_half_transaction: bool,
    is_last_pass: bool,
    db: u64,
    /// The database is a guess, and nothing has said so yet.
    has_untold_guess: bool,
}

/// One command, or a whole transaction.
struct Unit<'a> {
    span: Span<'a>,
    is_transaction: bool,
    /// Why it is not run.
    refusal: Option<String>,
    selects: Option<u64>,
}

impl Runner {
    pub fn new(loader: Loader) -> Self {
        Runner {
            loader,
            finder: KeyFinder::default(),
            left_out: BTreeMap::new(),
            has_half_transaction: false,
            is_last_pass: false,
            db: 0,
            has_untold_guess: false,
        }
    }

    pub fn begin_pass(&mut self, is_last_pass: bool) {
        self.is_last_pass = is_last_pass;
        if std::mem::take(&mut self.has_half_transaction) {
            self.forget_all();
        }
    }

    pub fn forget_all(&mut self) {
        for command in [[&b"FLUSHALL"[..], b"SYNC"], [b"FUNCTION", b"FLUSH"]] {
            self.run_own(&command).expect("a flush does not fail");
        }
    }

    pub fn begin_file(&mut self) {
        self.has_untold_guess = false;
        self.start_over_in(0);
    }

    /// A gap may have held a SELECT. `seen` is the last that can be made out in it.
    pub fn guess_db(&mut self, seen: Option<u64>) {
        self.has_untold_guess = true;
        self.start_over_in(seen.unwrap_or(self.db));
    }

    /// Drops any open transaction. A database that does not exist leaves the present one selected.
    fn start_over_in(&mut self, db: u64) {
        self.loader.begin_log();
        if db < DATABASES as u64 {
            self.db = db;
        }
        self.run_own(&[b"SELECT", &format_int(self.db)]).expect("the database exists");
    }

    pub fn run_own(&mut self, args: &[&[u8]]) -> Result<(), String> {
        let mut bytes = Vec::new();
        write_command(&mut bytes, args);
        let span = Span { offset: 0, time_ms: None, bytes: &bytes, bytes_offset: 0 };
        self.loader.apply(&span).map_err(|fault| fault.reason)
    }

    pub fn run_span(&mut self, path: &Path, file: &Forgiving, span: &Span, losses: &mut Losses) {
        let mut rest = *span;
        while !rest.bytes.is_empty() {
            let mut unit = self.first_unit(&rest, losses.is_whole());
            let range = range_of(&unit.span);
            rest.bytes = &rest.bytes[unit.span.bytes.len()..];
            rest.bytes_offset = range.end;
            // Only a batch's checksum would have noticed the zeros that stand in for those bytes.
            if span.offset == span.bytes_offset && file.is_unreadable_in(&range) {
                unit.refusal = Some("it is partly unreadable".into());
            }
            let is_select = unit.selects.is_some() && !unit.is_transaction;
            if std::mem::take(&mut self.has_untold_guess) && !is_select {
                let (db, start) = (self.db, range.start);
                let reason =
                    format!("database {db} is a guess from offset {start} to the next SELECT");
                losses.add(Loss::new(Kind::Guess, path, None, reason));
            }
            match self.run_unit(path, &mut unit) {
                Ok(()) => self.db = unit.selects.unwrap_or(self.db),
                Err(reason) => {
                    losses.add(self.failure(path, &unit.span, reason));
                    self.start_over_in(unit.selects.unwrap_or(self.db));
                }
            }
        }
    }

    fn run_unit(&mut self, path: &Path, unit: &mut Unit) -> Result<(), String> {
        let start = unit.span.bytes_offset;
        let failed_before = || self.left_out.get(path)?.get(&start).cloned();
        let reason = match unit.refusal.take().or_else(failed_before) {
            Some(reason) => reason,
            None => match self.loader.apply(&unit.span) {
                Ok(()) => return Ok(()),
                Err(fault) if !unit.is_transaction => fault.reason,
                Err(fault) if self.is_last_pass => {
                    return Err(format!("{}; its transaction is PARTLY APPLIED", fault.reason));
                }
                Err(fault) => {
                    self.has_half_transaction = true;
                    self.left_out
                        .entry(path.into())
                        .or_default()
                        .insert(start, fault.reason.clone());
                    fault.reason
                }
            },
        };
        Err(if unit.is_transaction {
            reason + "; its whole transaction was left out"
        } else {
            reason
        })
    }

    fn first_unit<'a>(&self, rest: &Span<'a>, may_run_scripts: bool) -> Unit<'a> {
        let mut unit = Unit { span: *rest, is_transaction: false, refusal: None, selects: None };
        let (mut commands, mut args, mut is_complete) = (rest.commands(), Vec::new(), false);
        let mut is_first = true;
        loop {
            args.clear();
            let offset = match commands.next(&mut args) {
                Ok(Some(offset)) => offset,
                Ok(None) => break,
                Err(fault) => {
                    unit.refusal = Some(fault.reason);
                    break;
                }
            };
            let is = |name: &str| args[0].eq_ignore_ascii_case(name.as_bytes());
            if is_complete || is("MULTI") && !is_first {
                unit.span.bytes = &rest.bytes[..(offset - rest.bytes_offset) as usize];
                break;
            }
            unit.is_transaction |= is("MULTI");
            (is_first, is_complete) = (false, !unit.is_transaction || is("EXEC"));
            unit.selects = selected_db(&args).or(unit.selects);
            unit.refusal = unit.refusal.or_else(|| self.refusal_of(&args, may_run_scripts));
        }
        if unit.is_transaction && !is_complete {
            unit.refusal.get_or_insert_with(|| "a MULTI has no EXEC".into());
        }
        unit
    }

    /// Damage can spell any command, and SHUTDOWN, SAVE or CONFIG would act on this machine.
    fn refusal_of(&self, args: &[&[u8]], may_run_scripts: bool) -> Option<String> {
        let is_among =
            |names: &[&str]| names.iter().any(|n| args[0].eq_ignore_ascii_case(n.as_bytes()));
        let why = match self.finder.flags(args) {
            None => "is unknown or has the wrong number of arguments",
            Some(flags) if flags.contains(Flags::WRITE) || is_among(&HARMLESS) => return None,
            Some(_) if is_among(&SCRIPTS) && may_run_scripts => return None,
            Some(_) if is_among(&SCRIPTS) => "is not run after a loss",
            Some(_) => "is not a write",
        };
        Some(format!("'{}' {why}", crate::codec::rdb::printable_key(args[0])))
    }

    fn failure(&self, path: &Path, span: &Span, reason: String) -> Loss {
        let mut loss = Loss::new(Kind::Failed, path, Some(range_of(span)), reason);
        loss.after_ms = span.time_ms;
        let (mut commands, mut args) = (span.commands(), Vec::new());
        while let Ok(Some(_)) = commands.next(&mut args) {
            self.finder.for_each_key(&args, |key| loss.name_key(key));
            args.clear();
        }
        loss
    }
}

fn range_of(span: &Span) -> Range<u64> {
    span.bytes_offset..span.bytes_offset + span.bytes.len() as u64
}
