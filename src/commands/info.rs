//! The info commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
