//! Deleting entries by ID, with Redis 8.2's choices about the groups that still refer to them.

use super::ids::{self, Ids};
use crate::commands::data::prelude::*;
use crate::types::Stream;
use crate::types::stream::{Name, StreamId};

const DELETED: Event = Event::stream("xdel");

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Policy {
    #[default]
    KeepReferences,
    DeleteReferences,
    /// Only entries that every group has read and acknowledged.
    Acknowledged,
}

impl Policy {
    /// Takes the next option if it names a policy and none was named before.
    pub fn take(options: &mut Options, chosen: &mut Option<Policy>) -> bool {
        let names = [
            ("keepref", Policy::KeepReferences),
            ("delref", Policy::DeleteReferences),
            ("acked", Policy::Acknowledged),
        ];
        chosen.is_none() && {
            *chosen = names.into_iter().find(|(name, _)| options.flag(name)).map(|named| named.1);
            chosen.is_some()
        }
    }

    pub fn allows(self, stream: &Stream, id: StreamId) -> bool {
        self != Policy::Acknowledged
            || stream.groups().iter().all(|(_, group)| {
                id <= group.last_delivered_id && group.pending().get(&id).is_none()
            })
    }
}

/// Groups, each with the IDs taken off its pending list.
pub type Released = Vec<(Name, Ids)>;

/// Takes `ids` off every group's pending list.
pub fn release(stream: &mut Stream, ids: &[StreamId]) -> Released {
    let names: Vec<Name> = stream.groups().iter().map(|(name, _)| name.clone()).collect();
    let release_from = |name: Name| {
        let acknowledged = stream.update_group(&name, |group, _| {
            ids.iter().copied().filter(|&id| group.acknowledge(id)).collect()
        });
        (name, acknowledged.unwrap_or_default())
    };
    names.into_iter().map(release_from).collect()
}

pub fn log(cx: &mut DataContext, key: &[u8], released: &Released, deleted: &[StreamId]) {
    for (group, acknowledged) in released {
        ids::log(cx, &[b"XACK", key, group], acknowledged, &[]);
    }
    ids::log(cx, &[b"XDEL", key], deleted, &[]);
}

pub fn xdel(cx: &mut DataContext, args: Args) -> CommandResult {
    let mut deleted = 0;
    if let Some(stream) = cx.db.get_mut::<Stream>(args[1])? {
        let ids = ids::all_exact(&args[2..])?;
        deleted = ids.into_iter().filter(|&id| stream.entries.delete(id)).count();
    }
    cx.db.changed(args[1], DELETED, deleted);
    cx.reply.count(deleted);
    Ok(())
}

pub fn xdelex(cx: &mut DataContext, args: Args) -> CommandResult {
    delete_each(cx, args[1], None, &args[2..])
}

pub fn xackdel(cx: &mut DataContext, args: Args) -> CommandResult {
    delete_each(cx, args[1], Some(args[2]), &args[3..])
}

/// A policy and `IDS count id...`, in either order.
fn parse_selection(args: Args<'_>) -> Result<(Policy, Args<'_>), Error> {
    let (mut options, mut policy, mut ids) = (Options(args), None, None);
    while !options.is_empty() {
        if !Policy::take(&mut options, &mut policy) {
            let count = options.value("ids").ok_or(Error::SYNTAX)?;
            let count =
                args::int_in_or(count, 1..=i64::MAX, "Number of IDs must be a positive integer")?;
            let mismatch = "ERR The `numids` parameter must match the number of arguments";
            ids = Some(options.0.split_off(..count as usize).ok_or(Error::fixed(mismatch))?);
        }
    }
    Ok((policy.unwrap_or_default(), ids.ok_or(Error::fixed("ERR IDS option is required"))?))
}

/// Deletes entries, each only after acknowledging it in `group` if that is given.
fn delete_each(
    cx: &mut DataContext,
    key: &[u8],
    group: Option<&[u8]>,
    args: Args,
) -> CommandResult {
    const NOT_FOUND: i64 = -1;
    const DONE: i64 = 1;
    const STILL_NEEDED: i64 = 2;
    let stream = cx.db.get_mut::<Stream>(key)?;
    let (policy, id_args) = parse_selection(args)?;
    cx.reply.array(id_args.len());
    let Some(stream) = stream.filter(|it| group.is_none_or(|name| it.groups().get(name).is_some()))
    else {
        id_args.iter().for_each(|_| cx.reply.int(NOT_FOUND));
        return Ok(());
    };
    let (mut found, mut deleted) = (Ids::new(), Ids::new());
    for id in ids::all_exact(id_args)? {
        let acknowledge = |name| stream.update_group(name, |group, _| group.acknowledge(id));
        if group.and_then(acknowledge) == Some(false) {
            cx.reply.int(NOT_FOUND);
            continue;
        }
        found.push(id);
        cx.reply.int(if !policy.allows(stream, id) {
            STILL_NEEDED
        } else if stream.entries.delete(id) {
            deleted.push(id);
            DONE
        } else {
            group.map_or(NOT_FOUND, |_| DONE)
        });
    }
    let mut released =
        if policy == Policy::DeleteReferences { release(stream, &found) } else { Vec::new() };
    released.extend(group.map(|name| (name.into(), found)));
    cx.db.changed(key, DELETED, deleted.len());
    cx.db.changed_quietly(key, released.iter().map(|(_, ids)| ids.len()).sum());
    log(cx, key, &released, &deleted);
    Ok(())
}
