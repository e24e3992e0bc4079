//! SAVE, BGSAVE, BGREWRITEAOF, LASTSAVE, SHUTDOWN, and FLUSHALL, which saves.

use super::prelude::*;
use crate::config::ShutdownFlags;

const JOB: &[F] = &[F::ADMIN, F::NOSCRIPT];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("save", 1, |cx, services, _| services.jobs.save_now(cx), &[F::ADMIN, F::NOSCRIPT, F::NO_MULTI], &[]),
    Command::new("bgsave", -1, bgsave, JOB, &[]),
    Command::new("bgrewriteaof", 1, |cx, services, _| services.jobs.rewrite_in_background(cx), JOB, &[]),
    Command::new("lastsave", 1, lastsave, &[F::LOADING, F::STALE, F::FAST], &[C::ADMIN, C::DANGEROUS]),
    Command::new("shutdown", -1, shutdown, &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE, F::NO_MULTI, F::ALLOW_BUSY], &[]).special(Special::PASSES_GATE),
    Command::new("flushall", -1, flushall, &[F::WRITE], &[C::KEYSPACE, C::DANGEROUS]).all_shards(),
];

fn bgsave(cx: &mut Context, services: &Arc<Services>, args: Args) -> CommandResult {
    match args {
        [_] => services.jobs.save_in_background(cx, false),
        [_, option] if is(option, "schedule") => services.jobs.save_in_background(cx, true),
        [_, option] if is(option, "cancel") => services.jobs.cancel_save(cx),
        _ => Err(Error::SYNTAX),
    }
}

fn flushall(cx: &mut Context, services: &Arc<Services>, args: Args) -> CommandResult {
    let databases = 0..cx.db.databases();
    crate::commands::data::flush(&mut cx.data(), args, databases)?;
    services.jobs.after_flushall(cx);
    Ok(())
}

fn lastsave(cx: &mut Context, services: &Arc<Services>, _: Args) -> CommandResult {
    cx.reply.int(services.jobs.last_save_s());
    Ok(())
}

fn shutdown(cx: &mut Context, services: &Arc<Services>, args: Args) -> CommandResult {
    if args.len() > 1 && args[1..].iter().all(|arg| is(arg, "abort")) {
        return services
            .shutdown
            .abort()
            .then(|| cx.reply.ok())
            .ok_or(Error::fixed("ERR No shutdown in progress."));
    }
    if args[1..].iter().any(|arg| is(arg, "failover")) {
        return Err(Error::new("SHUTDOWN FAILOVER is only supported in cluster mode."));
    }
    let flag_of = |arg: &&[u8]| {
        let mut named = ShutdownFlags::all().iter_names();
        named.find_map(|(name, flag)| arg.eq_ignore_ascii_case(name.as_bytes()).then_some(flag))
    };
    let flags: ShutdownFlags =
        args[1..].iter().map(flag_of).collect::<Option<_>>().ok_or(Error::SYNTAX)?;
    if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
        return Err(Error::SYNTAX);
    }
    if cx.engine.keyspace.is_busy() && !flags.contains(ShutdownFlags::NOSAVE) {
        return Err(cx.engine.busy_error());
    }
    let client = cx.park().ok_or(Error::new("SHUTDOWN is for clients only"))?;
    services.shutdown.request(flags, Some(client));
    Ok(())
}
