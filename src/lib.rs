//! Ringkeep: a Redis-compatible server that stays fast while durable.

mod acl;
mod aof;
mod clock;
mod commands;
mod config;
mod doorbell;
mod engine;
mod glob;
mod host;
mod io;
mod journal;
mod keyspace;
mod long_double;
mod memory;
mod monitoring;
mod net;
mod number;
mod prefetch;
mod pubsub;
mod rdb;
mod replication;
mod resp;
mod script;
mod server;
mod snapshot;
mod startup;
mod threads;
mod tools;
mod types;

pub use startup::main;

/// For the benchmarks and fuzz targets only. Nothing here is a stable interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! open {
        ($($module:ident)*) => {$(pub mod $module { pub use crate::$module::*; })*};
    }
    open!(aof config engine io journal keyspace rdb resp server snapshot types);
}
