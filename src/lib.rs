//! Ringkeep: a Redis-compatible server that stays fast while durable.
#![allow(dead_code, unused_imports)]

mod acl;
mod aof;
mod config;
mod doorbell;
mod glob;
mod host;
mod io;
mod journal;
mod long_double;
mod number;
mod rdb;
mod resp;
mod script;
mod snapshot;
mod tools;
mod types;
