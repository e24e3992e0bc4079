//! The script commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
