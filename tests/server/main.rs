//! The core server over real sockets: protocol, limits, transactions, expiry, eviction and pub/sub.

mod clients;
mod eviction;
mod expiry;
mod inspection;
mod protocol;
mod pubsub;
#[path = "../support/mod.rs"]
mod support;
mod transactions;
