//! Snapshots of the keyspace.

pub mod load;
