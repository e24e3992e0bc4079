//! The types of the directives that are more than a number, a switch or a text.

/// An enum that is written as one of a fixed set of words.
pub trait Keyword: Copy + PartialEq + 'static {
    const ALL: &'static [(&'static str, Self)];

    fn name(self) -> &'static str {
        Self::ALL.iter().find(|entry| entry.1 == self).map_or("", |entry| entry.0)
    }

    fn from_name(word: &[u8]) -> Option<Self> {
        Self::ALL
            .iter()
            .find(|entry| word.eq_ignore_ascii_case(entry.0.as_bytes()))
            .map(|entry| entry.1)
    }
}

macro_rules! keywords {
    ($($type:ident { $($variant:ident = $word:literal),+ })+) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $type { $($variant),+ }

        impl Keyword for $type {
            const ALL: &'static [(&'static str, Self)] = &[$(($word, Self::$variant)),+];
        }
    )+};
}

keywords! {
    AppendFsync { Everysec = "everysec", Always = "always", No = "no" }
    MaxmemoryPolicy {
        VolatileLru = "volatile-lru", VolatileLfu = "volatile-lfu", VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl", AllkeysLru = "allkeys-lru", AllkeysLfu = "allkeys-lfu",
        AllkeysRandom = "allkeys-random", NoEviction = "noeviction"
    }
    LogLevel { Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning", Nothing = "nothing" }
    Supervised { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
    IoBackend { Auto = "auto", Uring = "uring", Epoll = "epoll" }
    HugePages { Auto = "auto", Yes = "yes", No = "no" }
    PinThreads { Auto = "auto", Yes = "yes", No = "no" }
    SnapshotMethod { Epoch = "epoch", Fork = "fork" }
    Guard { No = "no", Yes = "yes", Local = "local" }
    TlsAuthClients { No = "no", Yes = "yes", Optional = "optional" }
    AclPubsubDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
}

impl MaxmemoryPolicy {
    pub fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllkeysLfu)
    }
}

impl Guard {
    /// Whether a client may pass; `local` means on loopback or a Unix socket.
    pub fn allows(self, local: bool) -> bool {
        self == Guard::Yes || (self == Guard::Local && local)
    }
}

/// Save once `changes` changes are at least `seconds` old.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub seconds: u64,
    pub changes: u64,
}

/// One word of `bind`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// An IP address, a host name, `*` (every IPv4 address) or `::*` (every IPv6 address).
    pub host: String,
    /// Written with a leading `-`: start-up goes on if the host lacks this address.
    pub optional: bool,
}

/// The server that a replica follows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Primary {
    pub host: String,
    pub port: u16,
}

/// A size, or a part of `maxmemory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Portion {
    Bytes(u64),
    Percent(u8),
}

/// A client is dropped above `hard_bytes`, or after `soft_seconds` above `soft_bytes`. Zero bytes means no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard_bytes: u64,
    pub soft_bytes: u64,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl Default for OutputLimits {
    fn default() -> Self {
        OutputLimits {
            normal: OutputLimit { hard_bytes: 0, soft_bytes: 0, soft_seconds: 0 },
            replica: OutputLimit { hard_bytes: 256 << 20, soft_bytes: 64 << 20, soft_seconds: 60 },
            pubsub: OutputLimit { hard_bytes: 32 << 20, soft_bytes: 8 << 20, soft_seconds: 60 },
        }
    }
}

bitflags::bitflags! {
    /// The letters of `notify-keyspace-events`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyspaceEvents: u16 {
        const KEYSPACE = 1;
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const ZSET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const MODULE = 1 << 11;
        const KEY_MISS = 1 << 12;
        const NEW = 1 << 13;
    }

    /// What a signal's shutdown does, as the arguments of SHUTDOWN would say it.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
        /// Valkey's refusal to stop a voting member of a cluster, which this server never is.
        const SAFE = 1 << 4;
    }
}

/// A `user` line, kept unparsed until the command table is known.
#[derive(Clone, Debug, PartialEq)]
pub struct UserLine {
    /// The file and line, for error messages.
    pub place: String,
    pub name: Vec<u8>,
    pub rules: Vec<Vec<u8>>,
}

/// A `rename-command` line. An empty `to` removes the command.
#[derive(Clone, Debug, PartialEq)]
pub struct Rename {
    /// The file and line, for error messages.
    pub place: String,
    pub from: Vec<u8>,
    pub to: Vec<u8>,
}
