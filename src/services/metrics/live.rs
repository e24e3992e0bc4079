//! The figures that can be read without a shard.

use std::collections::BTreeMap;

use super::exposition::{Exposition, Kind};
use crate::base::{clock, memory};
use crate::engine::Engine;
use crate::engine::monitoring::CommandTotals;
use crate::persist::aof::Aof;

/// The engine's last bucket, one above this, also takes everything longer.
const COMMAND_BOUND_LOG2_MAX: u32 = 22;

/// Any other code was made by a script, perhaps from a key or a value.
const ERROR_CODES: [&str; 24] = [
    "BUSY",
    "BUSYGROUP",
    "BUSYKEY",
    "ERR",
    "EXECABORT",
    "INVALIDOBJ",
    "IOERR",
    "LOADING",
    "MASTERDOWN",
    "MISCONF",
    "NOAUTH",
    "NOGROUP",
    "NOMASTERLINK",
    "NOPERM",
    "NOPROTO",
    "NOREPLICAS",
    "NOSCRIPT",
    "NOTBUSY",
    "OOM",
    "READONLY",
    "UNBLOCKED",
    "UNKILLABLE",
    "WRONGPASS",
    "WRONGTYPE",
];

/// A field of the log in INFO, its metric, and how many of the field's units make one of the metric's.
const LOG_FIELDS: [(&str, &str, f64); 7] = [
    ("aof_current_size", "redis_aof_current_size_bytes", 1.0),
    ("aof_base_size", "redis_aof_base_size_bytes", 1.0),
    ("aof_buffer_length", "redis_aof_buffer_length", 1.0),
    ("aof_pending_bio_fsync", "redis_aof_pending_bio_fsync", 1.0),
    ("aof_delayed_fsync", "redis_aof_delayed_fsync", 1.0),
    ("aof_unsynced_bytes", "ringkeep_aof_unsynced_bytes", 1.0),
    ("aof_unsynced_age_ms", "ringkeep_aof_unsynced_age_seconds", 1e3),
];

pub fn write(out: &mut Exposition, engine: &Engine, aof: &Aof) {
    write_process(out, engine);
    write_log(out, aof);
    write_commands(out, engine);
    write_errors(out, engine);
}

fn write_process(out: &mut Exposition, engine: &Engine) {
    let (config, uptime) = (engine.settings.get(), engine.monitoring.started.elapsed());
    let started_s = (clock::unix_ms() - uptime.as_millis() as i64) / 1000;
    let (is_loading, is_busy) = (engine.standing.is_loading(), engine.keyspace.is_busy());
    out.gauge("redis_up", "Always 1", 1);
    out.gauge("redis_uptime_in_seconds", "Time since the start", uptime.as_secs());
    out.gauge("redis_start_time_seconds", "Unix time of the start", started_s);
    out.gauge("redis_loading_dump_file", "Whether data is being loaded", u8::from(is_loading));
    out.gauge("ringkeep_script_busy", "Whether clients get BUSY", u8::from(is_busy));
    out.gauge("redis_memory_used_bytes", "Memory allocated", memory::used_bytes());
    out.gauge("redis_memory_used_rss_bytes", "Memory resident", memory::resident_bytes());
    out.gauge("redis_memory_used_peak_bytes", "Most memory allocated", memory::peak_bytes());
    out.gauge("redis_memory_max_bytes", "The setting maxmemory", config.maxmemory);
    out.gauge("redis_config_maxmemory", "The setting maxmemory", config.maxmemory);
    out.gauge("redis_config_maxclients", "The setting maxclients", config.maxclients);
}

fn write_log(out: &mut Exposition, aof: &Aof) {
    let is_sound = aof.status().error.is_none();
    out.gauge("redis_aof_last_write_status", "Whether the log takes writes", u8::from(is_sound));
    for (field, value) in aof.info() {
        if let Some(&(_, name, unit)) = LOG_FIELDS.iter().find(|row| row.0 == field) {
            out.gauge(name, format_args!("From {field} in INFO"), value as f64 / unit);
        }
    }
    let (sync_us, batch_bytes) = aof.distributions();
    for (name, help, distribution, unit) in [
        ("ringkeep_aof_sync_duration_seconds", "Time of each sync of the log", sync_us, 1e6),
        ("ringkeep_aof_batch_size_bytes", "Size of each batch of the log", batch_bytes, 1.0),
    ] {
        let buckets =
            distribution.cumulative().map(|(bound, within)| (bound as f64 / unit, within));
        out.family(name, Kind::Histogram, help);
        out.histogram(&[], buckets, distribution.count, distribution.sum as f64 / unit);
    }
}

/// By the table's names, since a name from `rename-command` may be a secret.
fn write_commands(out: &mut Exposition, engine: &Engine) {
    let all =
        engine.commands.table.iter().map(|command| (command.name, engine.stats.command(command)));
    let used: Vec<_> = all.filter(|(_, totals)| totals.calls + totals.rejected > 0).collect();
    out.family("redis_commands_processed_total", Kind::Counter, "Calls of all commands");
    out.sample(&[], used.iter().map(|(_, totals)| totals.calls).sum::<u64>());

    let mut counter = |name, help: &str, figure: fn(&CommandTotals) -> f64| {
        out.family(name, Kind::Counter, help);
        used.iter().for_each(|(command, totals)| out.sample(&[("cmd", command)], figure(totals)));
    };
    counter("redis_commands_total", "Calls", |it| it.calls as f64);
    counter("redis_commands_duration_seconds_total", "Time running", |it| {
        it.duration_us as f64 / 1e6
    });
    counter("redis_commands_failed_calls_total", "Calls that failed", |it| it.failed as f64);
    counter("redis_commands_rejected_calls_total", "Calls refused", |it| it.rejected as f64);

    out.family("redis_commands_latencies_usec", Kind::Histogram, "Time running each call");
    for (command, CommandTotals { cumulative, duration_us, .. }) in &used {
        let Some(&(_, count)) = cumulative.last() else { continue };
        // Every bound is listed, so that commands can be added up.
        let buckets = (0..=COMMAND_BOUND_LOG2_MAX).map(|power| {
            let within = cumulative.iter().rfind(|(bound_us, _)| *bound_us <= 1 << power);
            (f64::from(1 << power), within.map_or(0, |&(_, calls)| calls))
        });
        out.histogram(&[("cmd", command)], buckets, count, *duration_us as f64);
    }
}

fn write_errors(out: &mut Exposition, engine: &Engine) {
    let (errors, mut counts) = (engine.stats.errors(), BTreeMap::<_, u64>::new());
    for (code, count) in &errors.by_code {
        let known = ERROR_CODES.into_iter().find(|known| known.as_bytes() == code);
        *counts.entry(known.unwrap_or("other")).or_default() += count;
    }
    out.family("redis_total_error_replies", Kind::Counter, "Error replies");
    out.sample(&[], errors.total);
    out.family("redis_errors_total", Kind::Counter, "Error replies by their code");
    counts.into_iter().for_each(|(code, count)| out.sample(&[("err", code)], count));
}
