//! Directives of Redis and Valkey that do nothing here.

use super::directive::{Access, Directive, Kind, WRONG_ARITY};
use super::syntax::{Integer, Memory, Switch, Syntax, Word};

/// A reason, then `name|alias=default` entries separated by commas.
type Group = (&'static str, &'static str);

const IGNORED: &[Group] = &[
    (
        "collections choose their own layout",
        "hash-max-listpack-entries|hash-max-ziplist-entries=512, hash-max-listpack-value|hash-max-ziplist-value=64,
         zset-max-listpack-entries|zset-max-ziplist-entries=128, zset-max-listpack-value|zset-max-ziplist-value=64,
         list-max-listpack-size|list-max-ziplist-size=-2, list-compress-depth=0, list-max-ziplist-entries=512,
         list-max-ziplist-value=64, set-max-intset-entries=512, set-max-listpack-entries=128,
         set-max-listpack-value=64, activerehashing=yes, hash-seed=",
    ),
    (
        "workers schedule their own work; see `threads` and `pin-threads`",
        "hz=10, dynamic-hz=yes, io-threads=1, io-threads-do-reads=no, events-per-io-thread=2, active-expire-effort=1,
         maxmemory-eviction-tenacity=10, server_cpulist|server-cpulist=, bio_cpulist|bio-cpulist=,
         aof_rewrite_cpulist|aof-rewrite-cpulist=, bgsave_cpulist|bgsave-cpulist=, max-new-connections-per-cycle=10,
         max-new-tls-connections-per-cycle=1, prefetch-batch-max-size=16, lookahead=16",
    ),
    (
        "large values are always freed in the background",
        "lazyfree-lazy-eviction=no, lazyfree-lazy-expire=no, lazyfree-lazy-server-del=no, lazyfree-lazy-user-del=no,
         lazyfree-lazy-user-flush=no, replica-lazy-flush|slave-lazy-flush=no",
    ),
    (
        "it tunes Redis's allocator",
        "active-defrag-cycle-max=25, active-defrag-cycle-min=1, active-defrag-cycle-us=500,
         active-defrag-ignore-bytes=104857600, active-defrag-max-scan-fields=1000, active-defrag-threshold-lower=10,
         active-defrag-threshold-upper=100, jemalloc-bg-thread=yes, disable-thp=yes",
    ),
    (
        "a full sync always streams at once, and a replica keeps its data until the new set is whole",
        "repl-diskless-sync=yes, repl-diskless-sync-delay=5, repl-diskless-sync-max-replicas=0,
         repl-diskless-load=disabled, repl-disable-tcp-nodelay=no, dual-channel-replication-enabled=no,
         repl-rdb-channel=no, replica-full-sync-buffer-limit=0",
    ),
    (
        "the strictest behaviour always applies",
        "sanitize-dump-payload=no, propagation-error-behavior=ignore, replica-ignore-disk-write-errors=no,
         rdb-version-check=strict, lua-replicate-commands=yes, aof-load-corrupt-tail-max-size=0,
         lua-enable-insecure-api|lua-enable-deprecated-api=no",
    ),
    (
        "the log has one format and goes to `logfile` or standard output",
        "syslog-enabled=no, syslog-ident=redis, syslog-facility=local0, log-format=legacy,
         log-timestamp-format=legacy, always-show-logo=no, crash-log-enabled=yes, crash-memcheck-enabled=yes,
         ignore-warnings=, hide-user-data-from-log=no, watchdog-period=0",
    ),
    (
        "set this in the service manager",
        "oom-score-adj=no, oom-score-adj-values=0 200 800, set-proc-title=yes,
         proc-title-template={title} {listen-addr} {server-mode}, locale-collate=",
    ),
    (
        "the feature that it tunes is absent",
        "enable-module-command=no, availability-zone=,
         extended-redis-compatibility=no, mptcp=no, repl-mptcp=no,
         rdma-bind=, rdma-completion-vector=-1, rdma-rx-size=1048576, vset-force-single-threaded-execution=no,
         tls-dh-params-file=, tls-session-cache-timeout=300, tls-auto-reload-interval=0,
         key-load-delay=0, loading-process-events-interval-bytes=2097152, use-exit-on-panic=no, enable-debug-assert=no, debug-context=",
    ),
    (
        "there is no cluster mode",
        "cluster-allow-pubsubshard-when-down=yes, cluster-allow-reads-when-down=no,
         cluster-allow-replica-migration=yes, cluster-announce-bus-port=0, cluster-announce-hostname=,
         cluster-announce-ip=, cluster-announce-port=0, cluster-announce-tls-port=0, cluster-announce-client-ipv4=,
         cluster-announce-client-ipv6=, cluster-announce-client-port=0, cluster-announce-client-tls-port=0,
         cluster-announce-human-nodename=, cluster-blacklist-ttl=60, cluster-compatibility-sample-ratio=0,
         cluster-config-file=nodes.conf, cluster-config-save-behavior=sync, cluster-databases=1,
         cluster-link-sendbuf-limit=0, cluster-manual-failover-timeout=5000, cluster-migration-barrier=1,
         cluster-node-timeout=15000, cluster-port=0, cluster-preferred-endpoint-type=ip,
         cluster-replica-no-failover|cluster-slave-no-failover=no,
         cluster-replica-validity-factor|cluster-slave-validity-factor=10, cluster-require-full-coverage=yes,
         cluster-slot-migration-log-max-len=1000, cluster-slot-stats-enabled=no,
         slot-migration-max-failover-repl-bytes=0, tls-cluster=no",
    ),
];

