//! The bits commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
