//! The commands with which a client sets up and ends its connection.

use super::prelude::*;
use crate::base::REDIS_VERSION;
use crate::base::number::parse_i64;
use crate::codec::resp::Protocol;
use crate::engine::clients::{Habits, Role};
use crate::engine::{Replies, Session};

const CONNECTION: &[C] = &[C::CONNECTION];
const ANY_TIME: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE, F::FAST, F::NO_AUTH, F::ALLOW_BUSY];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("ping", -1, ping, &[F::FAST], CONNECTION).special(Special::WHILE_SUBSCRIBED),
    Command::new("echo", 2, echo, &[F::LOADING, F::STALE, F::FAST], CONNECTION),
    Command::new("select", 2, select, &[F::LOADING, F::STALE, F::FAST], CONNECTION),
    Command::new("hello", -1, hello, ANY_TIME, CONNECTION).secrets(|args, at| args::follows(args, at, "auth", 2)),
    Command::new("readonly", 1, |cx, _| read_from_replica(cx, true), &[F::LOADING, F::STALE, F::FAST], CONNECTION),
    Command::new("readwrite", 1, |cx, _| read_from_replica(cx, false), &[F::LOADING, F::STALE, F::FAST], CONNECTION),
    Command::new("quit", -1, quit, ANY_TIME, CONNECTION).special(Special::UNQUEUED).special(Special::WHILE_SUBSCRIBED),
    Command::new("reset", 1, reset, ANY_TIME, CONNECTION).special(Special::UNQUEUED).special(Special::WHILE_SUBSCRIBED),
];

fn ping(cx: &mut Context, args: Args) -> CommandResult {
    let is_subscriber = !cx.reply.is_resp3() && !cx.session.subscriptions.is_empty();
    match args[1..] {
        [_, _, ..] => return Err(Error::arity("ping")),
        _ if is_subscriber => cx.reply.bulks([b"pong", args.get(1).copied().unwrap_or_default()]),
        [message] => cx.reply.bulk(message),
        [] => cx.reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(cx: &mut Context, args: Args) -> CommandResult {
    cx.reply.bulk(args[1]);
    Ok(())
}

fn select(cx: &mut Context, args: Args) -> CommandResult {
    cx.db.index = crate::commands::data::database(&cx.data(), args[1])?;
    cx.reply.ok();
    Ok(())
}

/// Only a client that takes Valkey's redirects has a use for this. Others expect Redis's error.
fn read_from_replica(cx: &mut Context, reads: bool) -> CommandResult {
    if !cx.session.habits.follows_redirects {
        return Err(super::edition::NO_CLUSTER);
    }
    cx.session.habits.reads_from_replica = reads;
    cx.reply.ok();
    Ok(())
}

/// Names are shown in CLIENT LIST, whose fields are separated by spaces.
pub fn check_client_name(name: &[u8]) -> CommandResult {
    let error =
        || Error::new("Client names cannot contain spaces, newlines or special characters.");
    name.iter().all(u8::is_ascii_graphic).then_some(()).ok_or_else(error)
}

fn hello(cx: &mut Context, args: Args) -> CommandResult {
    let protocol = match args.get(1).map(|version| parse_i64(version)) {
        None => cx.reply.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Error::new("Protocol version is not an integer or out of range")),
    };
    let (mut options, mut login, mut name) =
        (Options(args.get(2..).unwrap_or_default()), None, None);
    while let [next, ..] = options.0 {
        if let Some(credentials) = options.values::<2>("auth") {
            login = Some(credentials);
        } else if let Some(wanted) = options.value("setname") {
            check_client_name(wanted)?;
            name = Some(wanted);
        } else {
            return Err(Error::from_parts(&[b"ERR Syntax error in HELLO option '", next, b"'"]));
        }
    }
    if let Some([user, password]) = login {
        cx.engine.authenticate(cx.session, cx.nesting, user, password)?;
    }
    if cx.session.needs_auth(cx.engine) {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
             AUTH <user> <pass> option can be used to authenticate the client and select the RESP \
             protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        cx.session.client.status.lock().name = name.to_vec();
    }
    cx.engine.pubsub.switch_protocol(
        &cx.session.client,
        &mut cx.session.subscriptions,
        cx.reply,
        protocol,
    );
    super::pubsub::deliver_pending_messages(cx);
    describe_server(cx);
    Ok(())
}

fn describe_server(cx: &mut Context) {
    let role = if cx.engine.standing.is_replica() { "replica" } else { "master" };
    let reply = &mut *cx.reply;
    reply.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"]
        .into_iter()
        .for_each(|word| reply.bulk(word));
    reply.count(if reply.is_resp3() { 3 } else { 2 });
    reply.bulk("id");
    reply.count(cx.session.client.id as usize);
    ["mode", "standalone", "role", role, "modules"].into_iter().for_each(|word| reply.bulk(word));
    reply.array(0);
}

fn quit(cx: &mut Context, _: Args) -> CommandResult {
    cx.session.closing = true;
    cx.reply.ok();
    Ok(())
}

fn reset(cx: &mut Context, _: Args) -> CommandResult {
    if cx.must_obey() {
        return Err(Error::new("can only reset normal client connections"));
    }
    let Session { user, authenticated, .. } =
        Session::for_client(cx.engine, cx.session.client.clone());
    let session = &mut *cx.session;
    (session.user, session.authenticated) = (user, authenticated);
    (session.transaction, session.replies, cx.db.index) = (None, Replies::On, 0);
    session.unwatch();
    // What a client is capable of does not change.
    session.habits =
        Habits { follows_redirects: session.habits.follows_redirects, ..Habits::default() };
    cx.engine.stop_tracking(session);
    session.client.footprint.is_spared.store(false, std::sync::atomic::Ordering::Relaxed);
    cx.engine.pubsub.forget(&session.client, &mut session.subscriptions);
    cx.engine.monitoring.monitors.remove(&session.client);
    cx.engine.pubsub.switch_protocol(
        &session.client,
        &mut session.subscriptions,
        cx.reply,
        Protocol::Resp2,
    );
    let mut status = session.client.status.lock();
    (status.name, status.role) = (Vec::new(), Role::Normal);
    drop(status);
    super::pubsub::deliver_pending_messages(cx);
    cx.reply.status("RESET");
    Ok(())
}
