//! What the engine knows of a command without running it, and what every command has in common.

mod absent;
pub mod args;
mod command;
mod error;
mod registry;
mod rows;

pub use absent::is_absent_command;
pub use command::{
    Access, Categories, Channels, Command, Flags, KeySpec, Scope, ScriptName, Special,
};
pub use error::{CommandResult, Error};
pub use registry::{Registry, Unresolved};
pub use rows::{Registered, Table};

/// A command's arguments, its name first.
pub type Args<'a> = &'a [&'a [u8]];
