//! Commands that also see their client's session and the engine's state, but no service.

mod acl;
mod caching;
mod client;
mod client_filter;
mod command_log;
mod connection;
mod diagnostics;
mod edition;
mod function;
mod introspection;
mod memory;
mod pubsub;
mod script;
mod script_run;
mod transaction;

pub const FAMILIES: &[&[prelude::Command]] = &[
    acl::COMMANDS,
    client::COMMANDS,
    command_log::COMMANDS,
    connection::COMMANDS,
    diagnostics::COMMANDS,
    edition::COMMANDS,
    function::COMMANDS,
    introspection::COMMANDS,
    memory::COMMANDS,
    pubsub::COMMANDS,
    script::COMMANDS,
    transaction::COMMANDS,
];

mod prelude {
    pub use crate::commands::prelude::*;
    pub use crate::engine::Context;

    pub type Command = crate::engine::table::Command<crate::engine::SessionHandler>;
}
