//! Reading entries: by range, or by waiting for new ones, alone or in a group.

use smallvec::SmallVec;

use super::delivery::{Member, take_turn};
use super::{ids, limit_or_all, no_key_or_group, reply_each, reply_entry};
use crate::codec::resp::Reply;
use crate::commands::data::prelude::*;
use crate::engine::Block;
use crate::engine::table::Access;
use crate::types::stream::StreamId;
use crate::types::{Kind, Stream, ValueRef};

/// How a group's `>` is held: no pending entry can come after it.
const UNDELIVERED: StreamId = StreamId::MAX;

pub fn xlen(cx: &mut DataContext, args: Args) -> CommandResult {
    cx.reply.count(cx.db.get::<Stream>(args[1])?.map_or(0, Stream::len));
    Ok(())
}

pub fn xrange(cx: &mut DataContext, args: Args) -> CommandResult {
    range(cx, args, false)
}

pub fn xrevrange(cx: &mut DataContext, args: Args) -> CommandResult {
    range(cx, args, true)
}

fn range(cx: &mut DataContext, args: Args, reverse: bool) -> CommandResult {
    let (first, last) = if reverse { (args[3], args[2]) } else { (args[2], args[3]) };
    let (first, last) = (ids::range_start(first)?, ids::range_end(last)?);
    let (mut options, mut count) = (Options(&args[4..]), usize::MAX);
    while !options.is_empty() {
        count = args::int(options.value("count").ok_or(Error::SYNTAX)?)?.max(0) as usize;
    }
    match cx.db.get::<Stream>(args[1])?.map(|stream| &stream.entries) {
        None => cx.reply.array(0),
        Some(_) if count == 0 => cx.reply.null_array(),
        Some(entries) if reverse => {
            reply_each(cx.reply, entries.range_rev(first, last).take(count), reply_entry)
        }
        Some(entries) => reply_each(cx.reply, entries.range(first, last).take(count), reply_entry),
    }
    Ok(())
}

/// Finds the keys of XREAD or XREADGROUP as [`Request::parse`] does, without judging the options.
pub fn find_keys(args: Args, visit: &mut dyn FnMut(usize, Access)) {
    let mut options = Options(&args[1..]);
    while options.value("block").or_else(|| options.value("count")).is_some()
        || options.values::<2>("group").is_some()
        || options.flag("noack")
    {}
    if options.flag("streams") && options.0.len().is_multiple_of(2) {
        let first = args.len() - options.0.len();
        (first..first + options.0.len() / 2).for_each(|at| visit(at, Read));
    }
}

