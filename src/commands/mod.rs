//! The commands, one module and one table for each family.

mod acl;
mod bits;
mod client;
mod config;
mod connection;
mod debug;
mod diagnostics;
mod dump;
mod expire;
mod function;
mod geo;
mod hash;
mod hyperloglog;
mod info;
mod introspection;
mod keys;
mod lcs;
mod list;
mod persistence;
mod pubsub;
mod replication;
mod scan;
mod script;
mod set;
mod sort;
mod stream;
mod string;
mod transaction;
mod zset;

pub use client::describe as describe_client;

use crate::engine::Command;

pub static FAMILIES: &[&[Command]] = &[
    acl::COMMANDS,
    bits::COMMANDS,
    client::COMMANDS,
    config::COMMANDS,
    connection::COMMANDS,
    debug::COMMANDS,
    diagnostics::COMMANDS,
    dump::COMMANDS,
    expire::COMMANDS,
    function::COMMANDS,
    geo::COMMANDS,
    hash::COMMANDS,
    hyperloglog::COMMANDS,
    info::COMMANDS,
    introspection::COMMANDS,
    keys::COMMANDS,
    list::COMMANDS,
    persistence::COMMANDS,
    pubsub::COMMANDS,
    replication::COMMANDS,
    script::COMMANDS,
    set::COMMANDS,
    sort::COMMANDS,
    stream::COMMANDS,
    string::COMMANDS,
    transaction::COMMANDS,
    zset::COMMANDS,
];

/// What nearly every family needs.
mod prelude {
    pub use crate::engine::Access::{Inspect, Read, ReadWrite, Write};
    pub use crate::engine::args::{self, Options, is};
    pub use crate::engine::{
        Args, Categories as C, Command, CommandResult, Context, Error, Flags as F,
    };
    pub use crate::store::keyspace::Event;

    /// The whole of a HELP subcommand.
    pub fn help(cx: &mut Context, command: &str, lines: &[&str]) -> CommandResult {
        cx.reply.help(command, lines);
        Ok(())
    }
}
