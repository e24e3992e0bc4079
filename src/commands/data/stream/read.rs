//! Reading entries: by range, or by waiting for new ones, alone or in a group.

use smallvec::SmallVec;

use super::delivery::{Member, take_turn};
use super::{ids, limit_or_all, no_key_or_group, reply_each, reply_entry};
use crate::codec::resp::Reply;
use crate::commands::data::prelude::*;
use crate::engine::table::Access;
use crate::engine::{Block, Nesting};
use crate::types::stream::StreamId;
use crate::types::{Kind, Stream, ValueRef};

/// The most that a read with no COUNT gets once it has waited.
const WOKEN_COUNT_MAX: i64 = 1000;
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
                if cx.nesting == Nesting::Script {
                    let refusal = b" command is not allowed with BLOCK option from scripts";
                    return Err(Error::from_parts(&[b"ERR ", args[0], refusal]));
                }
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
            return Err(Error::new(
                "Unbalanced XREAD list of streams: \
                 for each stream key an ID or '$' must be specified.",
            ));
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
            (Some(_), b"$") => Err(Error::new(
                "The $ ID is meaningless in the context of XREADGROUP: you want to read the \
                 history of this consumer by specifying a proper ID, or use the > ID to get new \
                 messages. The $ ID would just return an empty result set.",
            )),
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
        let stream = match cx.db.peek(key) {
            Some(ValueRef::Stream(stream)) => Some(stream),
            _ => None,
        };
        let Some([group, consumer]) = self.member else {
            let entries = stream.into_iter().flat_map(|stream| stream.entries.after(after));
            let mut entries = entries.take(count).peekable();
            let has_entries = entries.peek().is_some();
            if has_entries {
                reply_key(cx.reply, key);
                reply_each(cx.reply, entries, reply_entry);
            }
            return Ok(has_entries);
        };
        // These two can only have gone while the client waited.
        let stream = stream.ok_or(Error::fixed("UNBLOCKED the stream key no longer exists"))?;
        let gone = "NOGROUP the consumer group this client was blocked on no longer exists";
        let delivered = stream.groups().get(group).ok_or(Error::fixed(gone))?.last_delivered_id;
        if after == UNDELIVERED && stream.entries.after(delivered).next().is_none() {
            return Ok(false);
        }
        reply_key(cx.reply, key);
        take_turn(cx, Member { key, group, consumer }, |turn| match after.successor() {
            Some(first) => turn.deliver_again(first, count),
            None => turn.deliver_new(count, !self.no_ack),
        })?;
        Ok(true)
    }

    /// The streams to try and where to read each: all of them, or the one that ended a wait.
    fn sources(&mut self, cx: &mut DataContext) -> Result<SmallVec<[Source<'a>; 4]>, Error> {
        let mut streams = self.keys.iter().zip(self.ids);
        let Some(ready_key) = cx.ready_key() else {
            return streams.map(|(&key, id)| Ok((key, self.position(cx, key, id)?))).collect();
        };
        if self.count <= 0 {
            self.count = WOKEN_COUNT_MAX;
        }
        let woken = streams.find(|(key, _)| **key == ready_key).into_iter();
        woken.map(|(&key, id)| Ok((key, ids::exact(id)?))).collect()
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
    let mut request = Request::parse(cx, args, in_group)?;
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
            let args = &before_ids.chain(positions.iter().map(|id| &**id)).collect::<Vec<_>>();
            let (keys, kind) = (request.keys, Kind::Stream);
            return cx.block(Block { keys, kind, wakes_on_removal: in_group, deadline_ms, args });
        }
    }
    Ok(())
}
