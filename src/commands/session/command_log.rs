//! SLOWLOG, and Valkey's COMMANDLOG, of which it is a part.

use super::prelude::*;
use crate::engine::monitoring::Measure::{self, Duration};

const ADMIN: &[F] = &[F::ADMIN, F::LOADING, F::STALE];
const HELP: &[F] = &[F::LOADING, F::STALE];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::container("slowlog", &[
        Command::new("slowlog|get", -2, slowlog_get, ADMIN, &[]),
        Command::new("slowlog|len", 2, |cx, _| len(cx, Duration), ADMIN, &[]),
        Command::new("slowlog|reset", 2, |cx, _| reset(cx, Duration), ADMIN, &[]),
        Command::new("slowlog|help", 2, |cx, _| help(cx.reply, "SLOWLOG", SLOWLOG_HELP), HELP, &[]),
    ]),
    Command::container("commandlog", &[
        Command::new("commandlog|get", 4, |cx, args| get(cx, count(args[2])?, measure(args[3])?), ADMIN, &[]),
        Command::new("commandlog|len", 3, |cx, args| len(cx, measure(args[2])?), ADMIN, &[]),
        Command::new("commandlog|reset", 3, |cx, args| reset(cx, measure(args[2])?), ADMIN, &[]),
        Command::new("commandlog|help", 2, |cx, _| help(cx.reply, "COMMANDLOG", COMMANDLOG_HELP), HELP, &[]),
    ]),
];

const SLOWLOG_HELP: &[&str] = &[
    "GET [<count>]",
    "    The newest entries: 10 by default, all with -1.",
    "LEN",
    "    How many entries there are.",
    "RESET",
    "    Forget all entries.",
];
const COMMANDLOG_HELP: &[&str] = &[
    "GET <count> (SLOW|LARGE-REQUEST|LARGE-REPLY)",
    "    The newest entries of one log, or all with -1.",
    "LEN (SLOW|LARGE-REQUEST|LARGE-REPLY)",
    "    How many entries it has.",
    "RESET (SLOW|LARGE-REQUEST|LARGE-REPLY)",
    "    Forget its entries.",
];

fn measure(name: &[u8]) -> Result<Measure, Error> {
    match &name.to_ascii_lowercase()[..] {
        b"slow" => Ok(Duration),
        b"large-request" => Ok(Measure::Request),
        b"large-reply" => Ok(Measure::Reply),
        _ => {
            Err(Error::new("type should be one of the following: slow, large-request, large-reply"))
        }
    }
}

fn count(arg: &[u8]) -> Result<usize, Error> {
    let count = args::int_in_or(arg, -1..=i64::MAX, "count should be greater than or equal to -1")?;
    Ok(count.try_into().unwrap_or(usize::MAX))
}

fn slowlog_get(cx: &mut Context, args: Args) -> CommandResult {
    match args[2..] {
        [] => get(cx, 10, Duration),
        [arg] => get(cx, count(arg)?, Duration),
        _ => Err(Error::subcommand_syntax(args)),
    }
}

fn get(cx: &mut Context, count: usize, measure: Measure) -> CommandResult {
    cx.engine.monitoring.command_log.series(measure).lock().write(cx.reply, count);
    Ok(())
}

fn len(cx: &mut Context, measure: Measure) -> CommandResult {
    cx.reply.count(cx.engine.monitoring.command_log.series(measure).lock().count());
    Ok(())
}

fn reset(cx: &mut Context, measure: Measure) -> CommandResult {
    cx.engine.monitoring.command_log.series(measure).lock().clear();
    cx.reply.ok();
    Ok(())
}
