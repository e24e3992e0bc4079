//! The introspection commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
