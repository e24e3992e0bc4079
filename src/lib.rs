//! Ringkeep: a Redis-compatible server that stays fast while durable.
#![allow(dead_code, unused_imports)]

mod acl;
mod aof;
mod clock;
mod config;
mod doorbell;
mod glob;
mod host;
mod io;
mod journal;
mod keyspace;
mod long_double;
mod memory;
mod number;
mod rdb;
mod resp;
mod script;
mod snapshot;
mod threads;
mod tools;
mod types;
