//! AUTH and ACL.

use std::sync::Arc;

use super::prelude::*;
use crate::codec::resp::Reply;
use crate::engine::acl::{DEFAULT_USER, Denial, Selector};
use crate::engine::table::Unresolved;

const ANYONE: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE];
const ADMIN: &[F] = &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE];
const AUTH: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE, F::FAST, F::NO_AUTH, F::ALLOW_BUSY];

pub const COMMANDS: &[Command] = &[
    Command::new("auth", -2, auth, AUTH, &[C::CONNECTION]).secrets(|_, at| at >= 1),
    Command::container("acl", SUBCOMMANDS),
];

const SUBCOMMANDS: &[Command] = &[
    Command::new("acl|cat", -2, cat, ANYONE, &[]),
    Command::new("acl|deluser", -3, deluser, ADMIN, &[]).secrets(|_, at| at >= 2),
    Command::new("acl|dryrun", -4, dryrun, ADMIN, &[]),
    Command::new("acl|genpass", -2, genpass, ANYONE, &[]),
    Command::new("acl|getuser", 3, getuser, ADMIN, &[]).secrets(|_, at| at >= 2),
    Command::new("acl|help", 2, show_help, &[F::LOADING, F::STALE], &[]),
    Command::new("acl|list", 2, list, ADMIN, &[]),
    Command::new("acl|load", 2, load, ADMIN, &[]),
    Command::new("acl|log", -2, log, ADMIN, &[]),
    Command::new("acl|save", 2, save, ADMIN, &[]),
    Command::new("acl|setuser", -3, setuser, ADMIN, &[]).secrets(|_, at| at >= 2),
    Command::new("acl|users", 2, users, ADMIN, &[]),
    Command::new("acl|whoami", 2, whoami, ANYONE, &[]),
];

