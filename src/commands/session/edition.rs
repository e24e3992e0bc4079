//! The commands by which clients find out what kind of server this is: standalone, with no modules.

use super::prelude::*;
use crate::base::REDIS_VERSION;

pub const NO_CLUSTER: Error = Error::fixed("ERR This instance has cluster support disabled");
const ADMIN: &[F] = &[F::ADMIN, F::NOSCRIPT];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("cluster", -2, |_, _| Err(NO_CLUSTER), &[F::NOSCRIPT, F::STALE], &[]),
    Command::new("asking", 1, |_, _| Err(NO_CLUSTER), &[F::FAST], &[C::CONNECTION]),
    Command::new("lolwut", -1, lolwut, &[F::READONLY, F::FAST], &[]),
    Command::container("module", &[
        Command::new("module|list", 2, list_modules, ADMIN, &[]),
        Command::new("module|load", -3, refuse_module, ADMIN, &[]),
        Command::new("module|loadex", -3, refuse_module, ADMIN, &[]),
        Command::new("module|unload", 3, refuse_module, ADMIN, &[]),
        Command::new("module|help", 2, |cx, _| help(cx.reply, "MODULE", MODULE_HELP), &[F::LOADING, F::STALE], &[]),
    ]),
];

const MODULE_HELP: &[&str] = &["LIST", "    An empty list: Ringkeep loads no modules."];

fn lolwut(cx: &mut Context, args: Args) -> CommandResult {
    Options(&args[1..]).value("version").map(args::int).transpose()?;
    let version = env!("CARGO_PKG_VERSION");
    cx.reply.verbatim(b"txt", format!("Ringkeep {version}, as Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}

fn list_modules(cx: &mut Context, _: Args) -> CommandResult {
    cx.reply.array(0);
    Ok(())
}

fn refuse_module(_: &mut Context, _: Args) -> CommandResult {
    Err(Error::new("MODULE command not allowed. Ringkeep loads no modules."))
}
