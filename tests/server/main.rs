//! The server over real sockets: protocol, transactions, expiry, eviction and pub/sub, then its
//! settings, its host, its replicas and the libraries that talk to it.

#[path = "../support/mod.rs"]
mod support;

mod caching;
mod client_libraries;
mod clients;
mod config;
mod eviction;
mod expiry;
mod harness;
mod host;
mod inspection;
mod memory;
mod protocol;
mod pubsub;
mod replication;
mod transactions;
