//! Every directive that works here. A row makes a field of [`Config`] and its [`Directive`].

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::directive::{Access, Directive, Field, Kind};
use super::syntax::*;
use super::values::*;

/// A row is `field [aliases]: type = default, syntax, access;`. The name is the field's, with dashes.
/// Its doc comment is its entry in `docs/configuration.md`.
macro_rules! directives {
    ($(#[doc = $doc:literal] $field:ident $([$($alias:literal),+])?: $type:ty = $default:expr, $syntax:expr, $access:ident;)+) => {
        #[derive(Clone, Debug, PartialEq)]
        pub struct Config {
            $(#[doc = $doc] pub $field: $type,)+
            /// The absolute path of the file that the server was started with.
            pub config_file: Option<PathBuf>,
            /// Whether `threads` was 0 before start-up put a count there.
            pub threads_automatic: bool,
            pub users: Vec<UserLine>,
            pub renames: Vec<Rename>,
            /// What was given for directives that have no effect here, by name.
            pub remembered: BTreeMap<String, Word>,
        }

        impl Default for Config {
            fn default() -> Self {
                Config {
                    $($field: $default,)+
                    config_file: None,
                    threads_automatic: true,
                    users: Vec::new(),
                    renames: Vec::new(),
                    remembered: BTreeMap::new(),
                }
            }
        }

        pub(super) fn working_directives() -> Vec<Directive> {
            vec![$(Directive {
                name: stringify!($field).replace('_', "-"),
                aliases: vec![$($($alias),+)?],
                access: Access::$access,
                note: $doc.trim(),
                kind: Kind::Working(Field {
                    is_list: Syntax::<$type>::is_list(&$syntax),
                    parse: |config, words| $syntax.parse(words, &mut config.$field),
                    show: |config| $syntax.show(&config.$field),
                    lines: |config| $syntax.lines(&config.$field),
                }),
            }),+]
        }
    };
}

pub const THREADS_MAX: usize = 64;

const INT: i128 = i32::MAX as i128;
const LONG: i128 = i64::MAX as i128;
const PORT: Integer = Integer(0, 65535);

fn default_bind() -> Vec<BindAddress> {
    vec![
        BindAddress { host: "*".into(), optional: false },
        BindAddress { host: "::*".into(), optional: true },
    ]
}

fn default_save() -> Vec<SaveRule> {
    [(3600, 1), (300, 100), (60, 10000)]
        .map(|(seconds, changes)| SaveRule { seconds, changes })
        .into()
}

directives! {
    /// Worker threads. 0 means one for each CPU that affinity and the cgroup's quota allow.
    threads: usize = 0, Integer(0, THREADS_MAX as i128), Fixed;
    /// Pin each worker to one CPU: `yes`, `no`, or `auto`: if there is a worker for each allowed CPU, and while nothing else wants it.
    pin_threads: PinThreads = PinThreads::Auto, OneOf, Fixed;
    /// How long a worker polls around a sync under `appendfsync always`, and (up to 200) for the next of closely following requests. 0 never polls.
    busy_poll_usec: u64 = 500, Integer(0, 100_000), Live;
    /// While many clients write, how long a worker may hold writes back to make a larger batch. 0 never does.
    gather_usec: u64 = 300, Integer(0, 2000), Live;
    /// `uring`, `epoll`, or `auto`: io_uring where the kernel allows it.
    io_backend: IoBackend = IoBackend::Auto, OneOf, Fixed;
    /// `yes`, `no`, or `auto`: transparent huge pages, unless a hypervisor takes free memory back.
    huge_pages: HugePages = HugePages::Auto, OneOf, Fixed;
    /// How saves and rewrites take their snapshot: `epoch` (no fork) or `fork`.
    snapshot_method: SnapshotMethod = SnapshotMethod::Epoch, OneOf, Live;
    /// How long superseded AOF files are kept for `ringkeep restore`. 0 deletes them at once.
    aof_retention_seconds: u64 = 0, Integer(0, INT), Live;

    /// Addresses to listen on. A leading `-` makes one optional.
    bind: Vec<BindAddress> = default_bind(), Own, Fixed;
    /// TCP port. 0 turns plain TCP off.
    port: u16 = 6379, PORT, Fixed;
    /// TCP port for `/metrics`, `/healthz` and `/readyz`, on the addresses of `bind`. 0 turns it off.
    metrics_port: u16 = 0, PORT, Fixed;
    /// Length of the queue of connections not yet accepted.
    tcp_backlog: i32 = 511, Integer(0, INT), Fixed;
    /// Seconds of silence before TCP keep-alive probes. 0 turns them off.
    tcp_keepalive: u64 = 300, Integer(0, INT), Live;
    /// Path of a Unix socket to listen on.
    unixsocket: Option<PathBuf> = None, Optional, Fixed;
    /// The Unix socket's mode, in octal. 0 leaves it to the umask.
    unixsocketperm: u32 = 0, FileMode, Fixed;
    /// While the default user has no password, serve only loopback and Unix socket clients.
    protected_mode: bool = true, Switch, Live;
    /// Seconds after which an idle client is closed. 0 means never.
    timeout: u64 = 0, Integer(0, INT), Live;
    /// Most clients connected at once. The descriptor limit is raised to fit.
    maxclients: usize = 10000, Integer(1, u32::MAX as i128), Live;
    /// Most unprocessed input from one client, most that its transaction queues, and most that its script logs.
    client_query_buffer_limit: usize = 1 << 30, Memory(1 << 20, LONG), Live;
    /// For each class of client: hard limit, soft limit, and seconds allowed over the soft limit.
    client_output_buffer_limit: OutputLimits = OutputLimits::default(), Own, Live;
    /// Longest argument, and longest string value.
    proto_max_bulk_len: usize = 512 << 20, Memory(1 << 20, LONG), Live;
    /// Most keys remembered for [client-side caching](clients.md). 0 means no limit.
    tracking_table_max_keys: usize = 1_000_000, Integer(0, LONG), Live;

    /// TLS port. 0 turns TLS off.
    tls_port: u16 = 0, PORT, Fixed;
    /// The server's certificate chain (PEM).
    tls_cert_file: Option<PathBuf> = None, Optional, Live;
    /// The server's private key (PEM, not encrypted).
    tls_key_file: Option<PathBuf> = None, Optional, Live;
    /// The certificate shown to a primary, if not the server's.
    tls_client_cert_file: Option<PathBuf> = None, Optional, Live;
    /// The key of `tls-client-cert-file`.
    tls_client_key_file: Option<PathBuf> = None, Optional, Live;
    /// Authorities trusted to sign clients and primaries (PEM).
    tls_ca_cert_file: Option<PathBuf> = None, Optional, Live;
    /// A directory of such authorities.
    tls_ca_cert_dir: Option<PathBuf> = None, Optional, Live;
    /// Whether clients must show a certificate: `yes`, `no` or `optional`.
    tls_auth_clients: TlsAuthClients = TlsAuthClients::Yes, OneOf, Live;
    /// Connect to the primary with TLS.
    tls_replication: bool = false, Switch, Live;
    /// `TLSv1.2`, `TLSv1.3` or both, which is the default. Older versions are never offered.
    tls_protocols: Option<String> = None, Optional, Live;
    /// TLS 1.2 cipher suites by their OpenSSL names, separated by colons.
    tls_ciphers: Option<String> = None, Optional, Live;
    /// TLS 1.3 cipher suites, separated by colons.
    tls_ciphersuites: Option<String> = None, Optional, Live;
    /// Choose the cipher suite by the server's order, not the client's.
    tls_prefer_server_ciphers: bool = false, Switch, Live;
    /// Let clients resume TLS sessions.
    tls_session_caching: bool = true, Switch, Live;
    /// Most TLS sessions remembered.
    tls_session_cache_size: usize = 20480, Integer(0, INT), Live;

    /// Detach from the terminal.
    daemonize: bool = false, Switch, Fixed;
    /// `systemd` or `auto`: report readiness on `NOTIFY_SOCKET`. `upstart`: stop with SIGSTOP when ready.
    supervised: Supervised = Supervised::No, OneOf, Fixed;
    /// File to hold the process id. A daemon's default is `/var/run/redis.pid`.
    pidfile: Option<PathBuf> = None, Optional, Fixed;
    /// `debug`, `verbose`, `notice`, `warning` or `nothing`.
    loglevel: LogLevel = LogLevel::Notice, OneOf, Live;
    /// Log file, reopened for each write so that it can be rotated. Empty means standard output.
    logfile: Option<PathBuf> = None, Optional, Fixed;
    /// Number of databases.
    databases: usize = 16, Integer(1, 1024), Fixed;
    /// What SIGINT does: `default`, or any of `save`, `nosave`, `now` and `force`.
    shutdown_on_sigint: ShutdownFlags = ShutdownFlags::empty(), Own, Live;
    /// The same for SIGTERM.
    shutdown_on_sigterm: ShutdownFlags = ShutdownFlags::empty(), Own, Live;
    /// Seconds that a shutdown waits for replicas to catch up.
    shutdown_timeout: u64 = 10, Integer(0, INT), Live;

    /// The directory of the data files, and the start of relative paths.
    dir: PathBuf = ".".into(), Directory, Protected;
    /// Pairs of seconds and changes that trigger a snapshot. `""` turns them off.
    save: Vec<SaveRule> = default_save(), Own, Live;
    /// The snapshot's file name.
    dbfilename: String = "dump.rdb".into(), BaseName("dbfilename", "filename"), Protected;
    /// Compress strings in snapshots with LZF.
    rdbcompression: bool = true, Switch, Live;
    /// Write and verify the snapshot's CRC-64.
    rdbchecksum: bool = true, Switch, Fixed;
    /// Refuse writes after a failed background save, until one succeeds.
    stop_writes_on_bgsave_error: bool = true, Switch, Live;
    /// Flush a snapshot to disk as it is written.
    rdb_save_incremental_fsync: bool = true, Switch, Live;
    /// Microseconds that a snapshot waits for each key, for tests.
    rdb_key_save_delay: u64 = 0, Integer(0, INT), Live;
    /// With persistence off, keep no snapshot file from replication.
    rdb_del_sync_files: bool = false, Switch, Live;
    /// Keep the append-only file.
    appendonly: bool = false, Switch, Live;
    /// The stem of the AOF's file names.
    appendfilename: String = "appendonly.aof".into(), BaseName("appendfilename", "filename"), Fixed;
    /// The AOF's directory.
    appenddirname: String = "appendonlydir".into(), BaseName("appenddirname", "dirname"), Fixed;
    /// When the AOF is synced: `always`, `everysec` or `no`.
    appendfsync: AppendFsync = AppendFsync::Everysec, OneOf, Live;
    /// Do not sync the AOF during a save or rewrite. This suspends the promise of `appendfsync`.
    no_appendfsync_on_rewrite: bool = false, Switch, Live;
    /// Growth since the last rewrite that triggers the next. 0 turns automatic rewrites off.
    auto_aof_rewrite_percentage: u64 = 100, Integer(0, INT), Live;
    /// No automatic rewrite below this size.
    auto_aof_rewrite_min_size: u64 = 64 << 20, Memory(0, LONG), Live;
    /// Flush a new base to disk as it is written.
    aof_rewrite_incremental_fsync: bool = true, Switch, Live;
    /// Start even if the AOF's last command is incomplete.
    aof_load_truncated: bool = true, Switch, Live;
    /// Write the base as an RDB, not as commands.
    aof_use_rdb_preamble: bool = true, Switch, Live;
    /// Write timestamps into the AOF.
    aof_timestamp_enabled: bool = false, Switch, Live;

    /// Host and port of the primary to follow. REPLICAOF changes it at run time.
    replicaof ["slaveof"]: Option<Primary> = None, Own, Fixed;
    /// Password for the primary.
    masterauth ["primaryauth"]: Option<Vec<u8>> = None, Optional, Live;
    /// User name for the primary.
    masteruser ["primaryuser"]: Option<String> = None, Optional, Live;
    /// A replica refuses writes from clients.
    replica_read_only ["slave-read-only"]: bool = true, Switch, Live;
    /// A replica answers while its link is down.
    replica_serve_stale_data ["slave-serve-stale-data"]: bool = true, Switch, Live;
    /// Sentinel promotes lower numbers first, and never 0.
    replica_priority ["slave-priority"]: u32 = 100, Integer(0, INT), Live;
    /// Whether Sentinel lists this replica to clients.
    replica_announced: bool = true, Switch, Live;
    /// The address that a replica reports to its primary.
    replica_announce_ip ["slave-announce-ip"]: Option<String> = None, Optional, Live;
    /// The port that a replica reports to its primary.
    replica_announce_port ["slave-announce-port"]: u16 = 0, PORT, Live;
    /// A replica leaves eviction to its primary.
    replica_ignore_maxmemory ["slave-ignore-maxmemory"]: bool = true, Switch, Live;
    /// How much of the stream is kept for partial resynchronisation.
    repl_backlog_size: u64 = 1 << 20, Memory(1, LONG), Live;
    /// Seconds without replicas after which the backlog is freed. 0 means never.
    repl_backlog_ttl: u64 = 3600, Integer(0, LONG), Live;
    /// Seconds of silence after which a replication link is dropped.
    repl_timeout: u64 = 60, Integer(1, INT), Live;
    /// Seconds between a primary's pings.
    repl_ping_replica_period ["repl-ping-slave-period"]: u64 = 10, Integer(1, INT), Live;
    /// Refuse writes with fewer good replicas than this.
    min_replicas_to_write ["min-slaves-to-write"]: usize = 0, Integer(0, INT), Live;
    /// Seconds since its last acknowledgement within which a replica is good.
    min_replicas_max_lag ["min-slaves-max-lag"]: u64 = 10, Integer(0, INT), Live;

    /// The default user's password.
    requirepass: Option<Vec<u8>> = None, Optional, Live;
    /// File of ACL users, for start-up, ACL LOAD and ACL SAVE.
    aclfile: Option<PathBuf> = None, Optional, Fixed;
    /// Most entries in ACL LOG.
    acllog_max_len: usize = 128, Integer(0, LONG), Live;
    /// The channels that a new user starts with: `resetchannels` or `allchannels`.
    acl_pubsub_default: AclPubsubDefault = AclPubsubDefault::ResetChannels, OneOf, Live;
    /// Who may run DEBUG: `no`, `yes` or `local`.
    enable_debug_command: Guard = Guard::No, OneOf, Fixed;
    /// Who may set protected directives: `no`, `yes` or `local`.
    enable_protected_configs: Guard = Guard::No, OneOf, Fixed;

    /// Memory limit. 0 means none. [Memory](memory.md) says what counts.
    maxmemory: u64 = 0, Memory(0, u64::MAX as i128), Live;
    /// Most memory for all clients together, in bytes or as `10%` of `maxmemory`. The largest are closed. 0 means none.
    maxmemory_clients: Portion = Portion::Bytes(0), MemoryOrPercent, Live;
    /// What is evicted at the limit.
    maxmemory_policy: MaxmemoryPolicy = MaxmemoryPolicy::NoEviction, OneOf, Live;
    /// Keys compared for each eviction.
    maxmemory_samples: usize = 5, Integer(1, 64), Live;
    /// Moves data out of sparse pages, so that those go back to the system.
    activedefrag: bool = true, Switch, Live;
    /// How slowly a key's LFU counter grows.
    lfu_log_factor: u32 = 10, Integer(0, INT), Live;
    /// Idle minutes for each step down of an LFU counter.
    lfu_decay_time: u32 = 1, Integer(0, INT), Live;

    /// Milliseconds after which a running script makes other clients get BUSY.
    busy_reply_threshold ["lua-time-limit"]: u64 = 5000, Integer(0, LONG), Live;
    /// Most memory for the heap of each Lua interpreter, and for a reply to `redis.call`.
    script_memory_limit: usize = 1 << 30, Memory(1 << 20, 2 << 30), Live;
    /// Microseconds from which a command enters the slow log. Negative turns it off.
    slowlog_log_slower_than ["commandlog-execution-slower-than"]: i64 = 10000, Integer(-1, LONG), Live;
    /// Most entries in the slow log.
    slowlog_max_len ["commandlog-slow-execution-max-len"]: usize = 128, Integer(0, LONG), Live;
    /// Bytes from which a request enters COMMANDLOG. -1 turns that off.
    commandlog_request_larger_than: i64 = 1 << 20, Integer(-1, LONG), Live;
    /// Most such entries.
    commandlog_large_request_max_len: usize = 128, Integer(0, LONG), Live;
    /// Bytes from which a reply enters COMMANDLOG. -1 turns that off.
    commandlog_reply_larger_than: i64 = 1 << 20, Integer(-1, LONG), Live;
    /// Most such entries.
    commandlog_large_reply_max_len: usize = 128, Integer(0, LONG), Live;
    /// Milliseconds from which LATENCY records an event. 0 turns it off.
    latency_monitor_threshold: u64 = 0, Integer(0, LONG), Live;
    /// Keep a latency histogram for each command.
    latency_tracking: bool = true, Switch, Live;
    /// The percentiles in `INFO latencystats`.
    latency_tracking_info_percentiles: Vec<f64> = vec![50.0, 99.0, 99.9], Own, Live;
    /// Classes of keyspace notifications, as Redis's letters.
    notify_keyspace_events: KeyspaceEvents = KeyspaceEvents::empty(), Own, Live;
    /// Size above which a HyperLogLog becomes dense.
    hll_sparse_max_bytes: usize = 3000, Memory(0, LONG), Live;
    /// Most entries in a stream node, the unit of approximate trimming.
    stream_node_max_entries: u64 = 100, Integer(0, LONG), Live;
    /// Most bytes in a stream node.
    stream_node_max_bytes: usize = 4096, Memory(0, LONG), Live;
}

impl Config {
    /// `maxmemory-clients` in bytes. As in Redis, it is never so low that nobody could raise it.
    #[inline]
    pub fn clients_bytes_max(&self) -> usize {
        let bytes = match self.maxmemory_clients {
            Portion::Bytes(bytes) => bytes,
            Portion::Percent(percent) => {
                self.maxmemory.div_ceil(100).saturating_mul(percent.into())
            }
        };
        if bytes == 0 { usize::MAX } else { bytes.max(128 << 10) as usize }
    }
}
