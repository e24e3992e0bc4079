//! Whether a user may run a command.

use super::{Rules, Selector, denials};
use crate::engine::args::is;
use crate::engine::{
    Access, Args, CommandResult, Context, Error, Flags, Nesting, Registered, Session,
};
use crate::server::Server;

/// What stopped a command, with the argument's position. A later one is a nearer miss.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    Key(usize),
    Channel(usize),
}

impl Denial {
    /// The kind and the name of what was denied.
    pub fn subject<'a>(self, command: &Registered, args: Args<'a>) -> (&'static str, &'a [u8]) {
        match self {
            Denial::Command => ("command", command.name.as_bytes()),
            Denial::Key(at) => ("key", args[at]),
            Denial::Channel(at) => ("channel", args[at]),
        }
    }

    fn error(self, command: &Registered, nesting: Nesting) -> Error {
        let (alone, in_transaction, in_script) = match self {
            Denial::Command => (
                format!("run the '{}' command", command.name),
                "execute the command or subcommand",
                "run this command or subcommand",
            ),
            Denial::Key(_) => (
                "access one of the keys used as arguments".into(),
                "touch the specified keys",
                "access at least one of the keys mentioned in the command arguments",
            ),
            Denial::Channel(_) => (
                "access one of the channels used as arguments".into(),
                "access one of the channels used as arguments",
                "publish to the channel mentioned in the command",
            ),
        };
        let text = match nesting {
            Nesting::Alone => format!("NOPERM this user has no permissions to {alone}"),
            Nesting::Transaction => format!(
                "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
                 This command is no longer allowed for the following reason: no permission to {in_transaction}"
            ),
            Nesting::Script => format!("ERR The user executing the script can't {in_script}"),
        };
        Error::from_parts(&[text.as_bytes()])
    }
}

/// Refuses, and records in the ACL log, a command that the session's user may not run.
pub fn check(
    server: &Server,
    session: &Session,
    command: &Registered,
    args: Args,
    nesting: Nesting,
) -> CommandResult {
    let Some(user) = session.user.as_ref().filter(|user| !user.is_unrestricted()) else {
        return Ok(());
    };
    let Err(denial) = user.rules().check(command, args) else { return Ok(()) };
    if user.is_revoked() {
        // It logged in too late to be seen by the deletion.
        session.client.kill();
    }
    let (reason, object) = denial.subject(command, args);
    denials::record(server, session, nesting, reason, object, user.name());
    Err(denial.error(command, nesting))
}

/// For a running command that reads keys which its arguments do not name, as SORT's patterns do.
pub fn can_read_any_key(cx: &Context, args: Args) -> bool {
    let Some(user) = cx.session.user.as_ref().filter(|user| !user.is_unrestricted()) else {
        return true;
    };
    let Ok(command) = cx.server.commands.resolve(args) else { return false };
    let suffices = |it: &Selector| it.allows_reading_any_key() && it.check(command, args).is_ok();
    user.rules().selectors.iter().any(suffices)
}

impl Rules {
    pub fn check(&self, command: &Registered, args: Args) -> Result<(), Denial> {
        let mut nearest = Denial::Command;
        for selector in &self.selectors {
            let Err(denial) = selector.check(command, args) else { return Ok(()) };
            nearest = nearest.max(denial);
        }
        Err(nearest)
    }
}

impl Selector {
    fn check(&self, command: &Registered, args: Args) -> Result<(), Denial> {
        if !command.flags.contains(Flags::NO_AUTH) && !self.allows_command(command, args) {
            return Err(Denial::Command);
        }
        let (channels, is_pattern) = match command.name {
            "publish" | "spublish" => (1..2, false),
            "subscribe" | "ssubscribe" => (1..args.len(), false),
            "psubscribe" => (1..args.len(), true),
            _ => (0..0, false),
        };
        let mut denial = channels
            .into_iter()
            .find(|&at| !self.allows_channel(args[at], is_pattern))
            .map(Denial::Channel);
        // The "keys" of shard channel commands are channels.
        if !command.flags.contains(Flags::PUBSUB) {
            command.for_each_key(args, |at, declared| {
                if denial.is_none()
                    && !self.allows_key(args[at], key_access(command, args, declared))
                {
                    denial = Some(Denial::Key(at));
                }
            });
        }
        denial.map_or(Ok(()), Err)
    }
}

/// Two commands read or write depending on their options.
fn key_access(command: &Registered, args: Args, declared: Access) -> Access {
    let has = |from: usize, option| args[from..].iter().any(|arg| is(arg, option));
    match command.name {
        "set" if has(3, "get") => Access::ReadWrite,
        "bitfield" if !has(2, "set") && !has(2, "incrby") => Access::Read,
        _ => declared,
    }
}
