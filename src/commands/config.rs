//! The config commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
