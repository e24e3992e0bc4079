//! The acl commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
