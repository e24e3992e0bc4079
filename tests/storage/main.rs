//! Data on disk: the log, snapshots, files from and for Redis, the tools, and deployment.

#[path = "../support/mod.rs"]
mod support;

mod aof;
mod deployment;
mod interchange;
mod persistence;
mod tools;
