//! The data on disk: the append-only file and snapshots. They know the store and the disk only.

pub mod aof;
pub mod snapshot;
