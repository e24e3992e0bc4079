//! The persistence commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
