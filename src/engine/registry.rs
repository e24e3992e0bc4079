//! Finds commands by name.

use std::ops::Deref;
use std::sync::LazyLock;

use super::{Args, Command, Error, args::is};
use crate::commands::FAMILIES;
use crate::config::Rename;

/// A command or subcommand with a dense number, for tables of statistics and permissions.
pub struct Registered {
    pub id: usize,
    command: Command,
}

impl Deref for Registered {
    type Target = Command;

    #[inline]
    fn deref(&self) -> &Command {
        &self.command
    }
}

impl Registered {
    pub fn is_subcommand(&self) -> bool {
        self.name.contains('|')
    }

    pub fn subcommands(&self) -> &'static [Registered] {
        &all_commands()[self.id + 1..][..self.command.subcommands.len()]
    }
}

/// Every command by its number, each followed by its subcommands.
pub fn all_commands() -> &'static [Registered] {
    static ALL: LazyLock<Vec<Registered>> = LazyLock::new(|| {
        let commands = FAMILIES.iter().copied().flatten();
        let flat = commands.flat_map(|command| std::iter::once(command).chain(command.subcommands));
        flat.enumerate().map(|(id, &command)| Registered { id, command }).collect()
    });
    &ALL
}

#[derive(Clone, Copy)]
pub enum Unresolved {
    Command,
    Subcommand,
    Arity(&'static Registered),
}

impl Unresolved {
    pub fn error(self, args: Args) -> Error {
        fn clipped(arg: &[u8], len_max: usize) -> &[u8] {
            &arg[..arg.len().min(len_max)]
        }
        match self {
            Unresolved::Arity(command) => Error::arity(command.name),
            Unresolved::Subcommand => {
                let (name, parent) = (clipped(args[1], 128), args[0].to_ascii_uppercase());
                Error::from_parts(&[
                    b"ERR unknown subcommand '",
                    name,
                    b"'. Try ",
                    &parent,
                    b" HELP.",
                ])
            }
            Unresolved::Command => {
                let mut shown = Vec::new();
                for arg in &args[1..] {
                    let Some(room @ 1..) = 128usize.checked_sub(shown.len()) else { break };
                    shown.extend([b"'", clipped(arg, room), b"' "].concat());
                }
                let name = clipped(args[0], 128);
                Error::from_parts(&[
                    b"ERR unknown command '",
                    name,
                    b"', with args beginning with: ",
                    &shown,
                ])
            }
        }
    }
}

/// A name of up to 15 bytes as a number: its bytes in lower case, and its length.
#[inline]
fn packed(name: &[u8]) -> Option<u128> {
    let pack = |packed: u128, byte: &u8| (packed << 8) | u128::from(byte.to_ascii_lowercase());
    (name.len() < 16).then(|| name.iter().fold(name.len() as u128, pack))
}

pub struct Registry {
    /// The names that fit in a number, which is found without a trip through memory.
    by_short_name: ahash::AHashMap<u128, &'static Registered>,
    by_name: ahash::AHashMap<Box<[u8]>, &'static Registered>,
}

impl Registry {
    pub fn new(renames: &[Rename]) -> Result<Self, String> {
        let top_level = all_commands().iter().filter(|command| !command.is_subcommand());
        let mut by_name: ahash::AHashMap<Box<[u8]>, _> =
            top_level.map(|command| (command.name.as_bytes().into(), command)).collect();
        for Rename { place, from, to } in renames {
            let Some(command) = by_name.remove(&from.to_ascii_lowercase()[..]) else {
                let problem = format!("there is no command '{}'", from.escape_ascii());
                // Disabling a Redis command that is not here is harmless; a typo would leave one enabled.
                if !crate::acl::is_absent_command(&from.to_ascii_lowercase()) {
                    return Err(format!("{place}: {problem}"));
                }
                log::warn!("{place}: rename-command is ignored: {problem}");
                continue;
            };
            if !to.is_empty() && by_name.insert(to.to_ascii_lowercase().into(), command).is_some() {
                return Err(format!("{place}: the command '{}' already exists", to.escape_ascii()));
            }
        }
        let short = by_name.iter().filter_map(|(name, &command)| Some((packed(name)?, command)));
        Ok(Registry { by_short_name: short.collect(), by_name })
    }

    /// A top-level command, by its name in any case.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&'static Registered> {
        match packed(name) {
            Some(packed) => self.by_short_name.get(&packed).copied(),
            None => self
                .by_name
                .iter()
                .find(|(known, _)| known.eq_ignore_ascii_case(name))
                .map(|(_, &command)| command),
        }
    }

    /// The command or subcommand that will take these arguments, of which there is at least one.
    #[inline]
    pub fn resolve(&self, args: Args) -> Result<&'static Registered, Unresolved> {
        let mut command = self.get(args[0]).ok_or(Unresolved::Command)?;
        if !command.command.subcommands.is_empty() && args.len() > 1 {
            let is_named = |sub: &&Registered| is(args[1], &sub.name[command.name.len() + 1..]);
            command = command.subcommands().iter().find(is_named).ok_or(Unresolved::Subcommand)?;
        }
        if command.accepts(args.len()) { Ok(command) } else { Err(Unresolved::Arity(command)) }
    }
}
