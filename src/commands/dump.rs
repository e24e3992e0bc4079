//! The dump commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