fn auth(cx: &mut Context, args: Args) -> CommandResult {
    match *args {
        [_, _] if cx.engine.acl.default_user().rules().any_password => {
            return Err(Error::new(
                "AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
        [_, password] => cx.engine.authenticate(cx.session, cx.nesting, DEFAULT_USER, password)?,
        [_, name, password] => cx.engine.authenticate(cx.session, cx.nesting, name, password)?,
        _ => return Err(Error::SYNTAX),
    }
    cx.reply.ok();
    Ok(())
}

/// The argument of a subcommand that takes one or none.
fn optional_argument<'a>(args: Args<'a>) -> Result<Option<&'a [u8]>, Error> {
    if args.len() > 3 { Err(Error::subcommand_syntax(args)) } else { Ok(args.get(2).copied()) }
}

fn cat(cx: &mut Context, args: Args) -> CommandResult {
    let Some(name) = optional_argument(args)? else {
        cx.reply.bulks(C::all().iter_names().map(|(name, _)| name.to_ascii_lowercase()));
        return Ok(());
    };
    let shown = &name[..name.len().min(128)];
    let unknown = || Error::from_parts(&[b"ERR Unknown category '", shown, b"'"]);
    let category = C::named(name).ok_or_else(unknown)?;
    let members =
        cx.engine.commands.table.iter().filter(|command| command.categories().contains(category));
    cx.reply.bulks(members.map(|command| command.name));
    Ok(())
}

fn setuser(cx: &mut Context, args: Args) -> CommandResult {
    cx.engine.acl.edit(args[2], &args[3..], cx.config)?;
    cx.engine.disconnect_revoked(&cx.session.client);
    cx.reply.ok();
    Ok(())
}

fn deluser(cx: &mut Context, args: Args) -> CommandResult {
    if args[2..].contains(&DEFAULT_USER) {
        return Err(Error::new("The 'default' user cannot be removed"));
    }
    cx.reply.count(args[2..].iter().filter(|name| cx.engine.acl.delete(name)).count());
    cx.engine.disconnect_revoked(&cx.session.client);
    cx.session.closing |= cx.session.user.as_ref().is_some_and(|user| user.is_revoked());
    Ok(())
}

fn getuser(cx: &mut Context, args: Args) -> CommandResult {
    let reply = &mut *cx.reply;
    let Some(user) = cx.engine.acl.user(args[2]) else {
        reply.null();
        return Ok(());
    };
    let rules = user.rules();
    reply.map(6);
    reply.bulk("flags");
    reply.set(rules.flags().len());
    rules.flags().iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(&rules.password_hashes);
    write_selector(&rules.selectors[0], reply);
    reply.bulk("selectors");
    reply.array(rules.selectors.len() - 1);
    for selector in &rules.selectors[1..] {
        reply.map(3);
        write_selector(selector, reply);
    }
    Ok(())
}

fn write_selector(selector: &Selector, reply: &mut Reply) {
    for (field, words) in [
        ("commands", selector.command_words()),
        ("keys", selector.key_words()),
        ("channels", selector.channel_words()),
    ] {
        reply.bulk(field);
        reply.bulk(words.join(&b' '));
    }
}

fn list(cx: &mut Context, _: Args) -> CommandResult {
    cx.reply.bulks(cx.engine.acl.users().iter().map(|user| user.line().join(&b' ')));
    Ok(())
}

fn users(cx: &mut Context, _: Args) -> CommandResult {
    cx.reply.bulks(cx.engine.acl.users().iter().map(|user| user.name()));
    Ok(())
}

fn whoami(cx: &mut Context, _: Args) -> CommandResult {
    cx.reply.optional_bulk(cx.session.user.as_ref().map(|user| user.name()));
    Ok(())
}

fn dryrun(cx: &mut Context, args: Args) -> CommandResult {
    let missing =
        |kind: &[u8], name| Error::from_parts(&[b"ERR ", kind, b" '", name, b"' not found"]);
    let user = cx.engine.acl.user(args[2]).ok_or_else(|| missing(b"User", args[2]))?;
    let args = &args[3..];
    let command = cx.engine.registry.resolve(args).map_err(|unresolved| match unresolved {
        Unresolved::Arity(_) => unresolved.error(args),
        _ => missing(b"Command", args[0]),
    })?;
    match user.rules().check(command, args) {
        Ok(()) => cx.reply.ok(),
        Err(denial) => {
            let (kind, name) = denial.subject(command, args);
            let verb = if denial == Denial::Command { "run" } else { "access" };
            let start = format!(" has no permissions to {verb} the '");
            let parts = [b"User ", user.name(), start.as_bytes(), name, b"' ", kind.as_bytes()];
            cx.reply.bulk(parts.concat());
        }
    }
    Ok(())
}

fn genpass(cx: &mut Context, args: Args) -> CommandResult {
    let bits = optional_argument(args)?.map_or(Ok(256), args::int)?;
    if !(1..=4096).contains(&bits) {
        return Err(Error::new(
            "ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    }
    let mut digits = vec![0; (bits as usize).div_ceil(4)];
    getrandom::fill(&mut digits).map_err(|error| Error::new(error.to_string()))?;
    digits.iter_mut().for_each(|byte| *byte = b"0123456789abcdef"[usize::from(*byte % 16)]);
    cx.reply.bulk(digits);
    Ok(())
}

fn log(cx: &mut Context, args: Args) -> CommandResult {
    let denials = &cx.engine.acl.denials;
    match optional_argument(args)? {
        Some(word) if is(word, "reset") => {
            denials.clear();
            cx.reply.ok();
        }
        count => denials.write_latest(count.map_or(Ok(10), args::int)?.max(0) as usize, cx.reply),
    }
    Ok(())
}

fn load(cx: &mut Context, _: Args) -> CommandResult {
    let (engine, caller) = (Arc::clone(cx.engine), Arc::clone(&cx.session.client));
    cx.offload(move |reply| {
        engine.acl.load(&engine.settings.get()).map_err(Error::new)?;
        engine.disconnect_revoked(&caller);
        reply.ok();
        Ok(())
    })
}

fn save(cx: &mut Context, _: Args) -> CommandResult {
    let engine = Arc::clone(cx.engine);
    cx.offload(move |reply| {
        engine.acl.save(&engine.settings.get()).map_err(Error::new)?;
        reply.ok();
        Ok(())
    })
}

fn show_help(cx: &mut Context, _: Args) -> CommandResult {
    let lines = [
        "CAT [<category>]",
        "    Name the categories, or the commands in one.",
        "DELUSER <username> [<username> ...]",
        "    Remove users and close their connections.",
        "DRYRUN <username> <command> [<arg> ...]",
        "    Tell whether a user may run a command, without running it.",
        "GENPASS [<bits>]",
        "    Make a random password, of 256 bits by default.",
        "GETUSER <username>",
        "    Describe one user.",
        "LIST",
        "    Describe all users as lines of an ACL file.",
        "LOAD",
        "    Replace all users with those of the ACL file.",
        "LOG [<count> | RESET]",
        "    Show or clear the latest refusals.",
        "SAVE",
        "    Write all users to the ACL file.",
        "SETUSER <username> [<rule> ...]",
        "    Create or change a user.",
        "USERS",
        "    Name all users.",
        "WHOAMI",
        "    Name this connection's user.",
    ];
    help(cx.reply, "ACL", &lines)
}
