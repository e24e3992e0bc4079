//! Commands that see their locked keys, their reply and the settings, and nothing else.

mod bits;
mod dump;
mod expire;
mod geo;
mod hash;
mod hyperloglog;
mod keys;
mod lcs;
mod list;
mod scan;
mod set;
mod sort;
mod stream;
mod string;
mod zset;

pub use keys::{database, flush};

pub const FAMILIES: &[&[prelude::Command]] = &[
    bits::COMMANDS,
    dump::COMMANDS,
    expire::COMMANDS,
    geo::COMMANDS,
    hash::COMMANDS,
    hyperloglog::COMMANDS,
    keys::COMMANDS,
    list::COMMANDS,
    set::COMMANDS,
    sort::COMMANDS,
    stream::COMMANDS,
    string::COMMANDS,
    zset::COMMANDS,
];

mod prelude {
    pub use crate::commands::prelude::*;
    pub use crate::engine::DataContext;

    pub type Command = crate::engine::table::Command<crate::engine::DataHandler>;
}
