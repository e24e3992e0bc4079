//! Whether a user may run a command.

use super::{Rules, Selector};
use crate::engine::table::{Args, Channels, Flags, Registered};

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

    /// For a command that reads keys which its arguments do not name, as SORT's patterns do.
    pub fn allows_reading_any_key(&self, command: &Registered, args: Args) -> bool {
        self.selectors
            .iter()
            .any(|it| it.allows_reading_any_key() && it.check(command, args).is_ok())
    }
}

impl Selector {
    fn check(&self, command: &Registered, args: Args) -> Result<(), Denial> {
        if !command.flags.contains(Flags::NO_AUTH) && !self.allows_command(command, args) {
            return Err(Denial::Command);
        }
        let (channels, is_pattern) = match command.channels {
            Channels::None => (0..0, false),
            Channels::First => (1..2, false),
            Channels::All => (1..args.len(), false),
            Channels::Patterns => (1..args.len(), true),
        };
        let mut denial = channels
            .into_iter()
            .find(|&at| !self.allows_channel(args[at], is_pattern))
            .map(Denial::Channel);
        // The "keys" of shard channel commands are channels.
        if !command.flags.contains(Flags::PUBSUB) {
            let access = command.access_by_options.and_then(|access| access(args));
            command.for_each_key(args, |at, declared| {
                if denial.is_none() && !self.allows_key(args[at], access.unwrap_or(declared)) {
                    denial = Some(Denial::Key(at));
                }
            });
        }
        denial.map_or(Ok(()), Err)
    }
}
