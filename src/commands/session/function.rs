//! FCALL and FUNCTION.

use std::sync::atomic::Ordering::Relaxed;

use super::prelude::*;
use super::script::{checked_key_count, is_flush_mode, reading_call, subcommand, writing_call};
use super::script_run::{Permissions, kill_script, run, with_busy_script};
use crate::base::glob;
use crate::codec::rdb::{self, PayloadError};
use crate::codec::resp::Reply;
use crate::engine::table::ScriptName;
use crate::script::{Dialect, Invocation, Library, LibrarySet, Limits, Policy};

const GROWING: &[F] = &[F::NOSCRIPT, F::WRITE, F::DENYOOM];
const SHRINKING: &[F] = &[F::NOSCRIPT, F::WRITE];
const WHILE_BUSY: &[F] = &[F::NOSCRIPT, F::ALLOW_BUSY];

pub const COMMANDS: &[Command] = &[
    writing_call("fcall", |cx, args| call(cx, args, false)).runs_script(ScriptName::Function),
    reading_call("fcall_ro", |cx, args| call(cx, args, true)),
    Command::container(
        "function",
        &[
            subcommand("function|delete", 3, delete, SHRINKING).all_shards(),
            subcommand("function|dump", 2, dump, &[F::NOSCRIPT]).all_shards(),
            subcommand("function|flush", -2, flush, SHRINKING).all_shards(),
            subcommand("function|help", 2, show_help, &[F::LOADING, F::STALE]),
            subcommand("function|kill", 2, |cx, _| kill_script(cx, Dialect::Function), WHILE_BUSY),
            subcommand("function|list", -2, list, &[F::NOSCRIPT]).all_shards(),
            subcommand("function|load", -3, load, GROWING).all_shards(),
            subcommand("function|restore", -3, restore, GROWING).all_shards(),
            subcommand("function|stats", 2, stats, WHILE_BUSY),
        ],
    ),
];

fn call(cx: &mut Context, args: Args, read_only: bool) -> CommandResult {
    observe_libraries(cx);
    cx.engine.scripts.with_libraries(|set| {
        let (vm, function) = set.find(args[1]).ok_or(Error::fixed("ERR Function not found"))?;
        let count = args::int(args[2]).map_err(|_| Error::new("Bad number of keys provided"))?;
        let invocation = Invocation {
            dialect: Dialect::Function,
            name: function.name.as_bytes(),
            function: function.callback,
            command: args,
            key_count: checked_key_count(count, args)?,
        };
        run(cx, &invocation, vm, Permissions { declared: Some(function.flags), read_only })
    })
}

fn load(cx: &mut Context, args: Args) -> CommandResult {
    let (options, source) = (&args[2..args.len() - 1], args[args.len() - 1]);
    if let Some(unknown) = options.iter().find(|option| !is(option, "replace")) {
        return Err(Error::from_parts(&[b"ERR Unknown option given: ", unknown]));
    }
    let policy = if options.is_empty() { Policy::Append } else { Policy::Replace };
    let name = change_libraries(cx, |set, limits| set.load(source, policy, limits))?;
    cx.reply.bulk(name);
    Ok(())
}

fn delete(cx: &mut Context, args: Args) -> CommandResult {
    let name = String::from_utf8_lossy(args[2]);
    change_libraries(
        cx,
        |set, _| if set.delete(&name) { Ok(()) } else { Err("Library not found".into()) },
    )?;
    cx.reply.ok();
    Ok(())
}

fn flush(cx: &mut Context, args: Args) -> CommandResult {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    } else if !is_flush_mode(&args[2..]) {
        return Err(Error::new("FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    change_libraries(cx, |set, _| {
        *set = LibrarySet::default();
        Ok(())
    })?;
    cx.reply.ok();
    Ok(())
}

fn dump(cx: &mut Context, _: Args) -> CommandResult {
    observe_libraries(cx);
    let sources = cx.engine.scripts.libraries();
    cx.reply.bulk(rdb::dump_functions(sources.iter().map(Vec::as_slice)));
    Ok(())
}

