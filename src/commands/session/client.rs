//! CLIENT.

use std::fmt::Write as _;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::connection::check_client_name;
use super::prelude::*;
use super::{caching, client_filter};
use crate::engine::clients::Client;
use crate::engine::{Replies, SessionHandler};

const OWN: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE];
const ADMIN: &[F] = &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE];

const fn subcommand(name: &'static str, arity: i32, run: SessionHandler, flags: &[F]) -> Command {
    Command::new(name, arity, run, flags, &[C::CONNECTION]).special(Special::KEEPS_CACHING)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::container("client", &[
    subcommand("client|id", 2, id, OWN),
    subcommand("client|info", 2, info, OWN),
    subcommand("client|getname", 2, getname, OWN),
    subcommand("client|setname", 3, setname, OWN),
    subcommand("client|setinfo", 4, setinfo, OWN),
    subcommand("client|reply", 3, reply, OWN),
    subcommand("client|list", -2, list, ADMIN),
    subcommand("client|kill", -3, kill, ADMIN),
    subcommand("client|unblock", -3, unblock, ADMIN),
    // With every shard, no command that the pause should hold is still running when it is answered.
    subcommand("client|pause", -3, pause, ADMIN).all_shards(),
    subcommand("client|unpause", 2, unpause, ADMIN),
    subcommand("client|no-evict", 3, no_evict, ADMIN),
    subcommand("client|no-touch", 3, no_touch, OWN),
    subcommand("client|capa", -3, capa, &[F::NOSCRIPT, F::LOADING, F::STALE, F::ALLOW_BUSY]),
    subcommand("client|tracking", -3, caching::tracking, OWN),
    subcommand("client|caching", 3, caching::caching, OWN),
    subcommand("client|getredir", 2, caching::getredir, OWN),
    subcommand("client|trackinginfo", 2, caching::trackinginfo, OWN),
    subcommand("client|help", 2, |cx, _| help(cx.reply, "CLIENT", HELP), &[F::LOADING, F::STALE]),
])];

const HELP: &[&str] = &[
    "CACHING (YES|NO)",
    "    Under OPTIN or OPTOUT, say whether the next command's keys are cached.",
    "CAPA REDIRECT",
    "    Have a replica answer with its primary's address.",
    "GETNAME | SETNAME <name> | SETINFO (LIB-NAME|LIB-VER) <value>",
    "    Read or set what this connection is called.",
    "ID | INFO",
    "    This connection's id, or its line of CLIENT LIST.",
    "KILL <ip:port> | KILL <filter> <value> ...",
    "    Close the connections that match.",
    "LIST [<filter> <value> ...]",
    "    A line for each connection that matches. The filters are MAXAGE, IDLE and SKIPME, and, also",
    "    with NOT- before them, ID, TYPE, USER, ADDR, LADDR, IP, NAME, FLAGS, LIB-NAME, LIB-VER, DB and CAPA.",
    "NO-EVICT (ON|OFF)",
    "    Choose whether this connection is spared when clients are closed to free memory.",
    "NO-TOUCH (ON|OFF)",
    "    Choose whether this connection's commands leave keys' idle times and frequencies alone.",
    "PAUSE <ms> [WRITE|ALL] | UNPAUSE",
    "    Hold commands back, or let them go on.",
    "REPLY (ON|OFF|SKIP)",
    "    Choose which replies this connection gets.",
    "TRACKING (ON|OFF) [REDIRECT <id>] [BCAST] [PREFIX <prefix> ...] [OPTIN] [OPTOUT] [NOLOOP]",
    "    Be told when cached keys change.",
    "TRACKINGINFO | GETREDIR",
    "    How this connection tracks keys, or which connection is told in its place.",
    "UNBLOCK <id> [TIMEOUT|ERROR]",
    "    End a client's blocking command.",
];

pub fn switch(arg: &[u8]) -> Result<bool, Error> {
    (is(arg, "on") || is(arg, "off")).then(|| is(arg, "on")).ok_or(Error::SYNTAX)
}

/// The worker would do this only after the whole pipeline.
fn publish_own_status(cx: &mut Context) {
    cx.session.db = cx.db.index;
    drop(cx.session.publish(cx.reply.protocol, cx.db.now_ms));
}

fn reply_with_lines(cx: &mut Context, clients: &[Arc<Client>]) -> CommandResult {
    let mut lines = String::new();
    for client in clients {
        let _ = writeln!(lines, "{}", client.describe(cx.db.now_ms));
    }
    cx.reply.verbatim(b"txt", lines);
    Ok(())
}

fn id(cx: &mut Context, _: Args) -> CommandResult {
    cx.reply.count(cx.session.client.id as usize);
    Ok(())
}

fn info(cx: &mut Context, _: Args) -> CommandResult {
    publish_own_status(cx);
    reply_with_lines(cx, &[Arc::clone(&cx.session.client)])
}

