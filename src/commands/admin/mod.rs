//! The only commands that see the services.

mod config;
mod debug;
mod info;
mod persistence;
mod publish;
mod replication;

use std::sync::Arc;

use crate::engine::Admin;
use crate::services::Services;
pub use info::info;

pub const FAMILIES: &[&[prelude::Command]] = &[
    config::COMMANDS,
    debug::COMMANDS,
    info::COMMANDS,
    persistence::COMMANDS,
    publish::COMMANDS,
    replication::COMMANDS,
];

/// Lets an executor run these commands on `services`.
pub fn bind(services: &Arc<Services>) -> Admin {
    let commands = FAMILIES.iter().copied().flatten();
    let handlers: Vec<_> = commands.flat_map(|command| command.handlers().flatten()).collect();
    let services = Arc::clone(services);
    Admin::new(move |place, cx, args| handlers[place](cx, &services, args))
}

mod prelude {
    pub use std::sync::Arc;

    pub use crate::commands::prelude::*;
    pub use crate::engine::Context;
    pub use crate::services::Services;

    pub type Command =
        crate::engine::table::Command<fn(&mut Context, &Arc<Services>, Args) -> CommandResult>;
}
