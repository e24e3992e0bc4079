//! Loads an RDB into a keyspace.
