//! LATENCY, MONITOR and TIME.

use std::fmt::Write as _;

use super::prelude::*;
use crate::base::clock;
use crate::engine::clients::Role;
use crate::engine::table::Registered;

const ADMIN_NO_SCRIPT: &[F] = &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE];
const HELP: &[F] = &[F::LOADING, F::STALE];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("time", 1, time, &[F::LOADING, F::STALE, F::FAST], &[]),
    Command::new("monitor", 1, monitor, ADMIN_NO_SCRIPT, &[]),
    Command::container("latency", &[
        Command::new("latency|latest", 2, latency_latest, ADMIN_NO_SCRIPT, &[]),
        Command::new("latency|history", 3, latency_history, ADMIN_NO_SCRIPT, &[]),
        Command::new("latency|graph", 3, latency_graph, ADMIN_NO_SCRIPT, &[]),
        Command::new("latency|doctor", 2, latency_doctor, ADMIN_NO_SCRIPT, &[]),
        Command::new("latency|reset", -2, latency_reset, ADMIN_NO_SCRIPT, &[]),
        Command::new("latency|histogram", -2, latency_histogram, ADMIN_NO_SCRIPT, &[]),
        Command::new("latency|help", 2, |cx, _| help(cx.reply, "LATENCY", LATENCY_HELP), HELP, &[]),
    ]),
];

const LATENCY_HELP: &[&str] = &[
    "DOCTOR",
    "    A summary of all events.",
    "GRAPH <event>",
    "    A bar for each of the event's spikes.",
    "HISTOGRAM [<command> ...]",
    "    Calls by duration, for these commands or all.",
    "HISTORY <event>",
    "    The time and length of the event's spikes.",
    "LATEST",
    "    The last and the worst spike of each event.",
    "RESET [<event> ...]",
    "    Forget these events, or all.",
];

fn time(cx: &mut Context, _: Args) -> CommandResult {
    let now_us = clock::unix_us();
    cx.reply.bulks([now_us / 1_000_000, now_us % 1_000_000].map(|part| part.to_string()));
    Ok(())
}

fn monitor(cx: &mut Context, _: Args) -> CommandResult {
    if !cx.can_wait() {
        return Err(Error::new("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if std::mem::replace(&mut cx.session.client.status.lock().role, Role::Monitor) != Role::Monitor
    {
        cx.engine.monitoring.monitors.add(&cx.session.client);
        cx.reply.ok();
    }
    Ok(())
}

fn latency_latest(cx: &mut Context, _: Args) -> CommandResult {
    let events = cx.engine.monitoring.latencies.events();
    cx.reply.array(events.len());
    for (event, spikes) in events {
        let (second, duration_ms) = spikes.samples.back().copied().unwrap_or_default();
        cx.reply.array(4);
        cx.reply.bulk(event);
        [second, duration_ms as i64, spikes.worst_ms as i64]
            .into_iter()
            .for_each(|value| cx.reply.int(value));
    }
    Ok(())
}

fn samples_of(cx: &Context, event: &[u8]) -> Vec<(i64, u64)> {
    let events = cx.engine.monitoring.latencies.events().into_iter();
    events
        .filter(|(name, _)| name.as_bytes() == event)
        .flat_map(|(_, spikes)| spikes.samples)
        .collect()
}

fn latency_history(cx: &mut Context, args: Args) -> CommandResult {
    let samples = samples_of(cx, args[2]);
    cx.reply.array(samples.len());
    for (second, duration_ms) in samples {
        cx.reply.array(2);
        cx.reply.int(second);
        cx.reply.int(duration_ms as i64);
    }
    Ok(())
}

fn latency_graph(cx: &mut Context, args: Args) -> CommandResult {
    let samples = samples_of(cx, args[2]);
    let durations = samples.iter().map(|&(_, duration_ms)| duration_ms);
    let Some((low, high)) = durations.clone().min().zip(durations.max()) else {
        return Err(Error::from_parts(&[b"ERR No samples available for event '", args[2], b"'"]));
    };
    let mut graph = format!("{} - high {high} ms, low {low} ms\n", args[2].escape_ascii());
    for (second, duration_ms) in samples {
        let (age, bar) =
            (cx.db.now_ms / 1000 - second, "#".repeat((duration_ms * 50).div_ceil(high) as usize));
        let _ = writeln!(graph, "{age:>6} s ago {duration_ms:>6} ms {bar}");
    }
    cx.reply.verbatim(b"txt", graph);
    Ok(())
}

fn latency_doctor(cx: &mut Context, _: Args) -> CommandResult {
    let mut report = match cx.config.latency_monitor_threshold {
        0 => "Latency monitoring is off. Turn it on with CONFIG SET latency-monitor-threshold <ms>.\n".into(),
        threshold_ms => format!("Events of {threshold_ms} ms or more (SLOWLOG GET names the commands):\n"),
    };
    for (event, spikes) in cx.engine.monitoring.latencies.events() {
        let count = spikes.samples.len() as u64;
        let mean_ms =
            spikes.samples.iter().map(|&(_, duration_ms)| duration_ms).sum::<u64>() / count.max(1);
        let _ = writeln!(
            report,
            "{event}: {count} latency spikes, mean {mean_ms} ms, worst {} ms",
            spikes.worst_ms
        );
    }
    cx.reply.verbatim(b"txt", report);
    Ok(())
}

fn latency_reset(cx: &mut Context, args: Args) -> CommandResult {
    let chosen = |event: &str| args.len() == 2 || args[2..].contains(&event.as_bytes());
    cx.reply.count(cx.engine.monitoring.latencies.reset(chosen));
    Ok(())
}

fn latency_histogram(cx: &mut Context, args: Args) -> CommandResult {
    let is_chosen = |command: &&Registered| {
        let parent = command.name.split('|').next().unwrap_or_default();
        args.len() == 2 || args[2..].iter().any(|name| is(name, command.name) || is(name, parent))
    };
    let (header, mut shown) = (cx.reply.defer(), 0);
    for command in cx.engine.commands.table.iter().filter(is_chosen) {
        let cumulative = cx.engine.stats.command(command).cumulative;
        let Some(&(_, calls)) = cumulative.last() else { continue };
        shown += 1;
        cx.reply.bulk(command.name);
        cx.reply.map(2);
        cx.reply.bulk("calls");
        cx.reply.int(calls as i64);
        cx.reply.bulk("histogram_usec");
        cx.reply.map(cumulative.len());
        cumulative
            .into_iter()
            .flat_map(<[u64; 2]>::from)
            .for_each(|value| cx.reply.int(value as i64));
    }
    cx.reply.finish_map(header, shown);
    Ok(())
}
