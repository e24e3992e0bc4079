//! Subscribing, and asking who has.

use super::prelude::*;
use crate::base::glob;
use crate::engine::Nesting;
use crate::engine::pubsub::Space::{self, Channel, Pattern, Shard};
use crate::engine::table::Channels;
use crate::store::keyspace::ShardSet;

const SUBSCRIBES: &[F] = &[F::PUBSUB, F::NOSCRIPT, F::LOADING, F::STALE];
const INSPECTS: &[F] = &[F::PUBSUB, F::LOADING, F::STALE];
const CONFIRMS: Special = Special::WHILE_SUBSCRIBED.union(Special::ANSWERS_BY_MESSAGE);

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("subscribe", -2, |cx, args| subscribe(cx, args, Channel), SUBSCRIBES, &[]).special(CONFIRMS).channels(Channels::All),
    Command::new("psubscribe", -2, |cx, args| subscribe(cx, args, Pattern), SUBSCRIBES, &[]).special(CONFIRMS).channels(Channels::Patterns),
    Command::new("ssubscribe", -2, |cx, args| subscribe(cx, args, Shard), SUBSCRIBES, &[]).special(CONFIRMS).channels(Channels::All),
    Command::new("unsubscribe", -1, |cx, args| unsubscribe(cx, args, Channel), SUBSCRIBES, &[]).special(CONFIRMS),
    Command::new("punsubscribe", -1, |cx, args| unsubscribe(cx, args, Pattern), SUBSCRIBES, &[]).special(CONFIRMS),
    Command::new("sunsubscribe", -1, |cx, args| unsubscribe(cx, args, Shard), SUBSCRIBES, &[]).special(CONFIRMS),
    Command::container("pubsub", &[
        Command::new("pubsub|channels", -2, |cx, args| channels(cx, args, Channel), INSPECTS, &[]),
        Command::new("pubsub|shardchannels", -2, |cx, args| channels(cx, args, Shard), INSPECTS, &[]),
        Command::new("pubsub|numsub", -2, |cx, args| numsub(cx, args, Channel), INSPECTS, &[]),
        Command::new("pubsub|shardnumsub", -2, |cx, args| numsub(cx, args, Shard), INSPECTS, &[]),
        Command::new("pubsub|numpat", 2, numpat, INSPECTS, &[]),
        Command::new("pubsub|help", 2, pubsub_help, &[F::LOADING, F::STALE], &[]),
    ]),
];

/// Puts the messages on their way to this client before the next reply, after which the client
/// may no longer expect them.
pub fn deliver_pending_messages(cx: &mut Context) {
    if cx.nesting == Nesting::Alone {
        let client = &cx.session.client;
        // Messages are withheld by a running script, which has ended once a shard can be locked.
        let after_script = || {
            let _locked = cx.engine.keyspace.lock(ShardSet::only(0))?;
            client.take_pushes()
        };
        let (messages, gate) = client.take_pushes().or_else(after_script).unwrap_or_default();
        cx.reply.append(messages);
        cx.session.messages_gate = cx.session.messages_gate.max(gate);
    }
}

fn confirm(cx: &mut Context, command: &[u8], space: Space, name: Option<&[u8]>) {
    let [channels, patterns, shard_channels] = cx.session.subscriptions.counts();
    cx.reply.push(3);
    cx.reply.bulk(command);
    cx.reply.optional_bulk(name);
    cx.reply.count(if space == Shard { shard_channels } else { channels + patterns });
}

fn subscribe(cx: &mut Context, args: Args, space: Space) -> CommandResult {
    if space == Shard && cx.nesting != Nesting::Alone {
        return Err(Error::new("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    let command = ["subscribe", "psubscribe", "ssubscribe"][space as usize];
    for name in &args[1..] {
        cx.engine.pubsub.subscribe(
            &cx.session.client,
            &mut cx.session.subscriptions,
            cx.reply.protocol,
            space,
            name,
        );
        confirm(cx, command.as_bytes(), space, Some(name));
    }
    Ok(())
}

fn unsubscribe(cx: &mut Context, args: Args, space: Space) -> CommandResult {
    let command = ["unsubscribe", "punsubscribe", "sunsubscribe"][space as usize];
    let names: Vec<Vec<u8>> = match &args[1..] {
        [] => cx.session.subscriptions.names(space).map(<[u8]>::to_vec).collect(),
        given => given.iter().map(|name| name.to_vec()).collect(),
    };
    for name in &names {
        cx.engine.pubsub.unsubscribe(
            &cx.session.client,
            &mut cx.session.subscriptions,
            space,
            name,
        );
        deliver_pending_messages(cx);
        confirm(cx, command.as_bytes(), space, Some(name));
    }
    if names.is_empty() {
        confirm(cx, command.as_bytes(), space, None);
    }
    Ok(())
}

fn channels(cx: &mut Context, args: Args, space: Space) -> CommandResult {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    let names = cx.engine.pubsub.names(space);
    cx.reply.bulks(
        names.iter().filter(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern, name))),
    );
    Ok(())
}

fn numsub(cx: &mut Context, args: Args, space: Space) -> CommandResult {
    cx.reply.array((args.len() - 2) * 2);
    for name in &args[2..] {
        cx.reply.bulk(name);
        cx.reply.count(cx.engine.pubsub.subscriber_count(space, name));
    }
    Ok(())
}

fn numpat(cx: &mut Context, _: Args) -> CommandResult {
    cx.reply.count(cx.engine.pubsub.name_count(Pattern));
    Ok(())
}

fn pubsub_help(cx: &mut Context, _: Args) -> CommandResult {
    let lines = [
        "CHANNELS [<pattern>]",
        "    The channels that have subscribers.",
        "NUMPAT",
        "    How many patterns have subscribers.",
        "NUMSUB [<channel> ...]",
        "    How many subscribers each channel has, patterns aside.",
        "SHARDCHANNELS [<pattern>]",
        "    The shard channels that have subscribers.",
        "SHARDNUMSUB [<channel> ...]",
        "    How many subscribers each shard channel has.",
    ];
    help(cx.reply, "PUBSUB", &lines)
}
