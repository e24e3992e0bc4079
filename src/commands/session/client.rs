//! CLIENT.

use std::fmt::Write as _;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::connection::check_client_name;
use super::prelude::*;
use crate::engine::Replies;
use crate::engine::clients::{Client, Role, Status};

const CONNECTION: &[C] = &[C::CONNECTION];
const OWN: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE];
const ADMIN: &[F] = &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::container("client", &[
    Command::new("client|id", 2, id, OWN, CONNECTION),
    Command::new("client|info", 2, info, OWN, CONNECTION),
    Command::new("client|getname", 2, getname, OWN, CONNECTION),
    Command::new("client|setname", 3, setname, OWN, CONNECTION),
    Command::new("client|setinfo", 4, setinfo, OWN, CONNECTION),
    Command::new("client|reply", 3, reply, OWN, CONNECTION),
    Command::new("client|list", -2, list, ADMIN, CONNECTION),
    Command::new("client|kill", -3, kill, ADMIN, CONNECTION),
    Command::new("client|unblock", -3, unblock, ADMIN, CONNECTION),
    // With every shard, no command that the pause should hold is still running when it is answered.
    Command::new("client|pause", -3, pause, ADMIN, CONNECTION).all_shards(),
    Command::new("client|unpause", 2, unpause, ADMIN, CONNECTION),
    Command::new("client|no-evict", 3, no_evict, ADMIN, CONNECTION),
    Command::new("client|help", 2, |cx, _| help(cx.reply, "CLIENT", HELP), &[F::LOADING, F::STALE], CONNECTION),
])];

const HELP: &[&str] = &[
    "GETNAME | SETNAME <name> | SETINFO (LIB-NAME|LIB-VER) <value>",
    "    Read or set what this connection is called.",
    "ID | INFO",
    "    This connection's id, or its line of CLIENT LIST.",
    "KILL <ip:port> | KILL [ID <id>] [TYPE <type>] [USER <name>] [ADDR <ip:port>] [LADDR <ip:port>] [SKIPME (YES|NO)]",
    "    Close the connections that match.",
    "LIST [TYPE (NORMAL|MASTER|REPLICA|PUBSUB) | ID <id> ...]",
    "    A line for each connection.",
    "NO-EVICT (ON|OFF)",
    "    Choose whether this connection is spared when clients are closed to free memory.",
    "PAUSE <ms> [WRITE|ALL] | UNPAUSE",
    "    Hold commands back, or let them go on.",
    "REPLY (ON|OFF|SKIP)",
    "    Choose which replies this connection gets.",
    "UNBLOCK <id> [TIMEOUT|ERROR]",
    "    End a client's blocking command.",
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Normal,
    Replica,
    Subscriber,
    Primary,
}

impl Class {
    fn parse(name: &[u8]) -> Result<Self, Error> {
        match &name.to_ascii_lowercase()[..] {
            b"normal" => Ok(Class::Normal),
            b"replica" | b"slave" => Ok(Class::Replica),
            b"pubsub" => Ok(Class::Subscriber),
            b"master" => Ok(Class::Primary),
            _ => Err(Error::from_parts(&[b"ERR Unknown client type '", name, b"'"])),
        }
    }

    fn of(status: &Status) -> Self {
        match status.role {
            Role::Primary => Class::Primary,
            Role::Replica => Class::Replica,
            _ if status.subscriptions != [0; 3] => Class::Subscriber,
            _ => Class::Normal,
        }
    }
}

fn reply_with_lines(cx: &mut Context, clients: &[Arc<Client>]) -> CommandResult {
    cx.session.db = cx.db.index;
    drop(cx.session.publish(cx.reply.protocol, cx.db.now_ms));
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
    reply_with_lines(cx, &[Arc::clone(&cx.session.client)])
}

fn list(cx: &mut Context, args: Args) -> CommandResult {
    let mut clients = cx.engine.clients.all();
    match &args[2..] {
        [] => {}
        [word, class] if is(word, "type") => {
            let class = Class::parse(class)?;
            clients.retain(|client| Class::of(&client.status.lock()) == class);
        }
        [word, ids @ ..] if is(word, "id") && !ids.is_empty() => {
            clients.clear();
            for id in ids {
                let id = args::int_in_or(id, i64::MIN..=i64::MAX, "Invalid client ID")?;
                clients.extend(cx.engine.clients.get(id as u64));
            }
        }
        _ => return Err(Error::SYNTAX),
    }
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
    let mut clients = cx.engine.clients.all();
    let by_address = [b"addr", args[2], b"skipme", b"no"];
    let (mut options, mut spares_caller) =
        (Options(if args.len() == 3 { &by_address } else { &args[2..] }), true);
    while !options.is_empty() {
        if let Some(id) = options.value("id") {
            let id = args::int_in_or(id, 1..=i64::MAX, "client-id should be greater than 0")?;
            clients.retain(|client| client.id == id as u64);
        } else if let Some(class) = options.value("type") {
            let class = Class::parse(class)?;
            clients.retain(|client| Class::of(&client.status.lock()) == class);
        } else if let Some(address) = options.value("addr") {
            clients.retain(|client| client.addresses().0.as_bytes() == address);
        } else if let Some(address) = options.value("laddr") {
            clients.retain(|client| client.addresses().1.as_bytes() == address);
        } else if let Some(name) = options.value("user") {
            cx.engine
                .acl
                .user(name)
                .ok_or_else(|| Error::from_parts(&[b"ERR No such user '", name, b"'"]))?;
            clients.retain(|client| {
                client.status.lock().user.as_ref().is_some_and(|user| user.name() == name)
            });
        } else {
            let answer =
                options.value("skipme").filter(|answer| is(answer, "yes") || is(answer, "no"));
            spares_caller = is(answer.ok_or(Error::SYNTAX)?, "yes");
        }
    }
    clients.retain(|client| !spares_caller || client.id != cx.session.client.id);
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
    if !is(args[2], "on") && !is(args[2], "off") {
        return Err(Error::SYNTAX);
    }
    cx.session.client.footprint.is_spared.store(is(args[2], "on"), Relaxed);
    cx.reply.ok();
    Ok(())
}
