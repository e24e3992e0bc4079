//! The figures that come from INFO, under redis_exporter's names. Only what is listed here is shown.

use std::collections::BTreeMap;

use super::exposition::Kind::{self, Counter, Gauge};
use super::exposition::{Exposition, Labels};

/// A field, its metric, and how many of the field's units make one of the metric's.
type Row = (&'static str, &'static str, Kind, f64);

#[rustfmt::skip]
const PLAIN: &[Row] = &[
    ("process_id", "redis_process_id", Gauge, 1.0),
    ("connected_clients", "redis_connected_clients", Gauge, 1.0),
    ("blocked_clients", "redis_blocked_clients", Gauge, 1.0),
    ("tracking_clients", "redis_tracking_clients", Gauge, 1.0),
    ("tracking_total_keys", "redis_tracking_total_keys", Gauge, 1.0),
    ("tracking_total_items", "redis_tracking_total_items", Gauge, 1.0),
    ("tracking_total_prefixes", "redis_tracking_total_prefixes", Gauge, 1.0),
    ("client_recent_max_input_buffer", "redis_client_recent_max_input_buffer_bytes", Gauge, 1.0),
    ("client_recent_max_output_buffer", "redis_client_recent_max_output_buffer_bytes", Gauge, 1.0),
    ("used_memory_startup", "redis_memory_used_startup_bytes", Gauge, 1.0),
    ("used_memory_dataset", "redis_memory_used_dataset_bytes", Gauge, 1.0),
    ("used_memory_overhead", "redis_memory_used_overhead_bytes", Gauge, 1.0),
    ("used_memory_lua", "redis_memory_used_lua_bytes", Gauge, 1.0),
    ("number_of_cached_scripts", "redis_number_of_cached_scripts", Gauge, 1.0),
    ("mem_fragmentation_ratio", "redis_mem_fragmentation_ratio", Gauge, 1.0),
    ("mem_fragmentation_bytes", "redis_mem_fragmentation_bytes", Gauge, 1.0),
    ("mem_not_counted_for_evict", "redis_mem_not_counted_for_eviction_bytes", Gauge, 1.0),
    ("mem_clients_slaves", "redis_mem_clients_slaves", Gauge, 1.0),
    ("mem_clients_normal", "redis_mem_clients_normal", Gauge, 1.0),
    ("active_defrag_running", "redis_active_defrag_running", Gauge, 1.0),
    ("active_defrag_hits", "redis_defrag_hits", Gauge, 1.0),
    ("lazyfree_pending_objects", "redis_lazyfree_pending_objects", Gauge, 1.0),
    ("rdb_changes_since_last_save", "redis_rdb_changes_since_last_save", Gauge, 1.0),
    ("rdb_bgsave_in_progress", "redis_rdb_bgsave_in_progress", Gauge, 1.0),
    ("rdb_last_save_time", "redis_rdb_last_save_timestamp_seconds", Gauge, 1.0),
    ("rdb_last_bgsave_status", "redis_rdb_last_bgsave_status", Gauge, 1.0),
    ("rdb_last_bgsave_time_sec", "redis_rdb_last_bgsave_duration_sec", Gauge, 1.0),
    ("rdb_current_bgsave_time_sec", "redis_rdb_current_bgsave_duration_sec", Gauge, 1.0),
    ("rdb_last_cow_size", "redis_rdb_last_cow_size_bytes", Gauge, 1.0),
    ("aof_enabled", "redis_aof_enabled", Gauge, 1.0),
    ("aof_rewrite_in_progress", "redis_aof_rewrite_in_progress", Gauge, 1.0),
    ("aof_rewrite_scheduled", "redis_aof_rewrite_scheduled", Gauge, 1.0),
    ("aof_pending_rewrite", "redis_aof_pending_rewrite", Gauge, 1.0),
    ("aof_last_rewrite_time_sec", "redis_aof_last_rewrite_duration_sec", Gauge, 1.0),
    ("aof_current_rewrite_time_sec", "redis_aof_current_rewrite_duration_sec", Gauge, 1.0),
    ("aof_last_bgrewrite_status", "redis_aof_last_bgrewrite_status", Gauge, 1.0),
    ("aof_last_cow_size", "redis_aof_last_cow_size_bytes", Gauge, 1.0),
    ("total_connections_received", "redis_connections_received_total", Counter, 1.0),
    ("rejected_connections", "redis_rejected_connections_total", Counter, 1.0),
    ("total_net_input_bytes", "redis_net_input_bytes_total", Counter, 1.0),
    ("total_net_output_bytes", "redis_net_output_bytes_total", Counter, 1.0),
    ("total_reads_processed", "redis_total_reads_processed", Counter, 1.0),
    ("total_writes_processed", "redis_total_writes_processed", Counter, 1.0),
    ("expired_keys", "redis_expired_keys_total", Counter, 1.0),
    ("evicted_keys", "redis_evicted_keys_total", Counter, 1.0),
    ("keyspace_hits", "redis_keyspace_hits_total", Counter, 1.0),
    ("keyspace_misses", "redis_keyspace_misses_total", Counter, 1.0),
    ("pubsub_channels", "redis_pubsub_channels", Gauge, 1.0),
    ("pubsub_patterns", "redis_pubsub_patterns", Gauge, 1.0),
    ("latest_fork_usec", "redis_latest_fork_seconds", Gauge, 1e6),
    ("sync_full", "redis_replica_resyncs_full", Gauge, 1.0),
    ("sync_partial_ok", "redis_replica_partial_resync_accepted", Gauge, 1.0),
    ("sync_partial_err", "redis_replica_partial_resync_denied", Gauge, 1.0),
    ("connected_slaves", "redis_connected_slaves", Gauge, 1.0),
    ("slave_priority", "redis_slave_priority", Gauge, 1.0),
    ("master_repl_offset", "redis_master_repl_offset", Gauge, 1.0),
    ("second_repl_offset", "redis_second_repl_offset", Gauge, 1.0),
    ("repl_backlog_active", "redis_repl_backlog_is_active", Gauge, 1.0),
    ("repl_backlog_size", "redis_replication_backlog_bytes", Gauge, 1.0),
    ("repl_backlog_first_byte_offset", "redis_repl_backlog_first_byte_offset", Gauge, 1.0),
    ("repl_backlog_histlen", "redis_repl_backlog_history_bytes", Gauge, 1.0),
    ("used_cpu_sys", "redis_cpu_sys_seconds_total", Counter, 1.0),
    ("used_cpu_user", "redis_cpu_user_seconds_total", Counter, 1.0),
    ("used_cpu_sys_children", "redis_cpu_sys_children_seconds_total", Counter, 1.0),
    ("used_cpu_user_children", "redis_cpu_user_children_seconds_total", Counter, 1.0),
    ("cluster_enabled", "redis_cluster_enabled", Gauge, 1.0),
];