/// Here the value after `=` is the only one accepted.
const REFUSED: &[Group] = &[
    ("there is no cluster mode; shard behind a proxy", "cluster-enabled=no"),
    ("modules cannot be loaded", "loadmodule="),
    (
        "decrypt the key with `openssl pkey` and protect it by its file mode",
        "tls-key-file-pass=, tls-client-key-file-pass=",
    ),
    ("certificates do not select users; use AUTH", "tls-auth-clients-user=off"),
    ("firewall rules that rely on it would not match", "socket-mark-id=0, bind-source-addr="),
    (
        "run the server with that group, or put the socket in a set-group-id directory",
        "unixsocketgroup=",
    ),
    ("keep superseded files with `aof-retention-seconds`", "aof-disable-auto-gc=no"),
    ("keys would expire during the import; use REPLICAOF", "import-mode=no"),
    ("there is no RDMA transport", "rdma-port=0"),
];

pub fn foreign_directives() -> impl Iterator<Item = Directive> {
    expand(IGNORED, |default| Kind::Ignored { default })
        .chain(expand(REFUSED, |unless| Kind::Refused { unless }))
}

fn expand(
    groups: &'static [Group],
    kind: fn(&'static str) -> Kind,
) -> impl Iterator<Item = Directive> {
    groups.iter().flat_map(move |&(note, entries)| {
        entries.split(',').map(move |entry| {
            let (names, value) = entry.trim().split_once('=').expect("every entry has a value");
            let mut names = names.split('|');
            let name = names.next().unwrap_or_default().to_owned();
            Directive {
                name,
                aliases: names.collect(),
                access: Access::Live,
                note,
                kind: kind(value),
            }
        })
    })
}

/// Checks the value of an ignored directive against the form of its default, so that CONFIG REWRITE
/// does not write a file that Redis would reject. Returns the value as CONFIG GET shows it.
pub fn check_like(default: &str, words: &[Word]) -> Result<Word, String> {
    let is_number = default.parse::<i64>().is_ok();
    let is_switch = matches!(default, "yes" | "no");
    if (is_number || is_switch) && words.len() > 1 {
        return Err(WRONG_ARITY.into());
    }
    if is_number {
        let (mut number, max) = (0i64, i64::MAX.into());
        Memory(0, max)
            .parse(words, &mut number)
            .or_else(|_| Integer(-max, max).parse(words, &mut number))?;
        return Ok(number.to_string().into());
    }
    // A few switches have a third position.
    let third_positions = ["local", "clients", "relative", "absolute"];
    if is_switch
        && !third_positions.iter().any(|word| words[0].eq_ignore_ascii_case(word.as_bytes()))
    {
        let mut switch = false;
        Switch.parse(words, &mut switch)?;
        return Ok(Switch.show(&switch));
    }
    Ok(words.join(&b' '))
}
