//! A row of the command table, which drives dispatch, locking, ACLs and COMMAND.

use super::Args;
use crate::base::number::parse_i64;

bitflags::bitflags! {
    /// The flags that COMMAND reports, under the same names.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const FAST = 1 << 11;
        const NO_AUTH = 1 << 12;
        const MAY_REPLICATE = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_MULTI = 1 << 15;
        const ALLOW_BUSY = 1 << 16;
    }

    /// How the engine treats a command apart. COMMAND does not report these.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Special: u16 {
        /// It runs at once after MULTI.
        const UNQUEUED = 1;
        /// It runs the queued commands, so it has their flags and shards.
        const RUNS_QUEUE = 1 << 1;
        /// A subscriber may run it in RESP2.
        const WHILE_SUBSCRIBED = 1 << 2;
        /// What it writes are messages, which CLIENT REPLY does not mute.
        const ANSWERS_BY_MESSAGE = 1 << 3;
        /// No pause or hold stops it.
        const PASSES_GATE = 1 << 4;
        /// `enable-debug-command` says who may run it.
        const GUARDED = 1 << 5;
        /// What CLIENT CACHING has said of the next command is not meant for this one.
        const KEEPS_CACHING = 1 << 8;
    }

    /// ACL categories, in the order that ACL CAT lists them.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Categories {
    pub fn named(name: &[u8]) -> Option<Categories> {
        Categories::from_name(&str::from_utf8(name).ok()?.to_ascii_uppercase())
    }
}

/// What a command does with a key, as far as ACL key permissions tell things apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Learns only of its existence, type or size.
    Inspect,
    Read,
    /// Changes it without revealing its contents.
    Write,
    ReadWrite,
}

/// Where some of a command's keys are.
#[derive(Clone, Copy)]
pub enum KeySpec {
    /// Every `step`th argument from `first` to `last`; a negative `last` counts from the end.
    Range { first: usize, last: isize, step: usize, access: Access },
    /// As many as the argument at `count_at` says: every `step`th argument from right after it.
    Counted { count_at: usize, step: usize, access: Access },
    /// A function that reports each position. The arguments may be malformed in any way but arity.
    Found(fn(Args, &mut dyn FnMut(usize, Access))),
}

impl KeySpec {
    #[inline(always)]
    pub fn for_each_key(&self, args: Args, visit: &mut impl FnMut(usize, Access)) {
        match *self {
            KeySpec::Range { first, last, step, access } => {
                let end = if last < 0 {
                    args.len().saturating_add_signed(last + 1)
                } else {
                    last as usize + 1
                };
                let mut at = first;
                while at < end.min(args.len()) {
                    visit(at, access);
                    at += step;
                }
            }
            KeySpec::Counted { count_at, step, access } => {
                let count = args.get(count_at).and_then(|arg| parse_i64(arg)).unwrap_or(0);
                let positions = (count_at + 1..args.len()).step_by(step);
                positions.take(count.max(0) as usize).for_each(|at| visit(at, access));
            }
            KeySpec::Found(find) => find(args, visit),
        }
    }
}

/// What the first argument of a command that runs a script is.
#[derive(Clone, Copy)]
pub enum ScriptName {
    Source,
    Digest,
    Function,
}

/// Which shards a command needs.
#[derive(Clone, Copy)]
pub enum Scope {
    Keys,
    All,
    /// All of them if the function says so, else those of its keys.
    AllIf(fn(Args) -> bool),
}

/// Which arguments are channels, for ACLs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Channels {
    None,
    First,
    All,
    Patterns,
}

/// All that is known of a command but how to run it.
#[derive(Clone, Copy)]
pub struct Spec {
    /// In lower case; a subcommand's is like `config|get`.
    pub name: &'static str,
    /// The number of arguments with the name, or minus the least number.
    pub arity: i32,
    pub flags: Flags,
    pub special: Special,
    categories: Categories,
    key_specs: [Option<KeySpec>; 2],
    /// The position of the first field or member of its first key, and the step to the next.
    members: Option<(u8, u8)>,
    pub scope: Scope,
    pub channels: Channels,
    /// For ACLs, where options make a command do more or less with its keys than they are declared for.
    pub access_by_options: Option<fn(Args) -> Option<Access>>,
    /// Whether the argument at a position must not be shown.
    is_secret: Option<fn(Args, usize) -> bool>,
    pub long_value: Option<u8>,
    pub script: Option<ScriptName>,
}

/// A row as a family of commands writes it. `H` is what its handlers are given.
#[derive(Clone, Copy)]
pub struct Command<H: 'static> {
    pub(super) spec: Spec,
    /// `None` for a command that is nothing but its subcommands.
    pub(super) run: Option<H>,
    pub(super) subcommands: &'static [Command<H>],
}

impl<H: Copy> Command<H> {
    /// The categories that follow from `flags`, such as READ and FAST, need not be given.
    pub const fn new(
        name: &'static str,
        arity: i32,
        run: H,
        mut flags: &[Flags],
        mut categories: &[Categories],
    ) -> Self {
        let mut command = Command { run: Some(run), ..Self::container(name, &[]) };
        let spec = &mut command.spec;
        spec.arity = arity;
        while let [flag, rest @ ..] = flags {
            (spec.flags, flags) = (spec.flags.union(*flag), rest);
        }
        while let [category, rest @ ..] = categories {
            (spec.categories, categories) = (spec.categories.union(*category), rest);
        }
        command
    }

