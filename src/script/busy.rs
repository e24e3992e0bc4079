//! The script that has outrun `busy-reply-threshold`, as other clients see it.

use std::time::Instant;

use super::{Dialect, Scripts};
use crate::engine::{CommandResult, Context, Error};
use crate::store::keyspace::ShardSet;

pub struct BusyScript {
    pub dialect: Dialect,
    pub name: Vec<u8>,
    pub command: Vec<Vec<u8>>,
    pub started: Instant,
    pub(super) from_primary: bool,
    pub(super) wrote: bool,
    pub(super) killed: bool,
}

impl Dialect {
    pub fn busy_error(self) -> Error {
        Error::fixed(match self {
            Dialect::Script => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Dialect::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }
}

impl Scripts {
    pub fn busy_error(&self) -> Error {
        self.busy.lock().as_ref().map_or(Dialect::Script, |script| script.dialect).busy_error()
    }
}

impl Context<'_> {
    /// Shows `inspect` the busy script. One that runs on another worker is first given the time
    /// to end or to become busy, as it would be if there were only one thread.
    pub fn with_busy_script<T>(
        &mut self,
        inspect: impl FnOnce(&mut Self, Option<&mut BusyScript>) -> T,
    ) -> T {
        let server = self.server;
        if self.db.shards() == ShardSet::NONE {
            drop(server.keyspace.lock(ShardSet::only(0)));
        }
        inspect(self, server.scripts.busy.lock().as_mut())
    }

    pub fn kill_script(&mut self, dialect: Dialect) -> CommandResult {
        self.with_busy_script(|cx, script| {
            let script = script.ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
            if script.from_primary {
                return Err(Error::fixed(
                    "UNKILLABLE The busy script was sent by a master instance in the context of replication and cannot be killed.",
                ));
            } else if script.wrote {
                return Err(Error::fixed(
                    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either \
                     wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
                ));
            } else if script.dialect != dialect {
                return Err(script.dialect.busy_error());
            }
            script.killed = true;
            cx.reply.ok();
            Ok(())
        })
    }
}
