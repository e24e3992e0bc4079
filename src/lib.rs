//! Ringkeep: a Redis-compatible server that stays fast while durable.
//!
//! The modules are floors, and each imports only from those below it. See `docs/architecture.md`.

mod base;
#[cfg(test)]
mod checks;
mod cli;
mod codec;
mod commands;
mod config;
mod engine;
mod host;
mod io;
mod net;
mod persist;
mod script;
mod services;
mod store;
mod types;

pub use cli::main;

/// For the benchmarks and fuzz targets only. Nothing here is a stable interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! open {
        ($($module:ident)*) => {$(pub mod $module { pub use crate::$module::*; })*};
    }
    open!(codec commands config engine io persist services store types);
}
