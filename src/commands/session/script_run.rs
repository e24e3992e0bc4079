//! One run of a script for a client: what it may do, and its commands.

use std::cell::Cell;
use std::mem;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::prelude::*;
use crate::codec::resp::{Bound, Protocol, Reply};
use crate::engine::table::{Registered, Unresolved};
use crate::engine::{Allowance, Nesting};
use crate::script::{BusyScript, Caller, Dialect, Host, Invocation, ScriptFlags, Vm};
use crate::store::keyspace::ShardSet;

const KILLED: &str = "Script killed by user with SCRIPT KILL...";
const SCRATCH_BYTES_KEPT: usize = 64 << 10;
const REPLY_TOO_LARGE: &str = "OOM not enough memory for this reply in a script.";
const EFFECTS_TOO_LARGE: Error =
    Error::fixed("ERR the script's writes exceed client-query-buffer-limit");

thread_local! {
    /// The buffer for the replies of a script's commands, kept from one script to the next.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Clone, Copy)]
pub struct Permissions {
    /// `None` for a script without a `#!` line, whose commands are judged one by one.
    pub declared: Option<ScriptFlags>,
    /// It was called by a `_RO` command.
    pub read_only: bool,
}

impl Permissions {
    fn declares(self, flags: ScriptFlags) -> bool {
        self.declared.is_some_and(|declared| declared.intersects(flags))
    }

    /// Refuses a script that could not do what it declares.
    fn admit(self, cx: &Context, is_out_of_memory: bool) -> CommandResult {
        let may_write = self.declared.is_some() && !self.declares(ScriptFlags::NO_WRITES);
        if may_write && is_out_of_memory && !self.declares(ScriptFlags::ALLOW_OOM) {
            return Err(Error::OUT_OF_MEMORY);
        }
        if may_write && !cx.must_obey() {
            cx.engine.check_writable(cx.config)?;
        }
        if !self.declares(ScriptFlags::ALLOW_STALE) && !cx.must_obey() {
            cx.engine.standing.check_fresh(cx.config)?;
        }
        if may_write && self.read_only {
            return Err(Error::new("Can not execute a script with write flag using *_ro command."));
        }
        Ok(())
    }
}

struct Run<'run, 'cx> {
    cx: &'run mut Context<'cx>,
    invocation: &'run Invocation<'run>,
    permissions: Permissions,
    scratch: Reply,
    started: Instant,
    was_out_of_memory: bool,
    allowance: Allowance,
    wrote: bool,
    is_busy: bool,
}

/// Runs the script and writes its reply. All shards must be locked.
pub fn run(
    cx: &mut Context,
    invocation: &Invocation,
    vm: &mut Vm,
    permissions: Permissions,
) -> CommandResult {
    let was_out_of_memory = cx.session.lacks_memory;
    permissions.admit(cx, was_out_of_memory)?;
    let (db, limit_bytes) = (cx.db.index, cx.config.script_memory_limit);
    let allowance = cx.allowance(0);
    let usage = &cx.engine.scripts.usage;
    let heap_bytes =
        usage.script_heap_bytes.load(Relaxed) + usage.function_heap_bytes.load(Relaxed);
    let memory_bytes_max = limit_bytes.min(heap_bytes.saturating_add(allowance.bytes));
    let bound = Bound { limit_bytes, room_bytes: allowance.bytes, ..Bound::default() };
    let mut run = Run {
        invocation,
        permissions,
        scratch: Reply { bytes: SCRATCH.take(), bound, ..Reply::default() },
        started: Instant::now(),
        was_out_of_memory,
        allowance,
        wrote: false,
        is_busy: false,
        cx,
    };
    let outcome = invocation.call(vm, &mut run, memory_bytes_max);
    run.finish();
    cx.db.index = db;
    cx.data().log_nothing();
    outcome.map_err(|failure| {
        cx.error_counted = failure.already_counted;
        Error::from_parts(&[&failure.text])
    })
}

impl Run<'_, '_> {
    fn finish(self) {
        if self.is_busy {
            self.cx.engine.keyspace.set_busy(false);
            *self.cx.engine.scripts.busy.lock() = None;
        }
        if self.scratch.bytes.capacity() <= SCRATCH_BYTES_KEPT {
            SCRATCH.set(self.scratch.bytes);
        }
    }

    fn become_busy(&mut self) {
        let Invocation { dialect, name, command, .. } = *self.invocation;
        log::warn!(
            "Slow script detected: still in execution after {} milliseconds. You can try killing the script using \
             the {} KILL command. Script name is: {}.",
            self.started.elapsed().as_millis(),
            if dialect == Dialect::Script { "SCRIPT" } else { "FUNCTION" },
            name.escape_ascii(),
        );
        *self.cx.engine.scripts.busy.lock() = Some(BusyScript {
            dialect,
            name: name.to_vec(),
            command: command.iter().map(|arg| arg.to_vec()).collect(),
            started: self.started,
            from_primary: self.cx.must_obey(),
            wrote: self.wrote,
            killed: false,
        });
        self.cx.engine.keyspace.set_busy(true);
        self.is_busy = true;
    }

    fn admit(&mut self, command: &'static Registered, args: Args) -> CommandResult {
        let Context { engine, config, session, .. } = &*self.cx;
        let flags = command.flags;
        if flags.contains(F::NOSCRIPT) {
            return Err(Error::new("This Redis command is not allowed from script"));
        }
        if !flags.contains(F::STALE)
            && !self.cx.must_obey()
            && engine.standing.check_fresh(config).is_err()
        {
            return Err(Error::new("Can not execute the command on a stale replica"));
        }
        engine.check_permission(session, command, args, Nesting::Script)?;
        let is_read_only =
            self.permissions.read_only || self.permissions.declares(ScriptFlags::NO_WRITES);
        if is_read_only && flags.intersects(F::WRITE | F::MAY_REPLICATE) {
            return Err(Error::new("Write commands are not allowed from read-only scripts."));
        }
        // A script that has begun to write is stopped halfway only to keep the server alive.
        match (flags.contains(F::WRITE), self.wrote) {
            (false, _) => Ok(()),
            (true, false) => self.admit_first_write(flags),
            (true, true) => self.admit_further_write(flags),
        }
    }

    fn admit_further_write(&self, flags: F) -> CommandResult {
        let log_bytes = self.cx.db.effects.log_bytes();
        if log_bytes > self.cx.config.client_query_buffer_limit && !self.cx.must_obey() {
            return Err(EFFECTS_TOO_LARGE);
        }
        let is_far_over = self.needs_memory(flags) && self.cx.has_spent(self.allowance);
        if is_far_over { Err(Error::OUT_OF_MEMORY) } else { Ok(()) }
    }

    fn needs_memory(&self, flags: F) -> bool {
        flags.contains(F::DENYOOM) && !self.permissions.declares(ScriptFlags::ALLOW_OOM)
    }

    fn admit_first_write(&mut self, flags: F) -> CommandResult {
        if !self.cx.must_obey() {
            self.cx.engine.check_writable(self.cx.config)?;
        }
        if self.needs_memory(flags) && self.was_out_of_memory {
            return Err(Error::OUT_OF_MEMORY);
        }
        // Another worker may be killing the script right now; the lock decides which comes first.
        if self.is_busy
            && let Some(script) = &mut *self.cx.engine.scripts.busy.lock()
        {
            if script.killed {
                return Err(Error::new(KILLED));
            }
            script.wrote = true;
        }
        self.wrote = true;
        Ok(())
    }

    fn refuse(&mut self, command: Option<&Registered>, error: &Error) {
        self.cx.reject(command, error);
        self.scratch.error(error.text());
    }
}

impl Host for Run<'_, '_> {
    fn stop_reason(&mut self) -> Option<&'static str> {
        if !self.is_busy {
            let threshold = Duration::from_millis(self.cx.config.busy_reply_threshold);
            if threshold.is_zero() || self.started.elapsed() < threshold {
                return None;
            }
            self.become_busy();
        }
        self.cx.serve_others();
        self.cx.engine.scripts.busy.lock().as_ref().filter(|script| script.killed)?;
        log::warn!("Lua script killed by user with SCRIPT KILL.");
        Some(KILLED)
    }

    fn caller(&mut self) -> Option<&mut dyn Caller> {
        Some(self)
    }
}

