//! The debug commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
