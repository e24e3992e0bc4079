//! INFO replication and ROLE, in the words that Sentinel and clients look for.

use std::fmt::Write as _;
use std::sync::atomic::Ordering::SeqCst;

use super::Replication;
use super::upstream::{Phase, Upstream};
use crate::engine::Context;
use crate::engine::monitoring::fields;

impl Replication {
    pub fn write_stats(&self, out: &mut String) {
        fields!(out,
            total_net_repl_input_bytes: self.traffic.input_bytes.load(SeqCst),
            total_net_repl_output_bytes: self.traffic.output_bytes.load(SeqCst),
            sync_full: self.full_syncs.get(),
            sync_partial_ok: self.partial_syncs.get(),
            sync_partial_err: self.refused_partial_syncs.get(),
        );
    }

    /// The backlog, with what replicas have yet to be sent.
    pub fn stream_bytes(&self) -> u64 {
        let history = &self.state.lock().history;
        history.end() - history.start()
    }

    pub fn write_info(&self, cx: &Context, out: &mut String) {
        let state = self.state.lock();
        let history = &state.history;
        fields!(out, role: if state.upstream.is_some() { "slave" } else { "master" });
        if let Some(upstream) = &state.upstream {
            write_link(cx, upstream, history.end(), out);
        }
        fields!(out, connected_slaves: state.replicas.len());
        if cx.config.min_replicas_to_write != 0 {
            fields!(out, min_slaves_good_slaves: state.count_good_replicas(cx.config));
        }
        for (index, replica) in state.replicas.iter().enumerate() {
            let (phase, offset, lag_seconds) = match replica.ack() {
                Some(ack) => ("online", ack.offset, ack.at.elapsed().as_secs()),
                None if replica.offset() == u64::MAX => ("wait_bgsave", 0, 0),
                None => ("send_bulk", 0, 0),
            };
            let (host, port) = (replica.host(), replica.hello.port);
            let _ = write!(
                out,
                "slave{index}:ip={host},port={port},state={phase},offset={offset},lag={lag_seconds}\r\n"
            );
        }
        let (previous_id, previous_end) =
            history.previous.clone().map_or(("0".repeat(40), -1), |(id, end)| (id, end as i64 + 1));
        fields!(out,
            master_failover_state: state.failover_phase(),
            master_replid: history.id,
            master_replid2: previous_id,
            master_repl_offset: history.end(),
            second_repl_offset: previous_end,
            repl_backlog_active: u8::from(history.is_valid),
            repl_backlog_size: cx.config.repl_backlog_size,
            repl_backlog_first_byte_offset: history.start() + u64::from(history.is_valid),
            repl_backlog_histlen: history.end() - history.start(),
        );
    }

    pub fn write_role(&self, cx: &mut Context) {
        let (state, reply) = (self.state.lock(), &mut *cx.reply);
        if let Some(upstream) = &state.upstream {
            let (phase, offset) = match upstream.status.lock().phase {
                Phase::Streaming => ("connected", upstream.feed.position().0 as i64),
                Phase::Syncing => ("sync", -1),
                Phase::Connecting | Phase::Failed(_) => ("connect", -1),
            };
            reply.array(5);
            reply.bulk("slave");
            reply.bulk(&upstream.primary.host);
            reply.int(upstream.primary.port.into());
            reply.bulk(phase);
            return reply.int(offset);
        }
        let online: Vec<_> =
            state.replicas.iter().filter_map(|replica| Some((replica, replica.ack()?))).collect();
        reply.array(3);
        reply.bulk("master");
        reply.int(state.history.end() as i64);
        reply.array(online.len());
        for (replica, ack) in online {
            reply.bulks([replica.host(), replica.hello.port.to_string(), ack.offset.to_string()]);
        }
    }
}

fn write_link(cx: &Context, upstream: &Upstream, received: u64, out: &mut String) {
    let status = upstream.status.lock();
    let client = status.client.as_ref().filter(|_| status.phase == Phase::Streaming);
    let idle_seconds =
        client.map(|client| (cx.db.now_ms - client.status.lock().last_active_ms).max(0) / 1000);
    fields!(out,
        master_host: upstream.primary.host.escape_debug(),
        master_port: upstream.primary.port,
        master_link_status: if client.is_some() { "up" } else { "down" },
        master_last_io_seconds_ago: idle_seconds.unwrap_or(-1),
        master_sync_in_progress: u8::from(status.phase == Phase::Syncing),
        slave_read_repl_offset: received,
        slave_repl_offset: upstream.feed.position().0.min(received),
    );
    match &status.phase {
        Phase::Syncing => fields!(out, master_sync_read_bytes: upstream.synced_bytes.load(SeqCst)),
        Phase::Failed(reason) => fields!(out, master_link_error: reason),
        _ => {}
    }
    fields!(out,
        master_current_sync_attempts: status.attempts.current,
        master_total_sync_attempts: status.attempts.total,
    );
    if let Some(since) = status.up_since.filter(|_| client.is_some()) {
        fields!(out, master_link_up_since_seconds: since.elapsed().as_secs());
    }
    if client.is_none() {
        fields!(out, master_link_down_since_seconds: status.down_since.map_or(-1, |since| since.elapsed().as_secs() as i64));
    }
    // Sentinel must not promote a replica that has stopped following.
    let priority =
        if matches!(status.phase, Phase::Failed(_)) { 0 } else { cx.config.replica_priority };
    fields!(out,
        slave_priority: priority,
        slave_read_only: u8::from(cx.config.replica_read_only),
        replica_announced: u8::from(cx.config.replica_announced),
    );
}
