//! The data in memory, and the ordered record of its changes.

pub mod journal;
pub mod keyspace;