    /// A command that is nothing but its subcommands.
    pub const fn container(name: &'static str, subcommands: &'static [Self]) -> Self {
        let spec = Spec {
            name,
            arity: -2,
            flags: Flags::empty(),
            special: Special::empty(),
            categories: Categories::empty(),
            key_specs: [None; 2],
            members: None,
            scope: Scope::Keys,
            channels: Channels::None,
            access_by_options: None,
            is_secret: None,
            long_value: None,
            script: None,
        };
        Command { spec, run: None, subcommands }
    }

    pub const fn with_subcommands(mut self, subcommands: &'static [Self]) -> Self {
        self.subcommands = subcommands;
        self
    }

    /// Its own and its subcommands', in the order in which they are numbered.
    pub fn handlers(&self) -> impl Iterator<Item = Option<H>> {
        std::iter::once(self).chain(self.subcommands).map(|command| command.run)
    }

    pub const fn special(mut self, special: Special) -> Self {
        self.spec.special = self.spec.special.union(special);
        self
    }

    pub const fn channels(mut self, channels: Channels) -> Self {
        self.spec.channels = channels;
        self
    }

    pub const fn access_by_options(mut self, access: fn(Args) -> Option<Access>) -> Self {
        self.spec.access_by_options = Some(access);
        self
    }

    /// Says that the string at this position may reach the handler as a [`crate::engine::LongValue`].
    pub const fn long_value(mut self, at: u8) -> Self {
        self.spec.long_value = Some(at);
        self
    }

    /// Says that it runs a script, whose own flags tell whether it may write.
    pub const fn runs_script(mut self, name: ScriptName) -> Self {
        self.spec.script = Some(name);
        self
    }

    /// Says which arguments MONITOR and the slow log must not show.
    pub const fn secrets(mut self, is_secret: fn(Args, usize) -> bool) -> Self {
        self.spec.is_secret = Some(is_secret);
        self
    }

    /// Adds a key at one position. A command takes at most two of these key rules.
    pub const fn key(self, at: usize, access: Access) -> Self {
        self.keys(at, at as isize, 1, access)
    }

    pub const fn keys(self, first: usize, last: isize, step: usize, access: Access) -> Self {
        self.key_spec(KeySpec::Range { first, last, step, access })
    }

    pub const fn counted_keys(self, count_at: usize, access: Access) -> Self {
        self.key_spec(KeySpec::Counted { count_at, step: 1, access })
    }

    /// As [`Self::counted_keys`], with a value after each key.
    pub const fn counted_pairs(self, count_at: usize, access: Access) -> Self {
        self.key_spec(KeySpec::Counted { count_at, step: 2, access })
    }

    pub const fn found_keys(self, find: fn(Args, &mut dyn FnMut(usize, Access))) -> Self {
        self.key_spec(KeySpec::Found(find))
    }

    const fn key_spec(mut self, spec: KeySpec) -> Self {
        assert!(self.spec.key_specs[1].is_none());
        self.spec.key_specs[self.spec.key_specs[0].is_some() as usize] = Some(spec);
        self
    }

    /// Says which arguments are likely to be looked up inside the first key, for prefetching.
    pub const fn members(mut self, first: u8, step: u8) -> Self {
        self.spec.members = Some((first, step));
        self
    }

    pub const fn all_shards(mut self) -> Self {
        self.spec.scope = Scope::All;
        self
    }

    pub const fn all_shards_if(mut self, needs_all: fn(Args) -> bool) -> Self {
        self.spec.scope = Scope::AllIf(needs_all);
        self
    }
}

impl Spec {
    /// The arguments without the passwords among them.
    pub fn redacted<'a>(&self, args: Args<'a>) -> Vec<&'a [u8]> {
        let is_secret = |at: usize| self.is_secret.is_some_and(|is_secret| is_secret(args, at));
        (0..args.len()).map(|at| if is_secret(at) { b"(redacted)" } else { args[at] }).collect()
    }

    #[inline]
    pub fn key_specs(&self) -> impl Iterator<Item = &KeySpec> {
        self.key_specs.iter().flatten()
    }

    #[inline]
    pub fn accepts(&self, arg_count: usize) -> bool {
        let wanted = self.arity.unsigned_abs() as usize;
        if self.arity > 0 { arg_count == wanted } else { arg_count >= wanted }
    }

    /// Reports the position of each key in arguments that the arity accepts.
    #[inline]
    pub fn for_each_key(&self, args: Args, mut visit: impl FnMut(usize, Access)) {
        for spec in self.key_specs() {
            spec.for_each_key(args, &mut visit);
        }
    }

    #[inline]
    pub fn likely_members<'a>(&self, args: Args<'a>) -> Option<impl Iterator<Item = &'a [u8]>> {
        let (first, step) = self.members?;
        Some(args.get(first.into()..)?.iter().step_by(step.into()).copied())
    }

    pub fn categories(&self) -> Categories {
        let mut categories = self.categories;
        for (flag, implied) in [
            (Flags::WRITE, Categories::WRITE),
            (Flags::ADMIN, Categories::ADMIN | Categories::DANGEROUS),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::BLOCKING, Categories::BLOCKING),
            (Flags::FAST, Categories::FAST),
        ] {
            if self.flags.contains(flag) {
                categories |= implied;
            }
        }
        if self.flags.contains(Flags::READONLY) && !categories.contains(Categories::SCRIPTING) {
            categories |= Categories::READ;
        }
        categories.set(Categories::SLOW, !categories.contains(Categories::FAST));
        categories
    }
}