impl Caller for Run<'_, '_> {
    fn call(&mut self, args: Args) -> &[u8] {
        self.scratch.bytes.clear();
        match self.cx.engine.registry.resolve(args) {
            Ok(command) => match self.admit(command, args) {
                Ok(()) => {
                    mem::swap(self.cx.reply, &mut self.scratch);
                    self.cx.call(command, args, Nesting::Script);
                    mem::swap(self.cx.reply, &mut self.scratch);
                }
                Err(error) => self.refuse(Some(command), &error),
            },
            Err(Unresolved::Arity(command)) => {
                self.refuse(
                    Some(command),
                    &Error::new("Wrong number of args calling Redis command from script"),
                );
            }
            Err(_) => self.refuse(None, &Error::new("Unknown Redis command called from script")),
        }
        if self.scratch.overflow.is_some() {
            self.scratch.discard_from(0);
            self.scratch.error(REPLY_TOO_LARGE);
        }
        &self.scratch.bytes
    }

    fn is_permitted(&mut self, args: Args) -> Result<bool, &'static str> {
        match self.cx.engine.registry.resolve(args) {
            Ok(command) => Ok(self
                .cx
                .session
                .user
                .as_ref()
                .is_none_or(|user| user.rules().check(command, args).is_ok())),
            Err(Unresolved::Arity(_)) => Err("Wrong number of args for redis.acl_check_cmd()"),
            Err(_) => Err("Invalid command passed to redis.acl_check_cmd()"),
        }
    }

    fn protocol(&mut self) -> &mut Protocol {
        &mut self.scratch.protocol
    }

    fn client_reply(&mut self) -> &mut Reply {
        self.cx.reply
    }
}

/// Shows `inspect` the busy script. One that runs on another worker is first given the time
/// to end or to become busy, as it would be if there were only one thread.
pub fn with_busy_script<T>(
    cx: &mut Context,
    inspect: impl FnOnce(&mut Context, Option<&mut BusyScript>) -> T,
) -> T {
    let engine = cx.engine;
    if cx.db.shards() == ShardSet::NONE {
        drop(engine.keyspace.lock(ShardSet::only(0)));
    }
    inspect(cx, engine.scripts.busy.lock().as_mut())
}

pub fn kill_script(cx: &mut Context, dialect: Dialect) -> CommandResult {
    with_busy_script(cx, |cx, script| {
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
            return Err(Error::fixed(script.dialect.busy_error()));
        }
        script.killed = true;
        cx.reply.ok();
        Ok(())
    })
}
