//! The connection commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
