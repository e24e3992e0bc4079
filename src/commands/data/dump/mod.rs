//! Keys as RDB payloads: DUMP, RESTORE and MIGRATE.

mod target;

use std::time::Duration;

use self::target::{Route, Target};
use super::expire::{Deadline, invalid_time};
use super::prelude::*;
use crate::base::number::format_int;
use crate::codec::rdb::{self, PayloadError, Usage};
use crate::engine::table::Access;
use crate::persist::snapshot::load::restore_usage;
use crate::store::keyspace::Entry;

const DEFAULT_TIMEOUT_MS: u64 = 1000;
/// Keys sent before their replies are read. Their replies always fit the socket's buffers.
const PIPELINED_KEYS_MAX: usize = 64;

const DANGEROUS: &[C] = &[C::KEYSPACE, C::DANGEROUS];

pub const COMMANDS: &[Command] = &[
    Command::new("dump", 2, dump, &[F::READONLY], &[C::KEYSPACE]).key(1, Read),
    Command::new("restore", -4, restore, &[F::WRITE, F::DENYOOM], DANGEROUS).key(1, Write),
    Command::new("restore-asking", -4, restore, &[F::WRITE, F::DENYOOM], DANGEROUS).key(1, Write),
    Command::new("migrate", -6, migrate, &[F::WRITE], DANGEROUS)
        .found_keys(migrated_keys)
        .secrets(is_credential),
];

fn dump(cx: &mut DataContext, args: Args) -> CommandResult {
    let compress = cx.config.rdbcompression;
    cx.reply.optional_bulk(cx.db.lookup(args[1]).map(|value| rdb::dump_value(value, compress)));
    Ok(())
}

struct RestoreOptions {
    replace: bool,
    deadline: Deadline,
    usage: Option<Usage>,
}

