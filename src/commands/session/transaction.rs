//! MULTI, EXEC and WATCH. The executor does the queueing, and locks the shards of all queued commands.

use std::sync::atomic::Ordering::Relaxed;

use super::prelude::*;
use crate::engine::{Nesting, Transaction};
use crate::store::keyspace::{DbKey, Interested, ShardSet};

const TRANSACTION: &[C] = &[C::TRANSACTION];
const ANY_TIME: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE, F::FAST, F::ALLOW_BUSY];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("multi", 1, multi, ANY_TIME, TRANSACTION).special(Special::UNQUEUED),
    Command::new("exec", 1, exec, &[F::NOSCRIPT, F::LOADING, F::STALE, F::SKIP_SLOWLOG], TRANSACTION).special(Special::UNQUEUED).special(Special::RUNS_QUEUE),
    Command::new("discard", 1, discard, ANY_TIME, TRANSACTION).special(Special::UNQUEUED),
    Command::new("watch", -2, watch, ANY_TIME, TRANSACTION).keys(1, -1, 1, Inspect).special(Special::UNQUEUED),
    Command::new("unwatch", 1, unwatch, ANY_TIME, TRANSACTION),
];

fn multi(cx: &mut Context, _: Args) -> CommandResult {
    if cx.session.transaction.is_some() {
        return Err(Error::new("MULTI calls can not be nested"));
    }
    cx.session.transaction = Some(Transaction::default());
    cx.reply.ok();
    Ok(())
}

fn discard(cx: &mut Context, args: Args) -> CommandResult {
    cx.session.transaction.take().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    unwatch(cx, args)
}

fn exec(cx: &mut Context, args: Args) -> CommandResult {
    let transaction =
        cx.session.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    let exec = cx.session.last_command;
    let is_broken = watched_key_changed(cx);
    cx.session.unwatch();
    if transaction.failed || is_broken {
        exec.into_iter().for_each(|exec| cx.show_to_monitors(exec, args));
    }
    if transaction.failed {
        return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
    } else if is_broken {
        cx.reply.null_array();
        return Ok(());
    }
    cx.reply.array(transaction.count());
    let allowance = cx.allowance(transaction.memory_usage());
    transaction.for_each(|command, args| {
        let mut admitted =
            cx.engine.check_permission(cx.session, command, args, Nesting::Transaction);
        if command.flags.contains(F::DENYOOM) && cx.has_spent(allowance) {
            admitted = admitted.and(Err(Error::OUT_OF_MEMORY));
        }
        if let Err(error) = admitted {
            cx.reject(Some(command), &error);
            cx.reply.error(error.text());
        } else {
            cx.call(command, args, Nesting::Transaction);
        }
    });
    exec.into_iter().for_each(|exec| cx.show_to_monitors(exec, args));
    Ok(())
}

/// Looking at the keys expires those that are due, which counts as a change.
fn watched_key_changed(cx: &mut Context) -> bool {
    let selected = cx.db.index;
    for DbKey { db, key } in &cx.session.watched {
        cx.db.index = *db;
        cx.db.exists(key);
    }
    cx.db.index = selected;
    cx.session.watch_broken.load(Relaxed)
}

fn watch(cx: &mut Context, args: Args) -> CommandResult {
    if cx.session.transaction.is_some() {
        return Err(Error::new("WATCH inside MULTI is not allowed"));
    }
    for &key in &args[1..] {
        // A key that is already due goes now, so that its going does not count against EXEC.
        cx.db.exists(key);
        let key = DbKey { db: cx.db.index, key: key.into() };
        if cx.db.add_interest(
            &key,
            Interested::Watcher(cx.session.watch_broken.clone()),
            ShardSet::NONE,
        ) {
            cx.session.note_watched(key);
        }
    }
    cx.reply.ok();
    Ok(())
}

fn unwatch(cx: &mut Context, _: Args) -> CommandResult {
    cx.session.unwatch();
    cx.reply.ok();
    Ok(())
}
