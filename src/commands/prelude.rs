//! What nearly every family needs. Each kind adds its own `Command` and context.

pub use crate::engine::table::Access::{Inspect, Read, ReadWrite, Write};
pub use crate::engine::table::args::{self, Options, is};
pub use crate::engine::table::{Args, Categories as C, CommandResult, Error, Flags as F, Special};
pub use crate::store::keyspace::Event;

/// The whole of a HELP subcommand.
pub fn help(reply: &mut crate::codec::resp::Reply, command: &str, lines: &[&str]) -> CommandResult {
    reply.help(command, lines);
    Ok(())
}
