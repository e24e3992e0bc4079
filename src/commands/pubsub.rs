//! The pubsub commands.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
