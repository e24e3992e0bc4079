//! A client as CLIENT LIST and ACL LOG show it.

use std::sync::atomic::Ordering::Relaxed;

use super::{Address, Client, Role, Status, Waiting};
use crate::codec::resp::Protocol;

impl Client {
    /// The letters of its `flags` field.
    pub fn flags(&self) -> String {
        let status = self.status.lock();
        let tracker = status.tracker.upgrade();
        let letters = [
            ('O', status.role == Role::Monitor),
            ('S', status.role == Role::Replica),
            ('M', status.role == Role::Primary),
            ('P', status.subscriptions != [0; 3]),
            ('x', status.queued.is_some()),
            ('b', status.waiting != Waiting::No),
            ('t', tracker.is_some()),
            ('R', tracker.as_ref().is_some_and(|tracker| tracker.is_broken.load(Relaxed))),
            ('B', tracker.as_ref().is_some_and(|tracker| tracker.is_broadcast)),
            ('U', matches!(self.address, Address::Unix(_))),
            ('r', status.habits.reads_from_replica),
            ('e', self.is_spared()),
            ('T', status.habits.leaves_keys_untouched),
        ];
        let flags: String =
            letters.iter().filter(|(_, applies)| *applies).map(|(letter, _)| letter).collect();
        if flags.is_empty() { "N".into() } else { flags }
    }

    /// A client's line in CLIENT LIST, without the line end.
    pub fn describe(&self, now_ms: i64) -> String {
        let (status, (peer, local)) = (self.status.lock().clone(), self.addresses());
        // Redis has no such field, and some of its clients refuse one that they do not know.
        let capabilities = if status.habits.follows_redirects { " capa=r" } else { "" };
        let redirect = status.tracker.upgrade().map_or(-1, |tracker| tracker.redirect_id() as i64);
        let seconds_since = |then_ms: i64| (now_ms - then_ms).max(0) / 1000;
        let [channels, patterns, shard_channels] = status.subscriptions;
        let (queued, queued_bytes) =
            status.queued.map_or((-1, 0), |(count, bytes)| (count as i64, bytes));
        let Status { db, input_bytes, input_spare_bytes, watched_count, traffic, .. } = status;
        let Status { output_capacity, output_bytes_peak, .. } = status;
        let output_bytes = status.output_bytes + self.footprint.inbox_bytes();
        format!(
            "id={} addr={peer} laddr={local} fd={} name={} age={} idle={} flags={}{capabilities} db={db} sub={channels} \
             psub={patterns} ssub={shard_channels} multi={queued} watch={watched_count} qbuf={input_bytes} qbuf-free={input_spare_bytes} argv-mem=0 \
             multi-mem={queued_bytes} rbs={output_capacity} rbp={output_bytes_peak} obl=0 oll=0 omem={output_bytes} tot-mem={} events=r cmd={} user={} \
             redir={redirect} resp={} lib-name={} lib-ver={} tot-net-in={} tot-net-out={} tot-cmds={}",
            self.id,
            self.descriptor,
            String::from_utf8_lossy(&status.name),
            seconds_since(self.created_ms),
            seconds_since(status.last_active_ms),
            self.flags(),
            self.footprint.total_bytes().max(input_bytes + output_bytes + queued_bytes),
            status.last_command.unwrap_or("NULL"),
            status
                .user
                .as_ref()
                .map_or("(superuser)".into(), |user| user.name().escape_ascii().to_string()),
            if status.protocol == Protocol::Resp3 { 3 } else { 2 },
            String::from_utf8_lossy(&status.library_name),
            String::from_utf8_lossy(&status.library_version),
            traffic.input_bytes,
            traffic.output_bytes,
            traffic.commands,
        )
    }
}
