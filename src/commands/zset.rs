//! The zset commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
