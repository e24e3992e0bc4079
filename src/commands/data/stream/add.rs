//! XADD and XSETID: the commands that move a stream's last ID.

use smallvec::SmallVec;

use super::delete::Policy;
use super::ids;
use super::trim::{self, TRIMMED, TrimOptions};
use crate::base::number::format_int;
use crate::commands::data::prelude::*;
use crate::types::Stream;
use crate::types::stream::{ENTRY_BYTES_MAX, History, NodeLimits, StreamId, Trim};

#[derive(Clone, Copy, PartialEq)]
enum NewId {
    FromClock,
    NextIn { ms: u64 },
    Exact(StreamId),
}

impl NewId {
    fn parse(arg: &[u8]) -> Result<Self, Error> {
        match arg.strip_suffix(b"-*") {
            _ if arg == b"*" => Ok(NewId::FromClock),
            Some(ms) if !ms.contains(&b'-') => Ok(NewId::NextIn { ms: ids::exact(ms)?.ms }),
            _ => ids::exact(arg).map(NewId::Exact),
        }
    }

    fn resolve(self, last_id: StreamId, now_ms: i64) -> Result<StreamId, Error> {
        const EXHAUSTED: &str =
            "ERR The stream has exhausted the last possible ID, unable to add more items";
        const TOO_SMALL: &str =
            "ERR The ID specified in XADD is equal or smaller than the target stream top item";
        let next = last_id.successor().ok_or(Error::fixed(EXHAUSTED))?;
        match self {
            NewId::FromClock => Ok(next.max(StreamId { ms: now_ms.max(0) as u64, seq: 0 })),
            NewId::NextIn { ms } if ms >= next.ms => Ok(next.max(StreamId { ms, seq: 0 })),
            NewId::Exact(id) if id >= next => Ok(id),
            _ => Err(Error::fixed(TOO_SMALL)),
        }
    }
}

struct Addition<'a> {
    creates: bool,
    trim: Option<Trim>,
    policy: Policy,
    id: NewId,
    /// Names and values in turn.
    fields: Args<'a>,
}

impl<'a> Addition<'a> {
    fn parse(cx: &DataContext, args: Args<'a>) -> Result<Self, Error> {
        let (mut options, mut trimming) = (Options(&args[2..]), TrimOptions::default());
        let mut creates = true;
        while options.0.first().is_some_and(|arg| arg.first().is_some_and(u8::is_ascii_alphabetic))
        {
            if options.flag("nomkstream") {
                creates = false;
            } else if !trimming.take(&mut options)? {
                break;
            }
        }
        let id = options.0.first().map(|arg| NewId::parse(arg)).transpose()?;
        let (trim, policy) = trimming.finish(cx)?;
        let fields = options.0.get(1..).filter(|it| !it.is_empty() && it.len().is_multiple_of(2));
        let (id, fields) = id.zip(fields).ok_or_else(|| Error::arity("xadd"))?;
        if id == NewId::Exact(StreamId::MIN) {
            return Err(Error::new("The ID specified in XADD must be greater than 0-0"));
        }
        Ok(Addition { creates, trim, policy, id, fields })
    }
}

pub fn xadd(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, now_ms) = (args[1], cx.db.now_ms);
    let Addition { creates, trim, policy, id: new_id, fields } = Addition::parse(cx, args)?;
    if !creates && cx.db.get::<Stream>(key)?.is_none() {
        cx.reply.null();
        return Ok(());
    }
    let entries = &mut cx.db.get_or_create::<Stream>(key)?.entries;
    let id = new_id.resolve(entries.history.last_id, now_ms)?;
    if fields.iter().map(|field| field.len()).sum::<usize>() > ENTRY_BYTES_MAX {
        return Err(Error::new("Elements are too large to be stored"));
    }
    let limits = NodeLimits {
        entries_max: cx.config.stream_node_max_entries as usize,
        bytes_max: cx.config.stream_node_max_bytes,
    };
    entries.append(id, fields.as_chunks().0.iter().map(|&[name, value]| (name, value)), limits);
    let plain_trim = trim.filter(|_| policy == Policy::KeepReferences);
    let trimmed = plain_trim.is_some_and(|trim| entries.trim(trim) > 0);
    let trimmed_len = trimmed.then(|| format_int(entries.len()));

    let id = id.text();
    cx.reply.bulk(&*id);
    cx.db.changed(key, Event::stream("xadd"), 1);
    if fields.len() + 3 != args.len() || !matches!(new_id, NewId::Exact(_)) {
        let mut effect = SmallVec::<[&[u8]; 16]>::from_slice(&[b"XADD", key]);
        if let Some(len) = &trimmed_len {
            effect.extend_from_slice(&[b"MAXLEN", b"=", len]);
        }
        effect.push(&id);
        effect.extend_from_slice(fields);
        cx.log(&effect);
    }
    let trimmed = match trim {
        Some(trim) if plain_trim.is_none() => trim::apply(cx, key, trim, policy)? > 0,
        _ => trimmed,
    };
    if trimmed {
        cx.db.notify(key, TRIMMED);
    }
    Ok(())
}

pub fn xsetid(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, last_id) = (args[1], ids::exact(args[2])?);
    let (mut options, mut added, mut deleted_id) = (Options(&args[3..]), None, StreamId::MIN);
    let too_small = |what, than| {
        Err(Error::new(format!("The {what} specified in XSETID is smaller than the {than}")))
    };
    while !options.is_empty() {
        if let Some(count) = options.value("entriesadded") {
            let count = u64::try_from(args::int(count)?);
            added = Some(count.map_err(|_| Error::new("entries_added must be positive"))?);
        } else {
            deleted_id = ids::exact(options.value("maxdeletedid").ok_or(Error::SYNTAX)?)?;
            if last_id < deleted_id {
                return too_small("ID", "provided max_deleted_entry_id");
            }
        }
    }
    let must_obey = cx.must_obey();
    let entries = &mut cx.db.get_mut::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?.entries;
    // A log may come from a version that allowed this.
    if last_id < entries.history.max_deleted_id && !must_obey {
        return Err(Error::new(
            "The ID specified in XSETID is smaller than current max_deleted_entry_id",
        ));
    } else if entries.last().is_some_and(|top| last_id < top.id) {
        return too_small("ID", "target stream top item");
    } else if added.is_some_and(|added| added < entries.len() as u64) {
        return too_small("entries_added", "target stream length");
    }
    let old = entries.history;
    entries.history = History {
        last_id,
        max_deleted_id: if deleted_id == StreamId::MIN { old.max_deleted_id } else { deleted_id },
        entries_added: added.unwrap_or(old.entries_added),
    };
    cx.db.changed(key, Event::stream("xsetid"), 1);
    cx.reply.ok();
    Ok(())
}
