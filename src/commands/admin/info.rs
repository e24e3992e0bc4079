//! INFO.

use std::fmt::Write as _;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::prelude::*;
use crate::base::REDIS_VERSION;
use crate::base::clock;
use crate::base::memory;
use crate::config::Keyword;

use crate::engine::clients::{Role, Waiting};
use crate::engine::monitoring::fields;
use crate::engine::pubsub::Space;
use crate::store::keyspace;

pub const COMMANDS: &[Command] =
    &[Command::new("info", -1, info, &[F::LOADING, F::STALE], &[C::DANGEROUS]).all_shards()];

type Section = fn(&Context, &Services, &mut String);

/// Each section's title, whether a bare INFO includes it, and what writes it.
const SECTIONS: &[(&str, bool, Section)] = &[
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory),
    ("Persistence", true, |cx, services, out| services.jobs.write_info(cx, out)),
    ("Stats", true, stats),
    ("Replication", true, |cx, services, out| services.replication.write_info(cx, out)),
    ("CPU", true, cpu),
    ("Modules", true, |_, _, _| {}),
    ("Commandstats", false, commandstats),
    ("Errorstats", true, errorstats),
    ("Latencystats", false, latencystats),
    ("Cluster", true, |_, _, out| out.push_str("cluster_enabled:0\r\n")),
    ("Keyspace", true, keyspace),
];

pub fn info(cx: &mut Context, services: &Arc<Services>, args: Args) -> CommandResult {
    let asked = |name: &str| args[1..].iter().any(|arg| is(arg, name));
    let (wants_all, wants_default) =
        (asked("all") || asked("everything"), args.len() == 1 || asked("default"));
    let mut out = String::new();
    for &(title, is_default, write) in SECTIONS {
        if wants_all || (wants_default && is_default) || asked(title) {
            let _ = write!(out, "{}# {title}\r\n", if out.is_empty() { "" } else { "\r\n" });
            write(cx, services, &mut out);
        }
    }
    cx.reply.verbatim(b"txt", out);
    Ok(())
}

fn one_line(path: Option<&std::path::Path>) -> String {
    path.map(|path| path.display().to_string().replace(char::is_control, " ")).unwrap_or_default()
}

fn server(cx: &Context, services: &Services, out: &mut String) {
    let (system, uptime_seconds) =
        (rustix::system::uname(), cx.engine.monitoring.started.elapsed().as_secs());
    let os = [system.sysname(), system.release(), system.machine()]
        .map(|part| part.to_string_lossy())
        .join(" ");
    let backend = services.network_backend.get().copied().unwrap_or_default();
    fields!(out,
        redis_version: REDIS_VERSION,
        redis_git_sha1: "00000000",
        redis_git_dirty: 0,
        server_name: "ringkeep",
        ringkeep_version: env!("CARGO_PKG_VERSION"),
        redis_mode: "standalone",
        os: os,
        arch_bits: usize::BITS,
        multiplexing_api: backend,
        io_backend: backend,
        threads: cx.engine.workers.len(),
        process_id: std::process::id(),
        process_supervised: cx.config.supervised.name(),
        run_id: cx.engine.monitoring.run_id,
        tcp_port: if cx.config.port == 0 { cx.config.tls_port } else { cx.config.port },
        server_time_usec: clock::unix_us(),
        uptime_in_seconds: uptime_seconds,
        uptime_in_days: uptime_seconds / 86_400,
        hz: 10,
        configured_hz: 10,
        lru_clock: cx.db.usage_clock().with_idle_seconds(0),
        executable: one_line(std::env::current_exe().ok().as_deref()),
        config_file: one_line(cx.config.config_file.as_deref()),
    );
}

fn clients(cx: &Context, services: &Services, out: &mut String) {
    let (mut connected, mut blocked, mut subscribers, mut input_bytes_max, mut output_bytes_max) =
        (0, 0, 0, 0, 0);
    let (mut watching, mut with_deadline) = (0, 0);
    for client in cx.engine.clients.all() {
        let status = client.status.lock();
        connected += usize::from(status.role != Role::Replica);
        blocked += usize::from(status.waiting != Waiting::No);
        subscribers += usize::from(status.subscriptions != [0; 3]);
        watching += usize::from(status.watched_count > 0);
        with_deadline += usize::from(status.has_deadline);
        input_bytes_max = status.input_bytes.max(input_bytes_max);
        output_bytes_max =
            output_bytes_max.max(status.output_bytes + client.footprint.inbox_bytes());
    }
    let (watched_keys, awaited_keys) = cx.db.interest_counts();
    fields!(out,
        connected_clients: connected,
        cluster_connections: 0,
        maxclients: cx.config.maxclients,
        client_recent_max_input_buffer: input_bytes_max,
        client_recent_max_output_buffer: output_bytes_max,
        blocked_clients: blocked,
        pubsub_clients: subscribers,
        tracking_clients: cx.engine.trackers.client_count(),
        watching_clients: watching,
        clients_in_timeout_table: with_deadline,
        total_watched_keys: watched_keys,
        total_blocking_keys: awaited_keys,
    );
    pause(cx, services, out);
}

