//! Stream commands.

mod blocking;
mod commands;
mod replay;
#[path = "../support/mod.rs"]
mod support;
#[path = "../transcript/mod.rs"]
mod transcript;
