//! COMMAND: the command table as clients see it.

mod docs;
mod routing;
mod usage;

use self::routing::Routing;
use super::prelude::*;
use crate::base::glob;
use crate::codec::resp::Reply;
use crate::engine::table::{KeySpec, Registered, Table, Unresolved};

const CONNECTION: &[C] = &[C::CONNECTION];
const ANY_TIME: &[F] = &[F::LOADING, F::STALE];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::new("command", -1, info, ANY_TIME, CONNECTION).with_subcommands(&[
    Command::new("command|count", 2, count, ANY_TIME, CONNECTION),
    Command::new("command|info", -2, info, ANY_TIME, CONNECTION),
    Command::new("command|docs", -2, docs, ANY_TIME, CONNECTION),
    Command::new("command|list", -2, list, ANY_TIME, CONNECTION),
    Command::new("command|getkeys", -3, |cx, args| getkeys(cx, args, false), ANY_TIME, CONNECTION),
    Command::new("command|getkeysandflags", -3, |cx, args| getkeys(cx, args, true), ANY_TIME, CONNECTION),
    Command::new("command|help", 2, |cx, _| help(cx.reply, "COMMAND", HELP), ANY_TIME, CONNECTION),
])];

const HELP: &[&str] = &[
    "(no subcommand) | INFO [<command> ...]",
    "    Arity, flags, key positions and categories of these commands, or all.",
    "COUNT",
    "    How many commands there are.",
    "DOCS [<command> ...]",
    "    The summary, group and arguments of these commands, or all.",
    "GETKEYS <command> [<arg> ...] | GETKEYSANDFLAGS <command> [<arg> ...]",
    "    The keys among the arguments.",
    "LIST [FILTERBY (MODULE <name>|ACLCAT <category>|PATTERN <pattern>)]",
    "    The names of commands and subcommands.",
];

fn top_level(table: &Table) -> impl Iterator<Item = &'static Registered> {
    table.iter().filter(|command| !command.is_subcommand())
}

/// The commands that the arguments name, or all if there are no names.
fn chosen(table: &Table, args: Args) -> Vec<Option<&'static Registered>> {
    match args.get(2..).unwrap_or_default() {
        [] => top_level(table).map(Some).collect(),
        names => {
            names.iter().map(|name| table.iter().find(|command| is(name, command.name))).collect()
        }
    }
}

fn count(cx: &mut Context, _: Args) -> CommandResult {
    cx.reply.count(top_level(&cx.engine.commands.table).count());
    Ok(())
}

fn info(cx: &mut Context, args: Args) -> CommandResult {
    let commands = chosen(&cx.engine.commands.table, args);
    cx.reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => describe(cx.reply, command),
            None => cx.reply.null(),
        }
    }
    Ok(())
}

fn statuses(reply: &mut Reply, words: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let words = Vec::from_iter(words);
    reply.set(words.len());
    words.iter().for_each(|word| reply.status(word));
}

fn describe(reply: &mut Reply, command: &Registered) {
    let routing = Routing::of(command);
    let (range, is_movable) = routing.key_range();
    let flags = (command.flags - F::MAY_REPLICATE).iter_names();
    let mut flags: Vec<_> = flags.map(|(name, _)| name.to_ascii_lowercase()).collect();
    flags.extend(
        routing.further_flags().chain(is_movable.then_some("movablekeys")).map(String::from),
    );
    let categories = command
        .categories()
        .iter_names()
        .map(|(name, _)| format!("@{}", name.to_ascii_lowercase()));
    reply.array(10);
    reply.bulk(command.name);
    reply.int(command.arity.into());
    statuses(reply, flags);
    range.into_iter().for_each(|value| reply.int(value));
    statuses(reply, categories);
    reply.set(routing.tips().count());
    routing.tips().for_each(|tip| reply.bulk(tip));
    reply.set(routing.specs.len());
    routing.specs.iter().for_each(|spec| spec.describe(reply));
    if command.subcommands.is_empty() {
        reply.set(0);
    } else {
        reply.array(command.subcommands.len());
    }
    command.subcommands.iter().for_each(|subcommand| describe(reply, subcommand));
}

fn docs(cx: &mut Context, args: Args) -> CommandResult {
    let commands: Vec<_> = chosen(&cx.engine.commands.table, args).into_iter().flatten().collect();
    docs::document(cx.reply, &commands);
    Ok(())
}

fn list(cx: &mut Context, args: Args) -> CommandResult {
    let mut commands: Vec<_> = cx.engine.commands.table.iter().collect();
    match args[2..] {
        [] => {}
        [by, kind, _] if is(by, "filterby") && is(kind, "module") => commands.clear(),
        [by, kind, wanted] if is(by, "filterby") && is(kind, "aclcat") => {
            commands.retain(|command| {
                command.categories().iter_names().any(|(name, _)| is(wanted, name))
            });
        }
        [by, kind, pattern] if is(by, "filterby") && is(kind, "pattern") => {
            commands
                .retain(|command| glob::matches_ignoring_case(pattern, command.name.as_bytes()));
        }
        _ => return Err(Error::SYNTAX),
    }
    cx.reply.bulks(commands.iter().map(|command| command.name));
    Ok(())
}

fn counts_too_many(spec: &KeySpec, args: Args) -> bool {
    let KeySpec::Counted { count_at, step, .. } = *spec else { return false };
    let present = args.len().saturating_sub(count_at + 1).div_ceil(step);
    args.get(count_at).is_some_and(|count| args::count(count).is_ok_and(|count| count > present))
}

fn getkeys(cx: &mut Context, args: Args, with_flags: bool) -> CommandResult {
    let args = &args[2..];
    let command = match cx.engine.registry.resolve(args) {
        Ok(command) | Err(Unresolved::Arity(command)) if command.key_specs().next().is_none() => {
            return Err(Error::new("The command has no key arguments"));
        }
        Ok(command) => command,
        Err(Unresolved::Arity(_)) => {
            return Err(Error::new("Invalid number of arguments specified for command"));
        }
        Err(_) => return Err(Error::new("Invalid command specified")),
    };
    let (routing, mut keys) = (Routing::of(command), Vec::new());
    for (place, spec) in command.key_specs().enumerate() {
        if counts_too_many(spec, args) {
            keys.clear();
            break;
        }
        spec.for_each_key(args, &mut |at, access| {
            let access = command.access_by_options.and_then(|it| it(args)).unwrap_or(access);
            keys.push((args[at], routing.key_flags(place, access)));
        });
    }
    if keys.is_empty() && !command.flags.contains(F::NO_MANDATORY_KEYS) {
        return Err(Error::new("Invalid arguments specified for command"));
    }
    cx.reply.array(keys.len());
    for (key, flags) in keys {
        if with_flags {
            cx.reply.array(2);
        }
        cx.reply.bulk(key);
        if with_flags {
            statuses(cx.reply, flags.split(' '));
        }
    }
    Ok(())
}
