//! Data on disk: the log, snapshots, files from and for Redis, and the tools that work on them.

#[path = "../support/mod.rs"]
mod support;

mod aof;
mod interchange;
mod persistence;
mod tools;