#[derive(Default)]
struct Request<'a> {
    /// The group and the consumer.
    member: Option<[&'a [u8]; 2]>,
    count: i64,
    no_ack: bool,
    /// Set by BLOCK; the inner `None` waits for ever.
    deadline_ms: Option<Option<i64>>,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Request<'a> {
    fn parse(cx: &DataContext, args: Args<'a>, in_group: bool) -> Result<Self, Error> {
        let (mut options, mut request) = (Options(&args[1..]), Request::default());
        let group_option = |name| match in_group {
            true => Ok(()),
            false => Err(Error::new(format!(
                "The {name} option is only supported by XREADGROUP. You called XREAD instead."
            ))),
        };
        while options.0.len() < 2 || !options.flag("streams") {
            if let Some(timeout) = options.value("block") {
                request.deadline_ms = Some(args::deadline_from_ms(timeout, cx.db.now_ms)?);
            } else if let Some(count) = options.value("count") {
                request.count = args::int(count)?;
            } else if let Some(member) = options.values("group") {
                request.member = group_option("GROUP").map(|()| Some(member))?;
            } else if options.flag("noack") {
                request.no_ack = group_option("NOACK").map(|()| true)?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        (request.keys, request.ids) = options.0.split_at(options.0.len() / 2);
        if request.keys.len() != request.ids.len() {
            let (name, ids) =
                if in_group { ("xreadgroup", "ID or '>'") } else { ("xread", "ID, '+', or '$'") };
            return Err(Error::new(format!(
                "Unbalanced '{name}' list of streams: for each stream key an {ids} must be specified."
            )));
        } else if in_group && request.member.is_none() {
            return Err(Error::new("Missing GROUP option for XREADGROUP"));
        }
        Ok(request)
    }

    /// Checks a stream, and returns the ID after which to read it.
    fn position(&self, cx: &mut DataContext, key: &[u8], id: &[u8]) -> Result<StreamId, Error> {
        let stream = cx.db.get::<Stream>(key)?;
        match (self.member, id) {
            (Some([group, _]), _) if stream.and_then(|it| it.groups().get(group)).is_none() => {
                let missing = no_key_or_group(key, group);
                Err(Error::from_parts(&[missing.text(), b" in XREADGROUP with GROUP option"]))
            }
            (Some(_), b">") => Ok(UNDELIVERED),
            (None, b"$") => Ok(stream.map_or(StreamId::MIN, |it| it.entries.history.last_id)),
            (None, b"+") => {
                let last = stream.and_then(|it| it.entries.last());
                Ok(last.and_then(|entry| entry.id.predecessor()).unwrap_or(StreamId::MIN))
            }
            (Some(_), &[sign @ (b'$' | b'+')]) => Err(Error::new(format!(
                "The {0} ID is meaningless in the context of XREADGROUP: you want to read the \
                 history of this consumer by specifying a proper ID, or use the > ID to get new \
                 messages. The {0} ID would just return an empty result set.",
                char::from(sign)
            ))),
            (None, b">") => Err(Error::new(
                "The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
                 <consumer> option.",
            )),
            _ => ids::exact(id),
        }
    }

    /// Adds a stream to the reply if it has something to give, and returns whether it did.
    fn serve(&self, cx: &mut DataContext, key: &[u8], after: StreamId) -> Result<bool, Error> {
        let count = limit_or_all(self.count);
        let Some([group, consumer]) = self.member else {
            let Some(ValueRef::Stream(stream)) = cx.db.peek(key) else { return Ok(false) };
            let mut entries = stream.entries.after(after).take(count).peekable();
            let has_entries = entries.peek().is_some();
            if has_entries {
                reply_key(cx.reply, key);
                reply_each(cx.reply, entries, reply_entry);
            }
            return Ok(has_entries);
        };
        let mut is_served = false;
        take_turn(cx, Member { key, group, consumer }, |turn| {
            let delivered = turn.group.last_delivered_id;
            is_served = after != UNDELIVERED || turn.entries.after(delivered).next().is_some();
            if is_served {
                reply_key(turn.reply, key);
                match after.successor() {
                    Some(first) => turn.deliver_again(first, count),
                    None => turn.deliver_new(count, !self.no_ack),
                }
            }
        })?;
        Ok(is_served)
    }

    /// The streams, and where to read each.
    fn sources(&self, cx: &mut DataContext) -> Result<SmallVec<[Source<'a>; 4]>, Error> {
        let streams = self.keys.iter().zip(self.ids);
        streams.map(|(&key, id)| Ok((key, self.position(cx, key, id)?))).collect()
    }
}

/// A key, and the ID after which to read it.
type Source<'a> = (&'a [u8], StreamId);

fn reply_key(reply: &mut Reply, key: &[u8]) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

pub fn xread(cx: &mut DataContext, args: Args) -> CommandResult {
    read(cx, args, false)
}

pub fn xreadgroup(cx: &mut DataContext, args: Args) -> CommandResult {
    read(cx, args, true)
}

fn read(cx: &mut DataContext, args: Args, in_group: bool) -> CommandResult {
    let request = Request::parse(cx, args, in_group)?;
    let sources = request.sources(cx)?;
    let (header, mut served) = (cx.reply.defer(), 0);
    for &(key, after) in &sources {
        served += usize::from(request.serve(cx, key, after)?);
    }
    match request.deadline_ms {
        _ if served > 0 && cx.reply.is_resp3() => cx.reply.finish_map(header, served),
        _ if served > 0 => cx.reply.finish_array(header, served),
        None => cx.reply.null_array(),
        Some(deadline_ms) => {
            // `$` has to keep the meaning that it has now.
            let positions: Vec<_> = sources.iter().map(|(_, after)| after.text()).collect();
            let before_ids = args[..args.len() - positions.len()].iter().copied();
            let ids = request.ids.iter().zip(&positions);
            let ids = ids.map(|(&id, position)| if id == b"$" { &**position } else { id });
            let args = &before_ids.chain(ids).collect::<Vec<_>>();
            let (keys, kind) = (request.keys, Kind::Stream);
            return cx.block(Block { keys, kind, wakes_on_removal: in_group, deadline_ms, args });
        }
    }
    Ok(())
}
