//! What runs beside the workers.

pub mod replication;
