//! The commands, one module and one table for each family, in three kinds by what they can reach.

mod admin;
mod data;
mod prelude;
mod session;

use std::sync::LazyLock;

use crate::engine::Commands;
pub use admin::{bind, info};

/// Every command. The administrative ones also need [`bind`].
pub fn all() -> &'static Commands {
    static ALL: LazyLock<Commands> = LazyLock::new(|| {
        let mut commands = Commands::default();
        commands.add_data(data::FAMILIES);
        commands.add_session(session::FAMILIES);
        commands.add_admin(admin::FAMILIES);
        commands
    });
    &ALL
}