fn list(cx: &mut Context, args: Args) -> CommandResult {
    publish_own_status(cx);
    let clients = match &args[2..] {
        // Redis's form takes any number, and answers in the order given.
        [word, ids @ ..]
            if is(word, "id") && !ids.is_empty() && ids.iter().all(|id| args::int(id).is_ok()) =>
        {
            let ids = ids.iter().filter_map(|id| args::int(id).ok());
            ids.filter_map(|id| cx.engine.clients.get(id as u64)).collect()
        }
        [word, id, ..] if is(word, "id") && args::int(id).is_err() => {
            return Err(Error::new("Invalid client ID"));
        }
        filters => client_filter::select(cx, filters, false)?,
    };
    reply_with_lines(cx, &clients)
}

fn getname(cx: &mut Context, _: Args) -> CommandResult {
    cx.reply
        .optional_bulk(Some(&cx.session.client.status.lock().name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(cx: &mut Context, args: Args) -> CommandResult {
    check_client_name(args[2])?;
    cx.session.client.status.lock().name = args[2].to_vec();
    cx.reply.ok();
    Ok(())
}

fn setinfo(cx: &mut Context, args: Args) -> CommandResult {
    let mut status = cx.session.client.status.lock();
    let field = match &args[2].to_ascii_lowercase()[..] {
        b"lib-name" => &mut status.library_name,
        b"lib-ver" => &mut status.library_version,
        _ => return Err(Error::from_parts(&[b"ERR Unrecognized option '", args[2], b"'"])),
    };
    let problem = b" cannot contain spaces, newlines or special characters.";
    check_client_name(args[3]).map_err(|_| Error::from_parts(&[b"ERR ", args[2], problem]))?;
    *field = args[3].to_vec();
    cx.reply.ok();
    Ok(())
}

fn reply(cx: &mut Context, args: Args) -> CommandResult {
    cx.session.replies = match &args[2].to_ascii_lowercase()[..] {
        b"on" => Replies::On,
        b"skip" if cx.session.replies != Replies::Off => Replies::SkipNext,
        b"off" | b"skip" => Replies::Off,
        _ => return Err(Error::SYNTAX),
    };
    cx.reply.ok();
    Ok(())
}

fn kill(cx: &mut Context, args: Args) -> CommandResult {
    publish_own_status(cx);
    let by_address = [b"addr", args[2], b"skipme", b"no"];
    let filters = if args.len() == 3 { &by_address } else { &args[2..] };
    let clients = client_filter::select(cx, filters, true)?;
    for client in &clients {
        if client.id == cx.session.client.id {
            cx.session.closing = true;
        } else {
            cx.engine.clients.remove(client);
            client.kill();
        }
    }
    match (args.len(), clients.len()) {
        (3, 0) => return Err(Error::new("No such client")),
        (3, _) => cx.reply.ok(),
        (_, killed) => cx.reply.count(killed),
    }
    Ok(())
}

fn unblock(cx: &mut Context, args: Args) -> CommandResult {
    let with_error = match args[3..] {
        [] => false,
        [reason] if is(reason, "timeout") || is(reason, "error") => is(reason, "error"),
        [_] => return Err(Error::new("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let client = cx.engine.clients.get(args::int(args[2])? as u64);
    let is_unblocked = client.is_some_and(|client| cx.unblock(&client, with_error));
    cx.reply.flag(is_unblocked);
    Ok(())
}

fn pause(cx: &mut Context, args: Args) -> CommandResult {
    let writes_only = match args[3..] {
        [] => false,
        [mode] if is(mode, "write") || is(mode, "all") => is(mode, "write"),
        [_] => return Err(Error::new("CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    cx.engine.gate.pause(args::deadline_from_ms(args[2], cx.db.now_ms)?.unwrap_or(0), writes_only);
    cx.reply.ok();
    Ok(())
}

fn unpause(cx: &mut Context, _: Args) -> CommandResult {
    cx.engine.gate.unpause();
    cx.engine.wake_workers();
    cx.reply.ok();
    Ok(())
}

fn no_evict(cx: &mut Context, args: Args) -> CommandResult {
    cx.session.client.footprint.is_spared.store(switch(args[2])?, Relaxed);
    cx.reply.ok();
    Ok(())
}

fn no_touch(cx: &mut Context, args: Args) -> CommandResult {
    let is_on = switch(args[2])?;
    (cx.session.habits.leaves_keys_untouched, cx.db.touches) = (is_on, !is_on);
    cx.reply.ok();
    Ok(())
}

/// Unknown capabilities are accepted, so that a newer client can offer them.
fn capa(cx: &mut Context, args: Args) -> CommandResult {
    cx.session.habits.follows_redirects |= args[2..].iter().any(|name| is(name, "redirect"));
    cx.reply.ok();
    Ok(())
}