fn pause(cx: &Context, services: &Services, out: &mut String) {
    let (gate, now_ms) = (&cx.engine.gate, cx.db.now_ms);
    let (reason, actions) = match gate.pause_left_ms(now_ms) {
        _ if !gate.stops_writes(now_ms) => ("none", "none"),
        1.. => ("client_pause", if gate.stops_all(now_ms) { "all" } else { "write" }),
        _ if services.replication.is_failing_over() => ("failover_in_progress", "write"),
        _ => ("shutdown_in_progress", "write"),
    };
    fields!(out,
        paused_reason: reason,
        paused_actions: actions,
        paused_timeout_milliseconds: gate.pause_left_ms(now_ms),
    );
}

fn human(bytes: usize) -> String {
    match (bytes.max(1).ilog2() / 10).min(5) as usize {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.2}{}",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            ["K", "M", "G", "T", "P"][power - 1]
        ),
    }
}

fn memory(cx: &Context, services: &Services, out: &mut String) {
    let (used, resident, system) =
        (memory::used_bytes(), memory::resident_bytes(), rustix::system::sysinfo());
    for (name, bytes) in [
        ("used_memory", used),
        ("used_memory_rss", resident),
        ("used_memory_peak", memory::peak_bytes()),
        ("total_system_memory", system.totalram as usize * system.mem_unit as usize),
        ("maxmemory", cx.config.maxmemory as usize),
    ] {
        let _ = write!(out, "{name}:{bytes}\r\n{name}_human:{}\r\n", human(bytes));
    }
    let load = |figure: &AtomicUsize| figure.load(Relaxed);
    let scripts = &cx.engine.scripts.usage;
    let (mut client_bytes, mut replica_bytes) = (0, 0);
    for client in cx.engine.clients.all() {
        let status = client.status.lock();
        match status.role {
            // Replicas share one copy of the stream.
            Role::Replica => replica_bytes = status.output_bytes.max(replica_bytes),
            _ => client_bytes += client.footprint.total_bytes(),
        }
    }
    let percent =
        |part: usize, whole: usize| format!("{:.2}%", part as f64 * 100.0 / whole.max(1) as f64);
    let script_bytes = load(&scripts.script_heap_bytes);
    let vm_bytes = script_bytes + load(&scripts.function_heap_bytes);
    let stream_bytes = services.replication.stream_bytes();
    fields!(out,
        used_memory_peak_perc: percent(used, memory::peak_bytes()),
        used_memory_startup: cx.engine.startup_bytes(),
        used_memory_dataset: cx.engine.dataset_bytes(),
        used_memory_dataset_perc: percent(cx.engine.dataset_bytes(), used.saturating_sub(cx.engine.startup_bytes())),
        used_memory_overhead: used.saturating_sub(cx.engine.dataset_bytes()),
        used_memory_lua: script_bytes,
        used_memory_lua_human: human(script_bytes),
        used_memory_vm_eval: script_bytes,
        used_memory_vm_total: vm_bytes,
        used_memory_vm_total_human: human(vm_bytes),
        used_memory_vm_functions: load(&scripts.function_heap_bytes),
        number_of_cached_scripts: load(&scripts.script_count),
        number_of_functions: load(&scripts.function_count),
        number_of_libraries: load(&scripts.library_count),
        maxmemory_policy: cx.config.maxmemory_policy.name(),
        mem_fragmentation_ratio: format_args!("{:.2}", resident as f64 / used.max(1) as f64),
        mem_fragmentation_bytes: resident as i64 - used as i64,
        mem_not_counted_for_evict: cx.engine.memory_not_counted(),
        mem_replication_backlog: stream_bytes.min(cx.config.repl_backlog_size),
        mem_total_replication_buffers: stream_bytes,
        mem_clients_slaves: replica_bytes,
        mem_clients_normal: client_bytes,
        mem_aof_buffer: cx.engine.journal.pending_bytes(),
        mem_allocator: "mimalloc",
        active_defrag_running: u8::from(cx.engine.monitoring.compaction.is_running.load(Relaxed)),
        lazyfree_pending_objects: keyspace::pending_free().0,
        lazyfreed_objects: keyspace::freed_objects(),
    );
}

