//! The function commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
