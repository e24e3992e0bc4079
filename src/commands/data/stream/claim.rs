//! XCLAIM and XAUTOCLAIM: moving pending entries to another consumer.

use super::delivery::{Member, Turn, redelivered, take_turn};
use super::ids::{self, Ids};
use super::{find_group, reply_each, reply_entry, reply_id};
use crate::codec::resp::Reply;
use crate::commands::data::prelude::*;
use crate::types::stream::{Delivery, StreamId};

const AUTO_COUNT_DEFAULT: usize = 100;
const AUTO_COUNT_MAX: i64 = i64::MAX / 16;
/// XAUTOCLAIM looks at no more than this many pending entries for each that it may claim.
const AUTO_ATTEMPTS_PER_CLAIM: usize = 10;

#[derive(Default)]
struct Claim {
    idle_ms_min: i64,
    /// Now, unless given.
    time_ms: Option<i64>,
    count: Option<u64>,
    /// Also claims entries that are not pending.
    force: bool,
    just_id: bool,
    last_id: StreamId,
}

fn number(arg: &[u8], what: &str, command: &str) -> Result<i64, Error> {
    args::int(arg).map_err(|_| Error::new(format!("Invalid {what} argument for {command}")))
}

impl Claim {
    fn new(idle_ms_min: &[u8], command: &str) -> Result<Self, Error> {
        let idle_ms_min = number(idle_ms_min, "min-idle-time", command)?;
        Ok(Claim { idle_ms_min, ..Claim::default() })
    }

    fn parse_options(&mut self, cx: &DataContext, mut options: Options) -> CommandResult {
        while let Some(&option) = options.0.first() {
            if options.flag("force") {
                self.force = true;
            } else if options.flag("justid") {
                self.just_id = true;
            } else if let Some(idle_ms) = options.value("idle") {
                self.time_ms = cx.db.now_ms.checked_sub(number(idle_ms, "IDLE option", "XCLAIM")?);
            } else if let Some(time_ms) = options.value("time") {
                self.time_ms = Some(number(time_ms, "TIME option", "XCLAIM")?);
            } else if let Some(count) = options.value("retrycount") {
                self.count = number(count, "RETRYCOUNT option", "XCLAIM")?.try_into().ok();
            } else if let Some(id) = options.value("lastid") {
                self.last_id = ids::exact(id)?;
            } else {
                return Err(Error::from_parts(&[
                    b"ERR Unrecognized XCLAIM option '",
                    option,
                    b"'",
                ]));
            }
        }
        // A client's clock may be wrong. A primary's or a log's time stands even if ours is behind.
        let time_ms_max = if cx.must_obey() { i64::MAX } else { cx.db.now_ms };
        self.time_ms = self.time_ms.filter(|time_ms| (0..=time_ms_max).contains(time_ms));
        Ok(())
    }

    /// Claims an entry and replies with it if it qualifies, and returns whether it did.
    fn apply(&self, turn: &mut Turn, id: StreamId) -> bool {
        let Some(entry) = turn.entries.get(id) else {
            turn.drop_pending(id);
            return false;
        };
        let is_idle = |time_ms| {
            self.idle_ms_min <= 0 || turn.now_ms.saturating_sub(time_ms) >= self.idle_ms_min
        };
        let count = match turn.group.pending().get(&id) {
            Some(pending) if is_idle(pending.delivery.time_ms) => pending.delivery.count,
            None if self.force => 1,
            _ => return false,
        };
        let count = self.count.unwrap_or(if self.just_id { count } else { redelivered(count) });
        turn.assign(id, Delivery { time_ms: self.time_ms.unwrap_or(turn.now_ms), count });
        if self.just_id {
            reply_id(turn.reply, id);
        } else {
            reply_entry(turn.reply, entry);
        }
        true
    }
}

fn member<'a>(args: Args<'a>) -> Member<'a> {
    Member { key: args[1], group: args[2], consumer: args[3] }
}

pub fn xclaim(cx: &mut DataContext, args: Args) -> CommandResult {
    find_group(cx.db, args[1], args[2])?;
    let mut claim = Claim::new(args[4], "XCLAIM")?;
    let ids: Ids = args[5..].iter().map_while(|arg| ids::exact(arg).ok()).collect();
    claim.parse_options(cx, Options(&args[5 + ids.len()..]))?;
    take_turn(cx, member(args), |turn| {
        turn.group.last_delivered_id = turn.group.last_delivered_id.max(claim.last_id);
        let header = turn.reply.defer();
        let claimed = ids.into_iter().filter(|&id| claim.apply(turn, id)).count();
        turn.reply.finish_array(header, claimed);
    })
}

pub fn xautoclaim(cx: &mut DataContext, args: Args) -> CommandResult {
    let (mut claim, first) = (Claim::new(args[4], "XAUTOCLAIM")?, ids::range_start(args[5])?);
    let (mut options, mut count) = (Options(&args[6..]), AUTO_COUNT_DEFAULT);
    while !options.is_empty() {
        if options.flag("justid") {
            claim.just_id = true;
        } else {
            let given = options.value("count").ok_or(Error::SYNTAX)?;
            count = args::int_in_or(given, 1..=AUTO_COUNT_MAX, "COUNT must be > 0")? as usize;
        }
    }
    take_turn(cx, member(args), |turn| sweep(turn, &claim, first, count))
}

/// Replies with where to go on, the entries claimed, and the IDs found to be deleted.
fn sweep(turn: &mut Turn, claim: &Claim, first: StreamId, count: usize) {
    let pending_from = |turn: &Turn, id| turn.group.pending().iter_from(id).next().map(|it| *it.0);
    // The cursor comes first in the reply, but is known last.
    let outer = std::mem::replace(turn.reply, Reply::new(turn.reply.protocol));
    let (mut cursor, mut claimed) = (pending_from(turn, first), 0);
    for _ in 0..count * AUTO_ATTEMPTS_PER_CLAIM {
        let Some(id) = cursor.filter(|_| claimed + turn.dropped().len() < count) else { break };
        claimed += usize::from(claim.apply(turn, id));
        cursor = id.successor().and_then(|next| pending_from(turn, next));
    }
    let entries = std::mem::replace(turn.reply, outer);
    turn.reply.array(3);
    reply_id(turn.reply, cursor.unwrap_or(StreamId::MIN));
    turn.reply.array(claimed);
    turn.reply.raw(&entries.bytes);
    let dropped = Ids::from_slice(turn.dropped());
    reply_each(turn.reply, dropped.into_iter(), reply_id);
}