fn restore(cx: &mut Context, args: Args) -> CommandResult {
    let policy = match args[3..] {
        [] => Policy::Append,
        [policy] if is(policy, "append") => Policy::Append,
        [policy] if is(policy, "replace") => Policy::Replace,
        [policy] if is(policy, "flush") => Policy::Flush,
        [_] => {
            return Err(Error::new(
                "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let sources = rdb::restore_functions(args[2]).map_err(|error| match error {
        PayloadError::Seal => Error::new("DUMP payload version or checksum are wrong"),
        PayloadError::Format => Error::new("given type is not a function"),
    })?;
    change_libraries(cx, |set, limits| set.load_all(&sources, policy, limits))?;
    cx.reply.ok();
    Ok(())
}

fn list(cx: &mut Context, args: Args) -> CommandResult {
    let (mut with_code, mut pattern) = (false, None);
    let mut options = args[2..].iter();
    while let Some(option) = options.next() {
        if !with_code && is(option, "withcode") {
            with_code = true;
        } else if pattern.is_none() && is(option, "libraryname") {
            pattern = Some(
                options.next().ok_or(Error::fixed("ERR library name argument was not given"))?,
            );
        } else {
            return Err(Error::from_parts(&[b"ERR Unknown argument ", option]));
        }
    }
    let is_wanted = |library: &&Library| {
        pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, library.name.as_bytes()))
    };
    observe_libraries(cx);
    cx.engine.scripts.with_libraries(|set| {
        let header = cx.reply.defer();
        let count = set
            .libraries()
            .filter(is_wanted)
            .map(|library| describe(cx.reply, library, with_code))
            .count();
        cx.reply.finish_array(header, count);
    });
    Ok(())
}

fn describe(reply: &mut Reply, library: &Library, with_code: bool) {
    reply.map(3 + usize::from(with_code));
    for word in ["library_name", &library.name, "engine", "LUA", "functions"] {
        reply.bulk(word);
    }
    reply.array(library.functions.len());
    for function in library.functions.values() {
        reply.map(3);
        for word in ["name", &function.name, "description"] {
            reply.bulk(word);
        }
        reply.optional_bulk(function.description.as_ref());
        reply.bulk("flags");
        reply.set(function.flags.names().count());
        function.flags.names().for_each(|name| reply.status(name));
    }
    if with_code {
        reply.bulk("library_code");
        reply.bulk(&library.source);
    }
}

fn stats(cx: &mut Context, _: Args) -> CommandResult {
    cx.reply.map(2);
    cx.reply.bulk("running_script");
    with_busy_script(cx, |cx, script| {
        match script {
            None => cx.reply.null(),
            Some(script) if script.dialect == Dialect::Script => {
                return Err(Error::fixed(script.dialect.busy_error()));
            }
            Some(script) => {
                cx.reply.map(3);
                cx.reply.bulk("name");
                cx.reply.bulk(&script.name);
                cx.reply.bulk("command");
                cx.reply.bulks(&script.command);
                cx.reply.bulk("duration_ms");
                cx.reply.count(script.started.elapsed().as_millis() as usize);
            }
        }
        Ok(())
    })?;
    observe_libraries(cx);
    cx.reply.bulk("engines");
    cx.reply.map(1);
    cx.reply.bulk("LUA");
    cx.reply.map(2);
    let usage = &cx.engine.scripts.usage;
    for (name, count) in
        [("libraries_count", &usage.library_count), ("functions_count", &usage.function_count)]
    {
        cx.reply.bulk(name);
        cx.reply.count(count.load(Relaxed));
    }
    Ok(())
}

fn show_help(cx: &mut Context, _: Args) -> CommandResult {
    let lines = [
        "LOAD [REPLACE] <code>",
        "    Load a library. Its first line is #!lua name=<library>.",
        "DELETE <library>",
        "    Remove a library and its functions.",
        "LIST [LIBRARYNAME <pattern>] [WITHCODE]",
        "    Describe the libraries and their functions.",
        "STATS",
        "    Show the busy function, if any, and how many libraries and functions there are.",
        "KILL",
        "    Stop the busy function, unless it has written.",
        "FLUSH [ASYNC|SYNC]",
        "    Remove all libraries.",
        "DUMP",
        "    Return all libraries as a payload for RESTORE.",
        "RESTORE <payload> [APPEND|REPLACE|FLUSH]",
        "    Load the libraries of a payload, all or none. APPEND fails if a name is taken, REPLACE",
        "    overwrites libraries of the same name, and FLUSH removes all others.",
    ];
    help(cx.reply, "FUNCTION", &lines)
}

/// Changes the libraries as the running command's write, which is logged if it succeeds.
fn change_libraries<T>(
    cx: &mut Context,
    change: impl FnOnce(&mut LibrarySet, Limits) -> Result<T, String>,
) -> Result<T, Error> {
    let memory_bytes_max = cx.config.script_memory_limit;
    let limits =
        if cx.must_obey() { Limits::Waived } else { Limits::Enforced { memory_bytes_max } };
    observe_libraries(cx);
    let result =
        cx.engine.scripts.change_libraries(|set| change(set, limits)).map_err(Error::new)?;
    cx.db.changed_globally(1);
    cx.after_commit(|engine, batch| engine.scripts.library_batch.store(batch, Relaxed));
    Ok(result)
}

/// Makes the reply wait until the last change to the libraries may be revealed.
fn observe_libraries(cx: &mut Context) {
    let batch = cx.engine.scripts.library_batch.load(Relaxed);
    cx.db.effects.gate = cx.db.effects.gate.max(batch);
}
