//! COMMAND: the command table as clients see it.

use super::prelude::*;
use crate::base::glob;
use crate::codec::resp::Reply;
use crate::engine::table::{Access, KeySpec, Registered, Table, Unresolved};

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
    "    The group and the subcommands of these commands, or all.",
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

fn statuses(reply: &mut Reply, words: &[impl AsRef<[u8]>]) {
    reply.set(words.len());
    words.iter().for_each(|word| reply.status(word));
}

/// The first key, last key and step that older clients go by, and whether they miss any key.
fn key_range(command: &Registered) -> ([i64; 3], bool) {
    let (mut range, mut is_movable) = ([0; 3], false);
    for spec in command.key_specs() {
        match *spec {
            KeySpec::Range { first, last, step, .. } if range[0] == 0 => {
                range = [first as i64, last as i64, step as i64]
            }
            KeySpec::Range { first, last, .. } if first as i64 == range[1] + 1 => {
                range[1] = last as i64
            }
            _ => is_movable = true,
        }
    }
    (range, is_movable)
}

fn describe(reply: &mut Reply, command: &Registered) {
    let (range, is_movable) = key_range(command);
    let flags =
        (command.flags - F::MAY_REPLICATE).iter_names().map(|(name, _)| name.to_ascii_lowercase());
    let categories = command
        .categories()
        .iter_names()
        .map(|(name, _)| format!("@{}", name.to_ascii_lowercase()));
    reply.array(10);
    reply.bulk(command.name);
    reply.int(command.arity.into());
    statuses(reply, &flags.chain(is_movable.then(|| "movablekeys".into())).collect::<Vec<_>>());
    range.into_iter().for_each(|value| reply.int(value));
    statuses(reply, &categories.collect::<Vec<_>>());
    reply.set(0);
    reply.set(command.key_specs().count());
    command.key_specs().for_each(|spec| describe_key_spec(reply, spec));
    reply.array(command.subcommands.len());
    command.subcommands.iter().for_each(|subcommand| describe(reply, subcommand));
}

fn access_words(access: Access) -> &'static [&'static str] {
    match access {
        Inspect => &["RO"],
        Read => &["RO", "access"],
        Write => &["RW", "update"],
        ReadWrite => &["RW", "access", "update"],
    }
}

fn describe_key_spec(reply: &mut Reply, spec: &KeySpec) {
    let rule = |reply: &mut Reply, name: &str, kind: &str, fields: &[(&str, i64)]| {
        reply.bulk(name);
        reply.map(2);
        ["type", kind, "spec"].into_iter().for_each(|word| reply.bulk(word));
        reply.map(fields.len());
        for &(field, value) in fields {
            reply.bulk(field);
            reply.int(value);
        }
    };
    reply.map(3);
    reply.bulk("flags");
    match *spec {
        KeySpec::Range { first, last, step, access } => {
            let last = if last < 0 { last } else { last - first as isize };
            statuses(reply, access_words(access));
            rule(reply, "begin_search", "index", &[("index", first as i64)]);
            rule(
                reply,
                "find_keys",
                "range",
                &[("lastkey", last as i64), ("keystep", step as i64), ("limit", 0)],
            );
        }
        KeySpec::Counted { count_at, step, access } => {
            statuses(reply, access_words(access));
            rule(reply, "begin_search", "index", &[("index", count_at as i64)]);
            rule(
                reply,
                "find_keys",
                "keynum",
                &[("keynumidx", 0), ("firstkey", 1), ("keystep", step as i64)],
            );
        }
        KeySpec::Found(_) => {
            statuses(reply, &["variable_flags"]);
            rule(reply, "begin_search", "unknown", &[]);
            rule(reply, "find_keys", "unknown", &[]);
        }
    }
}

fn docs(cx: &mut Context, args: Args) -> CommandResult {
    let commands: Vec<_> = chosen(&cx.engine.commands.table, args).into_iter().flatten().collect();
    document(cx.reply, &commands);
    Ok(())
}

fn document(reply: &mut Reply, commands: &[&Registered]) {
    const GROUPS: [(C, &str); 14] = [
        (C::STRING, "string"),
        (C::KEYSPACE, "generic"),
        (C::GEO, "geo"),
        (C::LIST, "list"),
        (C::SET, "set"),
        (C::SORTEDSET, "sorted-set"),
        (C::HASH, "hash"),
        (C::BITMAP, "bitmap"),
        (C::HYPERLOGLOG, "hyperloglog"),
        (C::STREAM, "stream"),
        (C::PUBSUB, "pubsub"),
        (C::CONNECTION, "connection"),
        (C::TRANSACTION, "transactions"),
        (C::SCRIPTING, "scripting"),
    ];
    reply.map(commands.len());
    for command in commands {
        let group = GROUPS.iter().find(|(category, _)| command.categories().contains(*category));
        let subcommands: Vec<_> = command.subcommands.iter().collect();
        reply.bulk(command.name);
        reply.map(1 + usize::from(!subcommands.is_empty()));
        reply.bulk("group");
        reply.bulk(group.map_or("server", |(_, group)| group));
        if !subcommands.is_empty() {
            reply.bulk("subcommands");
            document(reply, &subcommands);
        }
    }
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
    let mut keys = Vec::new();
    command.for_each_key(args, |at, access| keys.push((args[at], access)));
    if keys.is_empty() && !command.flags.contains(F::NO_MANDATORY_KEYS) {
        return Err(Error::new("Invalid arguments specified for command"));
    }
    cx.reply.array(keys.len());
    for (key, access) in keys {
        if with_flags {
            cx.reply.array(2);
        }
        cx.reply.bulk(key);
        if with_flags {
            statuses(cx.reply, access_words(access));
        }
    }
    Ok(())
}
