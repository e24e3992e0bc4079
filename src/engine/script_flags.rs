//! Scripts that declare `no-writes` wait only as long as reads do.

use super::Context;
use super::table::{Args, Flags, Registered, ScriptName, Special};
use crate::script::{ScriptFlags, parse_digest, parse_script};

impl Context<'_> {
    /// For a unit that has to wait if it may write: whether it goes on after all, because it only
    /// might through scripts, and those say that they do not.
    #[cold]
    pub(super) fn passes_as_read(&self, command: &Registered, args: Args) -> bool {
        if self.engine.gate.stops_all(self.db.now_ms) {
            return false;
        }
        let mut only_reads = self.only_reads(command, args);
        if let Some(transaction) = &self.session.transaction
            && command.special.contains(Special::RUNS_QUEUE)
        {
            only_reads &= !transaction.flags.contains(Flags::WRITE);
            if only_reads {
                transaction.for_each(|command, args| only_reads &= self.only_reads(command, args));
            }
        }
        only_reads
    }

    /// A unit with a script holds every shard, so the interpreters are free and stay as they are.
    fn only_reads(&self, command: &Registered, args: Args) -> bool {
        let scripts = &self.engine.scripts;
        let declared = match command.script {
            None => return !command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE),
            Some(ScriptName::Source) => parse_script(args[1]).ok().and_then(|(flags, _)| flags),
            Some(ScriptName::Digest) => parse_digest(args[1])
                .and_then(|digest| scripts.with_cache(|cache| cache.get(&digest)?.flags)),
            Some(ScriptName::Function) => {
                scripts.with_libraries(|set| set.find(args[1]).map(|(_, function)| function.flags))
            }
        };
        declared.is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES))
    }
}
