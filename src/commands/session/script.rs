//! EVAL and SCRIPT.

use super::prelude::*;
use super::script_run::{Permissions, kill_script, run};
use crate::engine::SessionHandler;
use crate::engine::table::{Access, ScriptName};
use crate::script::{Dialect, Invocation, ScriptCache, parse_digest};

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

pub const COMMANDS: &[Command] = &[
    writing_call("eval", |cx, args| eval(cx, args, Source::Text, false))
        .runs_script(ScriptName::Source),
    writing_call("evalsha", |cx, args| eval(cx, args, Source::Digest, false))
        .runs_script(ScriptName::Digest),
    reading_call("eval_ro", |cx, args| eval(cx, args, Source::Text, true)),
    reading_call("evalsha_ro", |cx, args| eval(cx, args, Source::Digest, true)),
    Command::container(
        "script",
        &[
            subcommand("script|debug", 3, debug, &[F::NOSCRIPT]),
            subcommand("script|exists", -3, exists, &[F::NOSCRIPT]).all_shards(),
            subcommand("script|flush", -2, flush, &[F::NOSCRIPT]).all_shards(),
            subcommand("script|help", 2, show_help, &[F::LOADING, F::STALE]),
            subcommand(
                "script|kill",
                2,
                |cx, _| kill_script(cx, Dialect::Script),
                &[F::NOSCRIPT, F::ALLOW_BUSY],
            ),
            subcommand("script|load", 3, load, &[F::NOSCRIPT, F::STALE]).all_shards(),
            subcommand("script|show", 3, show, &[F::NOSCRIPT, F::STALE]).all_shards(),
        ],
    ),
];

pub(super) const fn subcommand(
    name: &'static str,
    arity: i32,
    run: SessionHandler,
    flags: &[F],
) -> Command {
    Command::new(name, arity, run, flags, &[C::SCRIPTING])
}

pub(super) const fn writing_call(name: &'static str, run: SessionHandler) -> Command {
    script_call(name, run, F::MAY_REPLICATE, ReadWrite)
}

pub(super) const fn reading_call(name: &'static str, run: SessionHandler) -> Command {
    script_call(name, run, F::READONLY, Read)
}

/// Scripts may touch keys that they did not declare, so they lock everything.
const fn script_call(
    name: &'static str,
    run: SessionHandler,
    effect: F,
    access: Access,
) -> Command {
    let flags = [effect, F::NOSCRIPT, F::STALE, F::SKIP_MONITOR, F::NO_MANDATORY_KEYS];
    subcommand(name, -3, run, &flags).counted_keys(2, access).all_shards()
}

/// How many of the arguments after `numkeys` are keys.
pub(super) fn checked_key_count(count: i64, args: Args) -> Result<usize, Error> {
    match usize::try_from(count) {
        Ok(count) if count <= args.len() - 3 => Ok(count),
        Ok(_) => Err(Error::new("Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::new("Number of keys can't be negative")),
    }
}

/// Whether the arguments after FLUSH are acceptable. An interpreter is always freed at once.
pub(super) fn is_flush_mode(options: Args) -> bool {
    match options {
        [] => true,
        [mode] => is(mode, "sync") || is(mode, "async"),
        _ => false,
    }
}

enum Source {
    Text,
    Digest,
}

fn eval(cx: &mut Context, args: Args, source: Source, read_only: bool) -> CommandResult {
    let named = match source {
        Source::Text => None,
        Source::Digest => Some(parse_digest(args[1]).ok_or(NO_SCRIPT)?),
    };
    let key_count = checked_key_count(args::int(args[2])?, args)?;
    cx.engine.scripts.with_cache(|cache| {
        let (digest, script) = match named {
            Some(digest) => (digest, cache.get(&digest).ok_or(NO_SCRIPT)?),
            None => cache.load(args[1], false, memory_limits(cx)).map_err(Error::new)?,
        };
        let invocation = Invocation {
            dialect: Dialect::Script,
            name: &digest,
            function: script.function,
            command: args,
            key_count,
        };
        run(cx, &invocation, &mut cache.vm, Permissions { declared: script.flags, read_only })
    })
}

fn memory_limits(cx: &Context) -> (usize, usize) {
    (cx.config.script_memory_limit, cx.config.maxmemory as usize)
}

fn load(cx: &mut Context, args: Args) -> CommandResult {
    let limits = memory_limits(cx);
    let loaded = cx.engine.scripts.with_cache(|cache| cache.load(args[2], true, limits));
    let (digest, _) = loaded.map_err(Error::new)?;
    cx.reply.bulk(digest);
    Ok(())
}

fn show(cx: &mut Context, args: Args) -> CommandResult {
    let shown = parse_digest(args[2]).and_then(|digest| {
        cx.engine.scripts.with_cache(|cache| cache.with_source(&digest, |text| cx.reply.bulk(text)))
    });
    shown.ok_or(Error::fixed("NOSCRIPT No matching script."))
}

fn exists(cx: &mut Context, args: Args) -> CommandResult {
    cx.reply.array(args.len() - 2);
    cx.engine.scripts.with_cache(|cache| {
        for digest in &args[2..] {
            cx.reply.flag(parse_digest(digest).and_then(|digest| cache.get(&digest)).is_some());
        }
    });
    Ok(())
}

fn flush(cx: &mut Context, args: Args) -> CommandResult {
    if !is_flush_mode(&args[2..]) {
        return Err(Error::new("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    cx.engine.scripts.with_cache(|cache| *cache = ScriptCache::default());
    cx.reply.ok();
    Ok(())
}

fn debug(cx: &mut Context, args: Args) -> CommandResult {
    if is(args[2], "yes") || is(args[2], "sync") {
        return Err(Error::new("Ringkeep has no Lua debugger"));
    } else if !is(args[2], "no") {
        return Err(Error::new("Use SCRIPT DEBUG YES/SYNC/NO"));
    }
    cx.reply.ok();
    Ok(())
}

fn show_help(cx: &mut Context, _: Args) -> CommandResult {
    let lines = [
        "DEBUG NO",
        "    Accepted for compatibility. There is no debugger.",
        "EXISTS <sha1> [<sha1> ...]",
        "    Tell which of these scripts are cached.",
        "FLUSH [ASYNC|SYNC]",
        "    Forget all cached scripts.",
        "KILL",
        "    Stop the busy script, unless it has written.",
        "LOAD <script>",
        "    Compile and cache a script, and return its SHA1.",
        "SHOW <sha1>",
        "    Return the source of a cached script.",
    ];
    help(cx.reply, "SCRIPT", &lines)
}
