//! XACK and XPENDING.

use super::{find_group, ids, reply_each, reply_id};
use crate::base::number::format_int;
use crate::codec::resp::Reply;
use crate::commands::data::prelude::*;
use crate::types::Stream;
use crate::types::stream::{Group, Pending, StreamId};

pub fn xack(cx: &mut DataContext, args: Args) -> CommandResult {
    let acknowledge = |group: &mut Group, _: &_| {
        let ids = ids::all_exact(&args[3..])?;
        Ok::<_, Error>(ids.into_iter().filter(|&id| group.acknowledge(id)).count())
    };
    let stream = cx.db.get_mut::<Stream>(args[1])?;
    let count = stream.and_then(|it| it.update_group(args[2], acknowledge)).unwrap_or(Ok(0))?;
    cx.db.changed_quietly(args[1], count);
    cx.reply.count(count);
    Ok(())
}

/// The arguments of XPENDING's detailed form.
struct Query<'a> {
    idle_ms_min: i64,
    first: StreamId,
    last: StreamId,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(args: Args<'a>) -> Result<Self, Error> {
        if !(3..=6).contains(&args.len()) {
            return Err(Error::SYNTAX);
        }
        let mut options = Options(args);
        let idle_ms_min = options.value("idle").map_or(Ok(0), args::int)?;
        let [first, last, count, rest @ ..] = options.0 else { return Err(Error::SYNTAX) };
        let count = args::int(count)?.max(0) as usize;
        let (first, last) = (ids::range_start(first)?, ids::range_end(last)?);
        Ok(Query { idle_ms_min, first, last, count, consumer: rest.first().copied() })
    }

    fn answer<'b>(
        &self,
        reply: &mut Reply,
        from_first: impl Iterator<Item = (StreamId, &'b Pending)>,
        now_ms: i64,
    ) {
        let rows = from_first
            .take_while(|(id, _)| *id <= self.last)
            .map(|(id, pending)| (id, pending, now_ms.saturating_sub(pending.delivery.time_ms)))
            .filter(|(_, _, idle_ms)| self.idle_ms_min == 0 || *idle_ms >= self.idle_ms_min);
        reply_each(reply, rows.take(self.count), |reply, (id, pending, idle_ms)| {
            reply.array(4);
            reply_id(reply, id);
            reply.bulk(&pending.consumer);
            reply.int(idle_ms.max(0));
            reply.int(pending.delivery.count as i64);
        });
    }
}

pub fn xpending(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, name, now_ms) = (args[1], args[2], cx.db.now_ms);
    let query = (args.len() > 3).then(|| Query::parse(&args[3..])).transpose()?;
    let group = find_group(cx.db, key, name)?;
    match query {
        None => summarize(cx.reply, group),
        Some(query @ Query { consumer: Some(name), .. }) => {
            let consumer = group.consumers().get(name).into_iter();
            let pending = consumer.flat_map(|consumer| group.pending_of(consumer, query.first));
            query.answer(cx.reply, pending, now_ms);
        }
        Some(query) => {
            let pending = group.pending().iter_from(query.first).map(|(&id, it)| (id, it));
            query.answer(cx.reply, pending, now_ms);
        }
    }
    Ok(())
}

fn summarize(reply: &mut Reply, group: &Group) {
    let pending = group.pending();
    reply.array(4);
    reply.count(pending.len());
    for end in [pending.iter().next(), pending.last_where(|_| true)] {
        reply.optional_bulk(end.map(|(id, _)| id.text()).as_deref());
    }
    if pending.is_empty() {
        return reply.null_array();
    }
    let holders = group.consumers().iter().filter(|(_, consumer)| consumer.pending_len() > 0);
    reply_each(reply, holders, |reply, (name, consumer)| {
        reply.array(2);
        reply.bulk(name);
        reply.bulk(&*format_int(consumer.pending_len()));
    });
}
