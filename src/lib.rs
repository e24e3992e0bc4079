//! Ringkeep: a Redis-compatible server that stays fast while durable.
#![allow(dead_code, unused_imports)]

mod acl;
mod aof;
mod config;
mod glob;
mod host;
mod io;
mod long_double;
mod number;
mod rdb;
mod script;
mod snapshot;
mod tools;
mod types;