impl RestoreOptions {
    fn parse(args: Args) -> Result<Self, Error> {
        let mut parsed = RestoreOptions { replace: false, deadline: Deadline::IN_MS, usage: None };
        let mut options = args::Options(args);
        while !options.is_empty() {
            if options.flag("replace") {
                parsed.replace = true;
            } else if options.flag("absttl") {
                parsed.deadline = Deadline::AT_MS;
            } else if let None | Some(Usage::Idle { .. }) = parsed.usage
                && let Some(seconds) = options.value("idletime")
            {
                let seconds = bounded(seconds, "Invalid IDLETIME value, must be >= 0")?;
                parsed.usage = Some(Usage::Idle { seconds });
            } else if let None | Some(Usage::Frequency(_)) = parsed.usage
                && let Some(frequency) = options.value("freq")
            {
                let frequency = bounded(frequency, "Invalid FREQ value, must be >= 0 and <= 255")?;
                parsed.usage = Some(Usage::Frequency(frequency));
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(parsed)
    }
}

/// An integer that fits `T`, or else `message`.
fn bounded<T: TryFrom<i64>>(arg: &[u8], message: &str) -> Result<T, Error> {
    T::try_from(args::int(arg)?).map_err(|_| Error::new(message))
}

fn restore(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, payload, options) = (args[1], args[3], RestoreOptions::parse(&args[4..])?);
    if !options.replace && cx.db.exists(key) {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let ttl = bounded::<u64>(args[2], "Invalid TTL value, must be >= 0")? as i64;
    let value = rdb::restore_value(payload).map_err(|error| match error {
        PayloadError::Seal => Error::new("DUMP payload version or checksum are wrong"),
        PayloadError::Format => Error::new("Bad data format"),
    })?;
    let resolve =
        || options.deadline.resolve(ttl, cx.db.now_ms).ok_or_else(|| invalid_time(args[0]));
    let expiry_ms = (ttl != 0).then(resolve).transpose()?;
    cx.reply.ok();
    if expiry_ms.is_some_and(|at_ms| cx.db.is_past(at_ms)) {
        if cx.db.delete(key) {
            cx.log(&[b"DEL", key]);
        }
        return Ok(());
    }
    let (mut entry, clock) = (Entry::new(key, value, expiry_ms), cx.db.usage_clock());
    entry.set_usage(clock.fresh());
    if let Some(usage) = options.usage {
        restore_usage(&mut entry, usage, cx.config, clock);
    }
    cx.db.put_entry(entry);
    cx.db.changed(key, Event::generic("restore"), 1);
    if let Some(at_ms) = expiry_ms.filter(|_| options.deadline.is_relative) {
        cx.log(&[&[b"RESTORE", key, &format_int(at_ms)], &args[3..], &[b"ABSTTL"]].concat());
    }
    Ok(())
}

#[derive(Default)]
struct Migration<'a> {
    copy: bool,
    replace: bool,
    /// The arguments of AUTH, if any.
    credentials: Vec<&'a [u8]>,
    /// Where the keys are among the arguments.
    keys: std::ops::Range<usize>,
}

impl<'a> Migration<'a> {
    fn parse(args: Args<'a>) -> Result<Self, Error> {
        let mut migration = Migration { keys: 3..4, ..Migration::default() };
        let mut options = args::Options(&args[6..]);
        while !options.is_empty() {
            if options.flag("copy") {
                migration.copy = true;
            } else if options.flag("replace") {
                migration.replace = true;
            } else if let Some(password) = options.value("auth") {
                migration.credentials = vec![password];
            } else if let Some(user_and_password) = options.values::<2>("auth2") {
                migration.credentials = user_and_password.into();
            } else if !options.flag("keys") {
                return Err(Error::SYNTAX);
            } else if args[3].is_empty() {
                return Ok(Migration {
                    keys: args.len() - options.0.len()..args.len(),
                    ..migration
                });
            } else {
                return Err(Error::new(
                    "When using MIGRATE KEYS option, the key argument must be set to the empty string",
                ));
            }
        }
        Ok(migration)
    }
}

fn is_credential(args: Args, at: usize) -> bool {
    at > 6 && (args::follows(args, at, "auth", 1) || args::follows(args, at, "auth2", 2))
}

fn migrated_keys(args: Args, visit: &mut dyn FnMut(usize, Access)) {
    Migration::parse(args)
        .map_or(3..4, |migration| migration.keys)
        .for_each(|at| visit(at, ReadWrite));
}

/// As in Redis the move is atomic because it blocks: the keys' shards stay locked while the target
/// answers, each step for at most the command's timeout.
fn migrate(cx: &mut DataContext, args: Args) -> CommandResult {
    let migration = Migration::parse(args)?;
    let timeout_ms = u64::try_from(args::int(args[5])?).ok().filter(|&ms| ms > 0);
    args::int(args[4])?;
    let mut keys = args[migration.keys.clone()].to_vec();
    keys.retain(|key| cx.db.exists(key));
    if keys.is_empty() {
        cx.reply.status("NOKEY");
        return Ok(());
    }
    // The target's clients would see the value at once, and a worker may not wait for the disk.
    if keys.iter().any(|key| cx.db.is_unreleased(key)) {
        return Err(Error::fixed("TRYAGAIN the key's last write is not durable yet"));
    }
    let route = Route {
        host: args[1].to_vec(),
        port: args[2].to_vec(),
        credentials: migration.credentials.iter().map(|part| part.to_vec()).collect(),
        database: args[4].to_vec(),
        timeout: Duration::from_millis(timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS)),
    };
    let mut idle = Target::take_idle(&route);
    loop {
        let mut target = idle.take().map_or_else(|| Target::connect(route.clone()), Ok)?;
        match transfer(cx, &mut target, &keys, &migration) {
            Ok(verdict) => {
                target.keep();
                cx.reply.ok();
                return verdict;
            }
            Err(_) if target.may_be_stale() => continue,
            Err(error) => return Err(error),
        }
    }
}

/// The outer error is the connection's, the inner one the target's first refusal.
fn transfer(
    cx: &mut DataContext,
    target: &mut Target,
    keys: &[&[u8]],
    migration: &Migration,
) -> Result<CommandResult, Error> {
    let mut first_refusal = Ok(());
    for keys in keys.chunks(PIPELINED_KEYS_MAX) {
        for key in send_keys(cx, target, keys, migration.replace)? {
            let verdict = target.verdict()?;
            if verdict.is_ok() && !migration.copy && cx.db.delete(key) {
                cx.log(&[b"DEL", key]);
            }
            first_refusal = first_refusal.and(verdict);
        }
    }
    Ok(first_refusal)
}

/// Returns the keys that were sent: one that is named twice may be gone by now.
fn send_keys<'a>(
    cx: &mut DataContext,
    target: &mut Target,
    keys: &[&'a [u8]],
    replace: bool,
) -> Result<Vec<&'a [u8]>, Error> {
    let (now_ms, compress, mut sent) = (cx.db.now_ms, cx.config.rdbcompression, Vec::new());
    for &key in keys {
        let Some(entry) = cx.db.inspect(key) else { continue };
        let ttl = format_int(entry.expiry_ms().map_or(0, |ms| ms.saturating_sub(now_ms).max(1)));
        let payload = rdb::dump_value(entry.value(), compress);
        let command: [&[u8]; 5] = [b"RESTORE", key, &ttl, &payload, b"REPLACE"];
        target.send(&command[..4 + usize::from(replace)])?;
        sent.push(key);
    }
    Ok(sent)
}
