//! A client as CLIENT LIST and ACL LOG show it.

use super::{Address, Client, Role, Status, Waiting};
use crate::codec::resp::Protocol;

impl Client {
    /// A client's line in CLIENT LIST, without the line end.
    pub fn describe(&self, now_ms: i64) -> String {
        let (status, (peer, local)) = (self.status.lock().clone(), self.addresses());
        let letters = [
            ('O', status.role == Role::Monitor),
            ('S', status.role == Role::Replica),
            ('M', status.role == Role::Primary),
            ('P', status.subscriptions != [0; 3]),
            ('x', status.queued.is_some()),
            ('b', status.waiting != Waiting::No),
            ('U', matches!(self.address, Address::Unix(_))),
            ('e', self.is_spared()),
        ];
        let flags: String =
            letters.iter().filter(|(_, applies)| *applies).map(|(letter, _)| letter).collect();
        let seconds_since = |then_ms: i64| (now_ms - then_ms).max(0) / 1000;
        let [channels, patterns, shard_channels] = status.subscriptions;
        let (queued, queued_bytes) =
            status.queued.map_or((-1, 0), |(count, bytes)| (count as i64, bytes));
        let Status { db, input_bytes, input_spare_bytes, .. } = status;
        let output_bytes = status.output_bytes + self.footprint.inbox_bytes();
        format!(
            "id={} addr={peer} laddr={local} fd={} name={} age={} idle={} flags={} db={db} sub={channels} \
             psub={patterns} ssub={shard_channels} multi={queued} qbuf={input_bytes} qbuf-free={input_spare_bytes} argv-mem=0 \
             multi-mem={queued_bytes} obl=0 oll=0 omem={output_bytes} tot-mem={} events=r cmd={} user={} \
             redir=-1 resp={} lib-name={} lib-ver={}",
            self.id,
            self.descriptor,
            String::from_utf8_lossy(&status.name),
            seconds_since(self.created_ms),
            seconds_since(status.last_active_ms),
            if flags.is_empty() { "N" } else { &flags },
            self.footprint.total_bytes().max(input_bytes + output_bytes + queued_bytes),
            status.last_command.unwrap_or("NULL"),
            status
                .user
                .as_ref()
                .map_or("(superuser)".into(), |user| user.name().escape_ascii().to_string()),
            if status.protocol == Protocol::Resp3 { 3 } else { 2 },
            String::from_utf8_lossy(&status.library_name),
            String::from_utf8_lossy(&status.library_version),
        )
    }
}