fn stats(cx: &Context, services: &Services, out: &mut String) {
    let (stats, pubsub, tally) = (&cx.engine.stats, &cx.engine.pubsub, cx.db.tally());
    let [commands_per_second, input_per_second, output_per_second] = stats.rates();
    fields!(out,
        total_connections_received: stats.sum(|lane| &lane.connections_accepted),
        total_commands_processed: stats.calls(),
        instantaneous_ops_per_sec: commands_per_second.round(),
        total_net_input_bytes: stats.sum(|lane| &lane.input_bytes),
        total_net_output_bytes: stats.sum(|lane| &lane.output_bytes),
        instantaneous_input_kbps: format_args!("{:.2}", input_per_second / 1024.0),
        instantaneous_output_kbps: format_args!("{:.2}", output_per_second / 1024.0),
        rejected_connections: stats.sum(|lane| &lane.connections_rejected),
        expired_keys: tally.expired_keys,
        expired_subkeys: tally.expired_fields,
        expired_fields: tally.expired_fields,
        evicted_keys: tally.evicted_keys,
        evicted_clients: stats.sum(|lane| &lane.evicted_clients),
        keyspace_hits: tally.hits,
        keyspace_misses: tally.misses,
        pubsub_channels: pubsub.name_count(Space::Channel),
        pubsub_patterns: pubsub.name_count(Space::Pattern),
        pubsubshard_channels: pubsub.name_count(Space::Shard),
        active_defrag_hits: cx.engine.monitoring.compaction.moved_blocks.load(Relaxed),
        latest_fork_usec: services.jobs.latest_cut_us(),
        total_forks: services.jobs.fork_count(),
        slave_expires_tracked_keys: cx.db.own_deadline_count(),
        tracking_total_keys: cx.engine.keyspace.caching.size().keys,
        tracking_total_items: cx.db.cached_reader_count(),
        tracking_total_prefixes: cx.engine.trackers.prefix_count(),
        total_error_replies: stats.errors().total,
        total_reads_processed: stats.sum(|lane| &lane.reads),
        total_writes_processed: stats.sum(|lane| &lane.writes),
        client_query_buffer_limit_disconnections: stats.sum(|lane| &lane.query_limit_disconnections),
        client_output_buffer_limit_disconnections: stats.sum(|lane| &lane.output_limit_disconnections),
        acl_access_denied_auth: cx.engine.acl.denials.count("auth"),
        acl_access_denied_cmd: cx.engine.acl.denials.count("command"),
        acl_access_denied_key: cx.engine.acl.denials.count("key"),
        acl_access_denied_channel: cx.engine.acl.denials.count("channel"),
    );
    services.replication.write_stats(out);
}

fn cpu(_: &Context, _: &Services, out: &mut String) {
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    // After the command's name in parentheses, the four times are the 12th to the 15th field.
    let ticks = stat.rsplit(") ").next().unwrap_or_default().split(' ').skip(11);
    for (name, ticks) in ["user", "sys", "user_children", "sys_children"].into_iter().zip(ticks) {
        let seconds = ticks.parse().unwrap_or(0.0) / rustix::param::clock_ticks_per_second() as f64;
        let _ = write!(out, "used_cpu_{name}:{seconds:.6}\r\n");
    }
}

fn commandstats(cx: &Context, _: &Services, out: &mut String) {
    for command in cx.engine.commands.table.iter() {
        let crate::engine::monitoring::CommandTotals {
            calls, duration_us, failed, rejected, ..
        } = cx.engine.stats.command(command);
        if calls + rejected > 0 {
            let (name, mean_us) = (command.name, duration_us as f64 / calls.max(1) as f64);
            let _ = write!(
                out,
                "cmdstat_{name}:calls={calls},usec={duration_us},usec_per_call={mean_us:.2},\
                 rejected_calls={rejected},failed_calls={failed}\r\n"
            );
        }
    }
}

fn errorstats(cx: &Context, _: &Services, out: &mut String) {
    for (code, count) in cx.engine.stats.errors().by_code {
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"#:".contains(&byte);
        let code: String =
            code.iter().map(|&byte| if is_plain(byte) { byte.into() } else { '_' }).collect();
        let _ = write!(out, "errorstat_{code}:count={count}\r\n");
    }
}

fn latencystats(cx: &Context, _: &Services, out: &mut String) {
    for command in cx.engine.commands.table.iter().filter(|_| cx.config.latency_tracking) {
        let totals = cx.engine.stats.command(command);
        let figure =
            |&percent: &f64| Some(format!("p{percent}={}.000", totals.percentile_us(percent)?));
        let figures: Vec<_> =
            cx.config.latency_tracking_info_percentiles.iter().filter_map(figure).collect();
        if !figures.is_empty() {
            let _ =
                write!(out, "latency_percentiles_usec_{}:{}\r\n", command.name, figures.join(","));
        }
    }
}

fn keyspace(cx: &Context, _: &Services, out: &mut String) {
    for db in 0..cx.db.databases() {
        let keyspace::Counts { keys, expiring, expiry_ms_sum, with_field_expiry } =
            cx.db.counts(db);
        if keys > 0 {
            let mean_ttl_ms =
                (expiry_ms_sum / expiring.max(1) as i128 - i128::from(cx.db.now_ms)).max(0);
            let _ = write!(
                out,
                "db{db}:keys={keys},expires={expiring},avg_ttl={mean_ttl_ms},subexpiry={with_field_expiry}\r\n"
            );
        }
    }
}
