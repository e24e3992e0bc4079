//! Moving an element from one list to another.

use super::pop::{Poppable, parse_end};
use super::push_event;
use crate::commands::data::prelude::*;
use crate::engine::Block;
use crate::types::list::End;
use crate::types::{Kind, List, ListRef};

/// The end of the source, then that of the destination.
type Ends = (End, End);

const BACK_TO_FRONT: Ends = (End::Back, End::Front);

fn parse_ends(args: Args) -> Result<Ends, Error> {
    Ok((parse_end::<List>(args[3])?, parse_end::<List>(args[4])?))
}

pub fn lmove(cx: &mut DataContext, args: Args) -> CommandResult {
    move_item(cx, args, parse_ends(args)?)
}

pub fn rpoplpush(cx: &mut DataContext, args: Args) -> CommandResult {
    move_item(cx, args, BACK_TO_FRONT)
}

pub fn blmove(cx: &mut DataContext, args: Args) -> CommandResult {
    move_or_wait(cx, args, parse_ends(args)?, b"LMOVE")
}

pub fn brpoplpush(cx: &mut DataContext, args: Args) -> CommandResult {
    move_or_wait(cx, args, BACK_TO_FRONT, b"RPOPLPUSH")
}

/// `logged_as` names the command that takes the same arguments, less the timeout.
fn move_or_wait(cx: &mut DataContext, args: Args, ends: Ends, logged_as: &[u8]) -> CommandResult {
    let last = args.len() - 1;
    let deadline_ms = args::deadline_from_seconds(args[last], cx.db.now_ms)?;
    if cx.db.exists(args[1]) {
        move_item(cx, args, ends)?;
        cx.log(&[&[logged_as], &args[1..last]].concat());
    } else if cx.ready_key().is_some() || cx.can_wait() {
        let keys = &args[1..2];
        cx.block(Block { keys, kind: Kind::List, wakes_on_removal: false, deadline_ms, args })?;
    } else {
        cx.reply.null();
    }
    Ok(())
}

fn move_item(cx: &mut DataContext, args: Args, (from, to): Ends) -> CommandResult {
    let (source, destination) = (args[1], args[2]);
    let outermost = |list: ListRef| from.walk(list.iter()).next().map(Vec::from);
    let Some(item) = cx.db.get::<List>(source)?.and_then(outermost) else {
        cx.reply.null();
        return Ok(());
    };
    // Pushing first finds a destination of the wrong type before anything has changed, and never
    // empties a list that is both source and destination.
    cx.db.get_or_create::<List>(destination)?.push(to, &item);
    cx.db.touched(destination, push_event(to));
    if let Some(mut list) = cx.db.get_mut::<List>(source)? {
        list.remove_range(from.nearest(1, list.read().len()));
    }
    cx.db.changed(source, List::pop_event(from), 1);
    cx.reply.bulk(item);
    Ok(())
}
