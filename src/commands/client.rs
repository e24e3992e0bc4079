//! The client commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
