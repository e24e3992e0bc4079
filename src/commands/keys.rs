//! The keys commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
