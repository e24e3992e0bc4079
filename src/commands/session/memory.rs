//! MEMORY.

use std::fmt::Write as _;

use super::prelude::*;
use crate::base::memory;
use crate::engine::clients;
use crate::store::keyspace::pending_free;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::container("memory", &[
    Command::new("memory|usage", -3, usage, &[F::READONLY], &[]).key(2, Inspect),
    Command::new("memory|stats", 2, stats, &[], &[]).all_shards(),
    Command::new("memory|doctor", 2, doctor, &[], &[]),
    Command::new("memory|malloc-stats", 2, malloc_stats, &[], &[]),
    Command::new("memory|purge", 2, purge, &[], &[]),
    Command::new("memory|help", 2, |cx, _| help(cx.reply, "MEMORY", HELP), &[F::LOADING, F::STALE], &[]),
])];

const HELP: &[&str] = &[
    "DOCTOR",
    "    What is unusual about the use of memory, and what to do about it.",
    "MALLOC-STATS",
    "    The allocator's totals.",
    "PURGE",
    "    Give free pages back to the kernel.",
    "STATS",
    "    The server's use of memory.",
    "USAGE <key> [SAMPLES <count>]",
    "    The bytes of a key and its value. No sampling is needed.",
];

/// A table slot, in segments that are about half full.
const SLOT_BYTES: usize = 16;
/// The doctor remarks on nothing smaller.
const REMARKABLE_BYTES_MIN: usize = 16 << 20;

fn usage(cx: &mut Context, args: Args) -> CommandResult {
    let mut options = Options(&args[3..]);
    while !options.is_empty() {
        if args::int(options.value("samples").ok_or(Error::SYNTAX)?)? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    match cx.db.inspect(args[2]) {
        Some(entry) => cx.reply.count(entry.memory_usage() + SLOT_BYTES),
        None => cx.reply.null(),
    }
    Ok(())
}

fn stats(cx: &mut Context, _: Args) -> CommandResult {
    let counts = Vec::from_iter((0..cx.db.databases()).map(|db| cx.db.counts(db).keys));
    let (keys, dataset_bytes) = (counts.iter().sum(), cx.engine.dataset_bytes());
    let (used, resident) = (memory::used_bytes(), memory::resident_bytes());
    let figures = [
        ("peak.allocated", memory::peak_bytes()),
        ("total.allocated", used),
        ("startup.allocated", cx.engine.startup_bytes()),
        ("clients.normal", clients::used_bytes() + clients::spare_bytes()),
        ("aof.buffer", cx.engine.journal.pending_bytes()),
        ("overhead.total", used.saturating_sub(dataset_bytes)),
        ("keys.count", keys),
        ("keys.bytes-per-key", dataset_bytes.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", dataset_bytes),
        ("allocator.resident", resident),
        ("fragmentation.bytes", resident.saturating_sub(used)),
    ];
    let ratio = |part: usize, whole: usize| part as f64 / whole.max(1) as f64;
    let grown_bytes = used.saturating_sub(cx.engine.startup_bytes());
    let ratios = [
        ("dataset.percentage", 100.0 * ratio(dataset_bytes, grown_bytes)),
        ("peak.percentage", 100.0 * ratio(used, memory::peak_bytes())),
        ("fragmentation", ratio(resident, used)),
    ];
    let databases = counts.iter().enumerate().filter(|(_, keys)| **keys > 0);
    cx.reply.map(figures.len() + ratios.len() + databases.clone().count());
    for (name, value) in figures {
        cx.reply.bulk(name);
        cx.reply.count(value);
    }
    for (name, value) in ratios {
        cx.reply.bulk(name);
        cx.reply.double(value);
    }
    for (db, keys) in databases {
        cx.reply.bulk(format!("db.{db}"));
        cx.reply.map(2);
        cx.reply.bulk("overhead.hashtable.main");
        cx.reply.count(keys * SLOT_BYTES);
        // Expiry times are in the entries.
        cx.reply.bulk("overhead.hashtable.expires");
        cx.reply.count(0);
    }
    Ok(())
}

fn doctor(cx: &mut Context, _: Args) -> CommandResult {
    let (used, mut report) = (memory::used_bytes(), String::new());
    for (bytes, finding) in [
        (
            memory::peak_bytes().saturating_sub(used),
            "more were in use at the peak. Leave room for that, or set maxmemory",
        ),
        (
            memory::slack_bytes(),
            "are resident but unused. They go back to the kernel unless activedefrag is off",
        ),
        (
            clients::used_bytes(),
            "are in clients' buffers. CLIENT LIST shows whose, and maxmemory-clients bounds them",
        ),
        (
            cx.engine.keyspace.caching.size().bytes,
            "list the keys that clients cache. tracking-table-max-keys bounds that",
        ),
        (pending_free().1, "are deleted values that are still being freed"),
    ] {
        if bytes > REMARKABLE_BYTES_MIN.max(used / 4) {
            let _ = writeln!(report, "{} MiB {finding}.", bytes >> 20);
        }
    }
    if report.is_empty() {
        report.push_str("Nothing is unusual about this server's memory.\n");
    }
    cx.reply.verbatim(b"txt", report);
    Ok(())
}

fn malloc_stats(cx: &mut Context, _: Args) -> CommandResult {
    let (used, peak) = (memory::used_bytes(), memory::peak_bytes());
    let (resident, slack) = (memory::resident_bytes(), memory::slack_bytes());
    let report = format!(
        "mimalloc, in bytes\nused: {used}\npeak: {peak}\nresident: {resident}\nunused: {slack}\n"
    );
    cx.reply.verbatim(b"txt", report);
    Ok(())
}

fn purge(cx: &mut Context, _: Args) -> CommandResult {
    memory::purge();
    cx.reply.ok();
    Ok(())
}
