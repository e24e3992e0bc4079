//! Finds commands by name.

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{Args, Error, Registered, Table, args::is, is_absent_command};
use crate::config::Rename;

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

/// A name of 3 to 16 bytes as numbers, from two loads that may overlap.
#[derive(PartialEq, Eq)]
struct Packed(u64, u64, usize);

impl Packed {
    #[inline]
    fn of(name: &[u8]) -> Option<Self> {
        let (first, last) = match name.len() {
            3 => (u64::from(name[0]), u16::from_le_bytes(*name.last_chunk()?).into()),
            4..8 => {
                let word = |bytes: &[u8; 4]| u64::from(u32::from_le_bytes(*bytes));
                (word(name.first_chunk()?), word(name.last_chunk()?))
            }
            8..=16 => {
                (u64::from_le_bytes(*name.first_chunk()?), u64::from_le_bytes(*name.last_chunk()?))
            }
            _ => return None,
        };
        Some(Packed(first, last, name.len()))
    }

    /// Needs no secret seed: clients cannot add names.
    #[inline]
    fn hash(&self) -> u64 {
        let product = (self.0 ^ self.1.rotate_left(29)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        product ^ (product >> 32)
    }
}

pub struct Registry {
    /// The usual spellings, all in lower or all in upper case.
    by_spelling: HashTable<(Packed, &'static Registered)>,
    by_name: ahash::AHashMap<Box<[u8]>, &'static Registered>,
    name_bytes_max: usize,
}

impl Registry {
    pub fn new(table: &Table, renames: &[Rename]) -> Result<Self, String> {
        let top_level = table.iter().filter(|command| !command.is_subcommand());
        let mut by_name: ahash::AHashMap<Box<[u8]>, _> =
            top_level.map(|command| (command.name.as_bytes().into(), command)).collect();
        for Rename { place, from, to } in renames {
            let Some(command) = by_name.remove(&from.to_ascii_lowercase()[..]) else {
                let problem = format!("there is no command '{}'", from.escape_ascii());
                // Disabling a Redis command that is not here is harmless; a typo would leave one enabled.
                if !is_absent_command(&from.to_ascii_lowercase()) {
                    return Err(format!("{place}: {problem}"));
                }
                log::warn!("{place}: rename-command is ignored: {problem}");
                continue;
            };
            if !to.is_empty() && by_name.insert(to.to_ascii_lowercase().into(), command).is_some() {
                return Err(format!("{place}: the command '{}' already exists", to.escape_ascii()));
            }
        }
        let mut by_spelling = HashTable::<(Packed, _)>::new();
        for (name, &command) in &by_name {
            for packed in
                [Packed::of(name), Packed::of(&name.to_ascii_uppercase())].into_iter().flatten()
            {
                by_spelling.insert_unique(packed.hash(), (packed, command), |row| row.0.hash());
            }
        }
        let name_bytes_max = by_name.keys().map(|name| name.len()).max().unwrap_or(0);
        Ok(Registry { by_spelling, by_name, name_bytes_max })
    }

    /// A top-level command, by its name in any case.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&'static Registered> {
        let usual = Packed::of(name)
            .and_then(|packed| self.by_spelling.find(packed.hash(), |row| row.0 == packed));
        usual.map(|row| row.1).or_else(|| self.get_unusual(name))
    }

    #[cold]
    fn get_unusual(&self, name: &[u8]) -> Option<&'static Registered> {
        if name.len() > self.name_bytes_max {
            return None;
        }
        let mut lower = SmallVec::<[u8; 32]>::from_slice(name);
        lower.make_ascii_lowercase();
        self.by_name.get(&lower[..]).copied()
    }

    /// The command or subcommand that will take these arguments, of which there is at least one.
    #[inline(always)]
    pub fn resolve(&self, args: Args) -> Result<&'static Registered, Unresolved> {
        let mut command = self.get(args[0]).ok_or(Unresolved::Command)?;
        if !command.subcommands.is_empty() && args.len() > 1 {
            let is_named = |sub: &&Registered| is(args[1], &sub.name[command.name.len() + 1..]);
            command = command.subcommands.iter().find(is_named).ok_or(Unresolved::Subcommand)?;
        }
        if command.accepts(args.len()) { Ok(command) } else { Err(Unresolved::Arity(command)) }
    }
}
