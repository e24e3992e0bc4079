//! Snapshots of the keyspace.
