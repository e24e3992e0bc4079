//! Commands that also see their client's session and the engine's state, but no service.

mod acl;
mod client;
mod connection;
mod diagnostics;
mod function;
mod introspection;
mod pubsub;
mod script;
mod script_run;
mod transaction;

pub const FAMILIES: &[&[prelude::Command]] = &[
    acl::COMMANDS,
    client::COMMANDS,
    connection::COMMANDS,
    diagnostics::COMMANDS,
    function::COMMANDS,
    introspection::COMMANDS,
    pubsub::COMMANDS,
    script::COMMANDS,
    transaction::COMMANDS,
];

mod prelude {
    pub use crate::commands::prelude::*;
    pub use crate::engine::Context;

    pub type Command = crate::engine::table::Command<crate::engine::SessionHandler>;
}
