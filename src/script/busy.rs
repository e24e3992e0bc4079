//! The script that has outrun `busy-reply-threshold`, as other clients see it.

use std::time::Instant;

use super::{Dialect, Scripts};

pub struct BusyScript {
    pub dialect: Dialect,
    pub name: Vec<u8>,
    pub command: Vec<Vec<u8>>,
    pub started: Instant,
    pub from_primary: bool,
    pub wrote: bool,
    pub killed: bool,
}

impl Scripts {
    pub fn busy_error(&self) -> &'static str {
        self.busy.lock().as_ref().map_or(Dialect::Script, |script| script.dialect).busy_error()
    }
}