/// A replica's, labelled with its primary.
const LINK: &[Row] = &[
    ("master_link_status", "redis_master_link_up", Gauge, 1.0),
    ("master_last_io_seconds_ago", "redis_master_last_io_seconds_ago", Gauge, 1.0),
    ("master_sync_in_progress", "redis_master_sync_in_progress", Gauge, 1.0),
    ("slave_repl_offset", "redis_slave_repl_offset", Gauge, 1.0),
];

/// Parts of the lines `db0`, `db1` and so on.
const DATABASE: &[Row] = &[
    ("keys", "redis_db_keys", Gauge, 1.0),
    ("expires", "redis_db_keys_expiring", Gauge, 1.0),
    ("avg_ttl", "redis_db_avg_ttl_seconds", Gauge, 1e3),
];

/// Parts of the lines `slave0`, `slave1` and so on.
const REPLICA: &[Row] = &[
    ("offset", "redis_connected_slave_offset_bytes", Gauge, 1.0),
    ("lag", "redis_connected_slave_lag_seconds", Gauge, 1.0),
];

const INSTANCE_LABELS: [&str; 9] = [
    "maxmemory_policy",
    "os",
    "process_id",
    "redis_mode",
    "redis_version",
    "ringkeep_version",
    "role",
    "run_id",
    "tcp_port",
];

type Fields<'a> = BTreeMap<&'a str, &'a str>;

pub fn write(out: &mut Exposition, text: &str) {
    let fields: Fields = text.lines().filter_map(|line| line.split_once(':')).collect();
    out.family("redis_instance_info", Gauge, "What this server is");
    out.sample(&INSTANCE_LABELS.map(|name| label(&fields, name, name)), 1);
    write_rows(out, PLAIN, &[(&[], &fields)]);
    let primary = ["master_host", "master_port"].map(|name| label(&fields, name, name));
    write_rows(out, LINK, &[(&primary, &fields)]);

    let databases = numbered(&fields, "db").map(|(name, parts)| ([("db", name)], parts));
    write_numbered(out, DATABASE, databases.collect());
    let replicas = numbered(&fields, "slave").map(|(_, parts)| {
        let names = [("slave_ip", "ip"), ("slave_port", "port"), ("slave_state", "state")];
        (names.map(|(name, part)| label(&parts, name, part)), parts)
    });
    write_numbered(out, REPLICA, replicas.collect());
}

fn label<'a>(fields: &Fields<'a>, name: &'a str, field: &str) -> (&'a str, &'a str) {
    (name, fields.get(field).copied().unwrap_or_default())
}

/// The lines that are named `prefix` and a number, with their `name=value` parts.
fn numbered<'a>(fields: &Fields<'a>, prefix: &str) -> impl Iterator<Item = (&'a str, Fields<'a>)> {
    fields.iter().filter_map(move |(&name, &line)| {
        name.strip_prefix(prefix)?.parse::<u32>().ok()?;
        Some((name, line.split(',').filter_map(|part| part.split_once('=')).collect()))
    })
}

/// Two replicas may announce one address, and a series that is repeated spoils a scrape.
fn write_numbered<const N: usize>(
    out: &mut Exposition,
    rows: &[Row],
    lines: BTreeMap<[(&str, &str); N], Fields>,
) {
    write_rows(
        out,
        rows,
        &Vec::from_iter(lines.iter().map(|(labels, parts)| (&labels[..], parts))),
    );
}

fn write_rows(out: &mut Exposition, rows: &[Row], sources: &[(Labels, &Fields)]) {
    for &(field, name, kind, unit) in rows {
        let values = sources
            .iter()
            .filter_map(|(labels, fields)| Some((labels, number(fields.get(field)?)?)));
        for (index, (labels, value)) in values.enumerate() {
            if index == 0 {
                out.family(name, kind, format_args!("From {field} in INFO"));
            }
            out.sample(labels, value / unit);
        }
    }
}

fn number(text: &str) -> Option<f64> {
    match text {
        "ok" | "up" => Some(1.0),
        "err" | "down" => Some(0.0),
        _ => text.parse().ok(),
    }
}
