//! What a command leaves behind besides its changes: log records, notifications and wake-ups.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::cached::Stale;
use super::hash::KeyHash;
use super::interest::DbKey;
use crate::base::buffer;
use crate::base::memory::Overhead;
use crate::codec::resp::{FRAMING_BYTES_MAX, write_bulk, write_command, write_header};
use crate::config::KeyspaceEvents;
use crate::store::journal::{Piece, Record};
use crate::types::Text;

/// Scratch space above this size is not kept for the next command.
const KEPT_BYTES_MAX: usize = 1 << 20;

/// A keyspace event: its class in `notify-keyspace-events`, and its name.
#[derive(Clone, Copy)]
pub struct Event {
    pub class: KeyspaceEvents,
    pub name: &'static str,
}

macro_rules! event_classes {
    ($($method:ident $class:ident)*) => {
        impl Event {$(
            pub const fn $method(name: &'static str) -> Self {
                Event { class: KeyspaceEvents::$class, name }
            }
        )*}
    };
}

event_classes!(generic GENERIC string STRING list LIST set SET hash HASH zset ZSET stream STREAM);

pub struct Notification {
    pub event: Event,
    pub key: DbKey,
}

/// Collected during one atomic unit: a command, a transaction or a script.
#[derive(Default)]
pub struct Effects {
    log: Vec<u8>,
    overhead: Overhead,
    /// The database and end offset of each stretch of `log`.
    stretches: Vec<(u32, usize)>,
    commands: usize,
    /// Where the running command's own effects begin in `log`.
    own_start: usize,
    /// Whether anything but expiry was logged.
    pub(super) wrote: bool,
    /// The keys written, while readers have to wait for writes.
    pub(super) written: Vec<(usize, KeyHash)>,
    /// Whether a whole database was replaced.
    pub(super) barrier: bool,
    /// Keys that were created empty, and that no change has confirmed yet.
    pub(super) created: Vec<(usize, SmallVec<[u8; 32]>)>,
    /// The batch that must be released before anyone learns the outcome.
    pub gate: u64,
    pub notifications: Vec<Notification>,
    /// What clients have to drop from their caches: these keys, or everything.
    pub stale: Vec<Stale>,
    pub is_all_stale: bool,
    /// Changed keys that clients are blocked on.
    pub ready: VecDeque<DbKey>,
}

impl Effects {
    pub(super) fn log(&mut self, db: usize, args: &[impl AsRef<[u8]>]) {
        self.reserve(args, 0);
        write_command(&mut self.log, args);
        self.end_command(db);
    }

    /// As [`Effects::log`], with `text` as an argument between two runs of others.
    pub(super) fn log_around(&mut self, db: usize, before: &[&[u8]], text: Text, after: &[&[u8]]) {
        self.reserve(&[before, after].concat(), text.len() + FRAMING_BYTES_MAX);
        let log = &mut self.log;
        write_header(log, b'*', before.len() + 1 + after.len());
        before.iter().for_each(|arg| write_bulk(log, arg));
        write_header(log, b'$', text.len());
        text.pieces().chain([&b"\r\n"[..]]).for_each(|piece| log.extend_from_slice(piece));
        after.iter().for_each(|arg| write_bulk(log, arg));
        self.end_command(db);
    }

    fn reserve(&mut self, args: &[impl AsRef<[u8]>], more_bytes: usize) {
        let bytes: usize = args.iter().map(|arg| arg.as_ref().len() + FRAMING_BYTES_MAX).sum();
        buffer::reserve(&mut self.log, FRAMING_BYTES_MAX + bytes + more_bytes, &mut self.overhead);
    }

    /// What the unit has logged so far.
    #[inline]
    pub fn log_bytes(&self) -> usize {
        self.log.len()
    }

    fn end_command(&mut self, db: usize) {
        self.commands += 1;
        match self.stretches.last_mut() {
            Some((last_db, end)) if *last_db == db as u32 => *end = self.log.len(),
            _ => self.stretches.push((db as u32, self.log.len())),
        }
    }

    #[inline]
    pub fn begin_command(&mut self) {
        self.own_start = self.log.len();
    }

    /// Logs the removal of something that was due before the running command began, and so has
    /// to be replayed before any effect that the command has logged already.
    pub(super) fn log_expiry(&mut self, db: usize, args: &[impl AsRef<[u8]>]) {
        let end = self.log.len();
        self.log(db, args);
        let added = self.log.len() - end;
        let stretch_start = self.stretches.iter().rev().nth(1).map_or(0, |&(_, end)| end);
        let start = self.own_start.max(stretch_start);
        self.log[start..].rotate_right(added);
        self.own_start = start + added;
    }

    #[inline]
    pub(super) fn has_log(&self) -> bool {
        self.commands != 0
    }

    /// Moves the log into `record`. Several commands become one transaction.
    pub(super) fn drain_log(&mut self, record: &mut Record<'_>) {
        let is_transaction = std::mem::take(&mut self.commands) > 1;
        let (mut db, mut start) = (self.stretches[0].0, 0);
        record.reserve(self.log.len() + 2 * FRAMING_BYTES_MAX);
        if is_transaction {
            record.push(Piece::Commands { db, bytes: b"*1\r\n$5\r\nMULTI\r\n" });
        }
        for (stretch_db, end) in self.stretches.drain(..) {
            let bytes = &mut self.log[start..end];
            (db, start) = (stretch_db, end);
            if self.barrier && !is_transaction && is_flush(bytes) {
                record.push(Piece::Flush { db, bytes });
            } else {
                buffer::consume(bytes, |bytes| record.push(Piece::Commands { db, bytes }));
            }
        }
        if is_transaction {
            record.push(Piece::Commands { db, bytes: b"*1\r\n$4\r\nEXEC\r\n" });
        }
        self.own_start = 0;
        self.log.clear();
        if self.log.capacity() > KEPT_BYTES_MAX {
            (self.log, self.stretches) = Default::default();
            self.overhead.set(0);
        }
    }
}

fn is_flush(command: &[u8]) -> bool {
    // The name follows "*n\r\n$n\r\n".
    command.get(8..13).is_some_and(|name| name.eq_ignore_ascii_case(b"FLUSH"))
}
