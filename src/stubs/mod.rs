//! The points where the subsystems plug into the core.

pub mod acl;
pub mod aof;
pub mod script;
pub mod snapshot;
