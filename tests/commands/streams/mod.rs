//! Stream commands.

mod blocking;
mod commands;
mod replay;
