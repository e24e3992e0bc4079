//! The replication commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
