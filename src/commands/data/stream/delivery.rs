//! What a consumer's read or claim does to its group, and how that is logged.

use super::ids::{self, Ids};
use super::{no_key_or_group, reply_entry, reply_id};
use crate::base::number::format_int;
use crate::codec::resp::Reply;
use crate::commands::data::prelude::*;
use crate::types::Stream;
use crate::types::stream::{COUNTER_MAX, Delivery, Entries, Group, StreamId};

pub const CONSUMER_CREATED: Event = Event::stream("xgroup-createconsumer");

#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

/// One consumer's access to its group during one command.
pub struct Turn<'a> {
    pub group: &'a mut Group,
    pub entries: &'a Entries,
    pub reply: &'a mut Reply,
    pub now_ms: i64,
    consumer: &'a [u8],
    /// Reading its own history does not make a consumer active.
    is_rereading: bool,
    changes: Changes,
}

#[derive(Default)]
struct Changes {
    created_consumer: bool,
    /// In order, with neighbours that got the same time and count together.
    assigned: Vec<(Delivery, Ids)>,
    dropped: Ids,
    /// The last delivered ID and the entries read, if they changed.
    position: Option<(StreamId, Option<i64>)>,
}

/// Runs `work` for a consumer, which is created if need be, then declares and logs what it changed.
pub fn take_turn(
    cx: &mut DataContext,
    member: Member,
    work: impl FnOnce(&mut Turn),
) -> CommandResult {
    let (Member { key, group: name, consumer }, now_ms) = (member, cx.db.now_ms);
    let turn = |group: &mut Group, entries: &Entries| {
        let position = |group: &Group| (group.last_delivered_id, group.entries_read);
        let (before, changes) = (position(group), Changes::default());
        let mut turn = Turn {
            group,
            entries,
            reply: cx.reply,
            now_ms,
            consumer,
            is_rereading: false,
            changes,
        };
        turn.changes.created_consumer = turn.group.add_consumer(consumer, now_ms);
        work(&mut turn);
        if let Some(consumer) = turn.group.consumer_mut(consumer) {
            consumer.seen_ms = now_ms;
            if !turn.changes.assigned.is_empty() && !turn.is_rereading {
                consumer.active_ms = now_ms;
            }
        }
        Changes { position: Some(position(turn.group)).filter(|it| *it != before), ..turn.changes }
    };
    let changes = cx.db.get_mut::<Stream>(key)?.and_then(|stream| stream.update_group(name, turn));
    changes.ok_or_else(|| no_key_or_group(key, name))?.declare(cx, member);
    Ok(())
}

impl Changes {
    fn declare(self, cx: &mut DataContext, Member { key, group, consumer }: Member) {
        if self.created_consumer {
            cx.db.notify(key, CONSUMER_CREATED);
            cx.log(&[b"XGROUP", &b"CREATECONSUMER"[..], key, group, consumer]);
        }
        ids::log(cx, &[b"XACK", key, group], &self.dropped, &[]);
        for (delivery, assigned) in &self.assigned {
            let (time, count) = (format_int(delivery.time_ms), format_int(delivery.count));
            let options: Args = &[b"TIME", &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"];
            ids::log(cx, &[b"XCLAIM", key, group, consumer, b"0"], assigned, options);
        }
        if let Some((id, entries_read)) = self.position {
            let read = format_int(entries_read.unwrap_or(-1));
            cx.log(&[b"XGROUP", &b"SETID"[..], key, group, &id.text(), b"ENTRIESREAD", &read]);
        }
        let assigned: usize = self.assigned.iter().map(|(_, ids)| ids.len()).sum();
        let moved = usize::from(self.position.is_some());
        let created = usize::from(self.created_consumer);
        cx.db.changed_quietly(key, created + (assigned + self.dropped.len()).max(moved));
    }
}

pub fn redelivered(count: u64) -> u64 {
    COUNTER_MAX.min(count + 1)
}

impl Turn<'_> {
    /// Makes an entry that exists pending for the consumer.
    pub fn assign(&mut self, id: StreamId, delivery: Delivery) {
        self.group.assign(id, self.consumer, delivery);
        match self.changes.assigned.last_mut() {
            Some((same, ids)) if *same == delivery => ids.push(id),
            _ => self.changes.assigned.push((delivery, Ids::from_slice(&[id]))),
        }
    }

    /// Takes a deleted entry off the pending list.
    pub fn drop_pending(&mut self, id: StreamId) {
        if self.group.acknowledge(id) {
            self.changes.dropped.push(id);
        }
    }

    pub fn dropped(&self) -> &[StreamId] {
        &self.changes.dropped
    }

    /// Replies with entries that the group has not had yet.
    pub fn deliver_new(&mut self, count: usize, needs_ack: bool) {
        let (entries, header, mut len) = (self.entries, self.reply.defer(), 0);
        let first_id = entries.first_id();
        for entry in entries.after(self.group.last_delivered_id).take(count) {
            self.group.advance(entry.id, entries, first_id);
            if needs_ack {
                self.assign(entry.id, Delivery { time_ms: self.now_ms, count: 1 });
            }
            reply_entry(self.reply, entry);
            len += 1;
        }
        self.reply.finish_array(header, len);
    }

    /// Replies with the consumer's own pending entries from `first` on.
    pub fn deliver_again(&mut self, first: StreamId, count: usize) {
        self.is_rereading = true;
        let consumer = self.group.consumers().get(self.consumer).into_iter();
        let ids: Ids = consumer.flat_map(|it| it.pending_from(first)).take(count).collect();
        self.reply.array(ids.len());
        for id in ids {
            if let Some((entry, pending)) = self.entries.get(id).zip(self.group.pending().get(&id))
            {
                let count = redelivered(pending.delivery.count);
                self.assign(id, Delivery { time_ms: self.now_ms, count });
                reply_entry(self.reply, entry);
            } else {
                self.reply.array(2);
                reply_id(self.reply, id);
                self.reply.null_array();
            }
        }
    }
}
