//! XGROUP.

use super::delivery::CONSUMER_CREATED;
use super::{ids, no_group};
use crate::base::number::format_int;
use crate::commands::data::prelude::*;
use crate::types::Stream;
use crate::types::stream::{Entries, Group, StreamId};

const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to \
     use the MKSTREAM option to create an empty stream automatically.",
);

#[derive(Default)]
struct GroupOptions {
    makes_stream: bool,
    entries_read: Option<i64>,
}

fn parse_options(args: Args, may_make_stream: bool) -> Result<GroupOptions, Error> {
    let (mut options, mut parsed) = (Options(&args[5..]), GroupOptions::default());
    while !options.is_empty() {
        if may_make_stream && options.flag("mkstream") {
            parsed.makes_stream = true;
            continue;
        }
        let read = options.value("entriesread").ok_or_else(|| Error::subcommand_syntax(args))?;
        parsed.entries_read = match args::int(read)? {
            read @ 0.. => Some(read),
            -1 => None,
            _ => return Err(Error::new("value for ENTRIESREAD must be positive or -1")),
        };
    }
    Ok(parsed)
}

/// No group can have read more than was added. A log's count stands, since it once was the state.
fn capped_count(
    cx: &mut DataContext,
    key: &[u8],
    given: Option<i64>,
) -> Result<Option<i64>, Error> {
    let added = cx.db.get::<Stream>(key)?.map_or(0, |stream| stream.entries.history.entries_added);
    Ok(given.map(|read| if cx.must_obey() { read } else { read.min(added as i64) }))
}

/// Logs the command with the count that it came to, where that is not the one given.
fn log_capped(cx: &mut DataContext, args: Args, options: &GroupOptions, count: Option<i64>) {
    if let Some(count) = count.filter(|_| count != options.entries_read) {
        let making: Args = if options.makes_stream { &[b"MKSTREAM"] } else { &[] };
        cx.log(&[&args[..5], making, &[b"ENTRIESREAD", &format_int(count)]].concat());
    }
}

/// Changes the group that the arguments name.
fn update<T>(
    cx: &mut DataContext,
    args: Args,
    change: impl FnOnce(&mut Group, &Entries) -> T,
) -> Result<T, Error> {
    let stream = cx.db.get_mut::<Stream>(args[2])?.ok_or(NO_STREAM)?;
    stream.update_group(args[3], change).ok_or_else(|| no_group(args[2], args[3]))
}

/// Groups are not part of what WATCH watches.
fn announce(cx: &mut DataContext, key: &[u8], event: Event, has_changed: bool) {
    if has_changed {
        cx.db.changed_quietly(key, 1);
        cx.db.notify(key, event);
    }
}

pub fn create(cx: &mut DataContext, args: Args) -> CommandResult {
    let (key, options) = (args[2], parse_options(args, true)?);
    let last_id = cx.db.get::<Stream>(key)?.map(|stream| stream.entries.history.last_id);
    if last_id.is_none() && !options.makes_stream {
        return Err(NO_STREAM);
    } else if args.len() > 8 {
        return Err(Error::subcommand_syntax(args));
    }
    let id = if args[4] == b"$" { last_id.unwrap_or(StreamId::MIN) } else { ids::exact(args[4])? };
    let entries_read = capped_count(cx, key, options.entries_read)?;
    let group = Group::new(id, entries_read);
    if !cx.db.get_or_create::<Stream>(key)?.add_group(args[3], group) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    log_capped(cx, args, &options, entries_read);
    let event = Event::stream("xgroup-create");
    match last_id {
        Some(_) => announce(cx, key, event, true),
        None => cx.db.changed(key, event, 1),
    }
    cx.reply.ok();
    Ok(())
}

pub fn set_id(cx: &mut DataContext, args: Args) -> CommandResult {
    let options = parse_options(args, false)?;
    let entries_read = capped_count(cx, args[2], options.entries_read)?;
    update(cx, args, |group, entries| {
        group.last_delivered_id = match args[4] {
            _ if args.len() > 7 => return Err(Error::subcommand_syntax(args)),
            b"$" => entries.history.last_id,
            id => ids::bound(id, 0)?,
        };
        group.entries_read = entries_read;
        Ok(())
    })??;
    log_capped(cx, args, &options, entries_read);
    announce(cx, args[2], Event::stream("xgroup-setid"), true);
    cx.reply.ok();
    Ok(())
}

pub fn destroy(cx: &mut DataContext, args: Args) -> CommandResult {
    let existed = cx.db.get_mut::<Stream>(args[2])?.ok_or(NO_STREAM)?.remove_group(args[3]);
    announce(cx, args[2], Event::stream("xgroup-destroy"), existed);
    if existed {
        cx.db.wake_waiters(args[2]);
    }
    cx.reply.flag(existed);
    Ok(())
}

pub fn create_consumer(cx: &mut DataContext, args: Args) -> CommandResult {
    let now_ms = cx.db.now_ms;
    let is_new = update(cx, args, |group, _| group.add_consumer(args[4], now_ms))?;
    announce(cx, args[2], CONSUMER_CREATED, is_new);
    cx.reply.flag(is_new);
    Ok(())
}

pub fn delete_consumer(cx: &mut DataContext, args: Args) -> CommandResult {
    let pending = update(cx, args, |group, _| group.remove_consumer(args[4]))?;
    announce(cx, args[2], Event::stream("xgroup-delconsumer"), pending.is_some());
    cx.reply.count(pending.unwrap_or(0));
    Ok(())
}

pub fn show_help(cx: &mut DataContext, _: Args) -> CommandResult {
    let lines = [
        "CREATE <key> <group> <id|$> [MKSTREAM] [ENTRIESREAD <count>]",
        "    Add a group that reads on from <id>. MKSTREAM makes the stream if it is missing.",
        "CREATECONSUMER <key> <group> <consumer>",
        "    Add a consumer to a group.",
        "DELCONSUMER <key> <group> <consumer>",
        "    Drop a consumer and the entries pending for it.",
        "DESTROY <key> <group>",
        "    Drop a group.",
        "SETID <key> <group> <id|$> [ENTRIESREAD <count>]",
        "    Make a group read on from <id>.",
    ];
    help(cx.reply, "XGROUP", &lines)
}
