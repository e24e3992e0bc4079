//! The compiled scripts that EVALSHA can name, and the interpreter that holds them.

use ahash::HashMap;

use super::dialect::Dialect;
use super::digest::{Digest, digest_of};
use super::flags::{Rejection, ScriptFlags, parse_script};
use super::registration::compile;
use super::sandbox::new_interpreter;
use super::vm::{Handle, TOP, Vm};

/// Scripts that only EVAL cached may take this fraction of the memory limit. Past it they are all
/// forgotten, so that a client which builds a new script for each call cannot fill the heap.
const UNPINNED_SHARE_DIVISOR: usize = 16;
/// They take no more of `maxmemory` either, where they would cost keys, or of this if it is less.
const SHARED_BYTES_MIN: usize = 16 << 20;
/// Roughly what a compiled script takes beyond its source and as much again for its code.
const SCRIPT_OVERHEAD_BYTES: usize = 512;

#[derive(Clone, Copy)]
pub struct Script {
    pub function: Handle,
    pub flags: Option<ScriptFlags>,
    /// Kept in the interpreter, where it counts against the memory limit.
    source: Handle,
    /// SCRIPT LOAD promises that the script stays.
    pinned: bool,
}

pub struct ScriptCache {
    pub vm: Vm,
    scripts: HashMap<Digest, Script>,
    unpinned_bytes: usize,
}

impl Default for ScriptCache {
    fn default() -> Self {
        ScriptCache {
            vm: new_interpreter(Dialect::Script),
            scripts: HashMap::default(),
            unpinned_bytes: 0,
        }
    }
}

impl ScriptCache {
    pub fn get(&self, digest: &Digest) -> Option<Script> {
        self.scripts.get(digest).copied()
    }

    /// Shows `read` the text that a script was compiled from.
    pub fn with_source<T>(&mut self, digest: &Digest, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let source = self.get(digest)?.source;
        self.vm.manage(|lua| {
            lua.push_kept(source).ok()?;
            lua.text(TOP).map(read)
        })
    }

    pub fn script_count(&self) -> usize {
        self.scripts.len()
    }

    /// Compiles `source` unless it is cached already.
    pub fn load(
        &mut self,
        source: &[u8],
        pinned: bool,
        (memory_bytes_max, maxmemory): (usize, usize),
    ) -> Result<(Digest, Script), Rejection> {
        let digest = digest_of(source);
        if let Some(script) = self.scripts.get_mut(&digest) {
            script.pinned |= pinned;
            return Ok((digest, *script));
        }
        let (flags, code) = parse_script(source)?;
        let shared_bytes =
            if maxmemory == 0 { usize::MAX } else { maxmemory.max(SHARED_BYTES_MIN) };
        if self.unpinned_bytes > memory_bytes_max.min(shared_bytes) / UNPINNED_SHARE_DIVISOR {
            self.forget_unpinned();
        }
        let kept = self.vm.manage_within(memory_bytes_max, |lua| {
            compile(lua, code, "@user_script")?;
            lua.push_text(source).map_err(|_| "not enough memory")?;
            Ok::<_, Rejection>([(); 2].map(|()| lua.keep().expect("the stack is shallow")))
        });
        let [kept_source, function] =
            kept.map_err(|error| format!("Error compiling script (new function): {error}"))?;
        if !pinned {
            self.unpinned_bytes += 2 * source.len() + SCRIPT_OVERHEAD_BYTES;
        }
        let script = Script { function, flags, source: kept_source, pinned };
        self.scripts.insert(digest, script);
        Ok((digest, script))
    }

    fn forget_unpinned(&mut self) {
        let forgotten = self.scripts.extract_if(|_, script| !script.pinned);
        let handles = forgotten.flat_map(|(_, script)| [script.function, script.source]);
        self.vm.manage(|lua| handles.for_each(|handle| lua.release(handle)));
        self.vm.collect_garbage();
        self.unpinned_bytes = 0;
    }
}
