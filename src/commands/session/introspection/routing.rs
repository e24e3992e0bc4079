//! Key specs and tips as Redis states them. Cluster clients and proxies route by these.
//!
//! Most specs follow from a command's row. The tables here add what only clients need to know.

use super::statuses;
use crate::codec::resp::Reply;
use crate::engine::table::{Access, KeySpec, Registered};

/// Values, each with the names of its commands.
type ByCommand<T> = &'static [(T, &'static str)];

#[rustfmt::skip]
const TIPS: ByCommand<&str> = &[
    ("nondeterministic_output",
     "client|info client|list dump hpttl hrandfield hscan httl lastsave migrate object|encoding object|freq \
      object|idletime object|refcount pttl spop srandmember sscan time ttl xadd xautoclaim xclaim \
      xinfo|consumers xpending xtrim zrandmember zscan"),
    ("nondeterministic_output_order",
     "command command|docs command|info command|list function|list hgetall hkeys hvals module|list sdiff \
      sinter smembers sunion"),
    ("nondeterministic_output request_policy:special response_policy:special", "scan"),
    ("nondeterministic_output request_policy:all_shards response_policy:special",
     "function|stats info memory|doctor memory|malloc-stats memory|stats"),
    ("nondeterministic_output request_policy:all_nodes response_policy:special",
     "latency|doctor latency|graph latency|histogram latency|history latency|latest"),
    ("request_policy:all_nodes nondeterministic_output", "commandlog|get slowlog|get"),
    ("request_policy:all_nodes response_policy:agg_sum", "latency|reset"),
    ("request_policy:all_nodes response_policy:agg_sum nondeterministic_output", "commandlog|len slowlog|len"),
    ("request_policy:all_nodes response_policy:all_succeeded",
     "acl|deluser acl|save acl|setuser client|setinfo client|setname commandlog|reset config|resetstat \
      config|rewrite config|set script|flush script|load slowlog|reset"),
    ("request_policy:all_shards nondeterministic_output_order", "keys"),
    ("request_policy:all_shards response_policy:agg_logical_and", "script|exists"),
    ("request_policy:all_shards response_policy:agg_min", "wait waitaof"),
    ("request_policy:all_shards response_policy:agg_sum", "dbsize"),
    ("request_policy:all_shards response_policy:all_succeeded",
     "flushall flushdb function|delete function|flush function|load function|restore memory|purge ping"),
    ("request_policy:all_shards response_policy:one_succeeded", "function|kill script|kill"),
    ("request_policy:all_shards response_policy:special nondeterministic_output", "randomkey"),
    ("request_policy:multi_shard", "mget"),
    ("request_policy:multi_shard response_policy:agg_sum", "del exists touch unlink"),
    ("request_policy:multi_shard response_policy:all_succeeded", "mset msetex"),
];

/// Flags that mean nothing to the engine here.
const FURTHER_FLAGS: ByCommand<&str> = &[
    ("asking", "restore-asking"),
    (
        "no_async_loading",
        "bgrewriteaof bgsave module|load module|loadex module|unload psync replicaof save slaveof sync",
    ),
];

const READ: &str = "RO access";
const OVERWRITE: &str = "OW update";
const TAKE: &str = "RW access delete";
const VARYING: &str = "RW access update variable_flags";
const CHANNEL: &str = "not_key";

/// The flags of each of a row's key rules, where they say more than its [`Access`].
#[rustfmt::skip]
const KEY_FLAGS: ByCommand<&[&str]> = &[
    (&["RM delete"], "del delifeq unlink"),
    (&["RW access"], "pfcount pfdebug"),
    (&["RW delete"],
     "hdel lrem ltrim srem xautoclaim xdel xdelex xgroup|delconsumer xgroup|destroy xtrim zrem \
      zremrangebylex zremrangebyrank zremrangebyscore"),
    (&["RW insert"],
     "append hsetnx linsert lpush lpushx pfadd rpush rpushx sadd xgroup|create xgroup|createconsumer"),
    (&["RW update delete"], "xackdel"),
    (&["OW insert"], "msetnx setnx"),
    (&[OVERWRITE], "mset msetex psetex restore restore-asking setex"),
    (&[VARYING], "set"),
    (&[TAKE], "blmpop blpop brpop bzmpop bzpopmax bzpopmin getdel hgetdel lmpop lpop rpop spop zmpop zpopmax zpopmin"),
    (&[TAKE, "RW insert"], "blmove brpoplpush lmove rpoplpush smove"),
    (&[TAKE, "OW insert"], "renamenx"),
    (&[TAKE, OVERWRITE], "rename"),
    (&[READ, OVERWRITE], "copy"),
    (&["RW access insert", READ], "pfmerge"),
    (&[OVERWRITE, READ],
     "bitop geosearchstore sdiffstore sinterstore sunionstore zdiffstore zinterstore zrangestore zunionstore"),
];

/// For commands whose rows find their keys with a function, or have channels in their place.
#[rustfmt::skip]
const WHOLE_SPECS: ByCommand<&[Spec]> = &[
    (&[at(1, VARYING)], "bitfield"),
    (&[at(1, READ), after("STORE", 6, ONE, OVERWRITE), after("STOREDIST", 6, ONE, OVERWRITE)], "georadius"),
    (&[at(1, READ), after("STORE", 5, ONE, OVERWRITE), after("STOREDIST", 5, ONE, OVERWRITE)], "georadiusbymember"),
    (&[at(3, TAKE), after("KEYS", -2, REST, "RW access delete incomplete")], "migrate"),
    (&[at(1, READ), unknown(READ), unknown(OVERWRITE)], "sort"),
    (&[at(1, READ), unknown(READ)], "sort_ro"),
    (&[at(1, CHANNEL)], "spublish"),
    (&[Spec { extent: REST, ..at(1, CHANNEL) }], "ssubscribe sunsubscribe"),
    (&[after("STREAMS", 1, HALF_OF_REST, READ)], "xread"),
    (&[after("STREAMS", 4, HALF_OF_REST, READ)], "xreadgroup"),
];

fn look_up<T: Copy>(table: ByCommand<T>, command: &str) -> Option<T> {
    table.iter().find(|(_, names)| names.split(' ').any(|name| name == command)).map(|row| row.0)
}

#[derive(Clone, Copy)]
enum Start {
    Index(i64),
    /// The argument after a keyword, which is looked for from this position.
    Keyword(&'static str, i64),
    Unknown,
}

#[derive(Clone, Copy)]
enum Extent {
    /// `last` counts from the start, or if negative from the end of the first `1 / limit` of the rest.
    Range {
        last: i64,
        step: i64,
        limit: i64,
    },
    Counted {
        step: i64,
    },
    Unknown,
}

const ONE: Extent = Extent::Range { last: 0, step: 1, limit: 0 };
const REST: Extent = Extent::Range { last: -1, step: 1, limit: 0 };
const HALF_OF_REST: Extent = Extent::Range { last: -1, step: 1, limit: 2 };

#[derive(Clone, Copy)]
pub struct Spec {
    flags: &'static str,
    start: Start,
    extent: Extent,
}

const fn at(index: i64, flags: &'static str) -> Spec {
    Spec { flags, start: Start::Index(index), extent: ONE }
}

const fn after(keyword: &'static str, from: i64, extent: Extent, flags: &'static str) -> Spec {
    Spec { flags, start: Start::Keyword(keyword, from), extent }
}

const fn unknown(flags: &'static str) -> Spec {
    Spec { flags, start: Start::Unknown, extent: Extent::Unknown }
}

fn usual_flags(access: Access) -> &'static str {
    match access {
        Access::Inspect => "RO",
        Access::Read => READ,
        Access::Write => "RW update",
        Access::ReadWrite => "RW access update",
    }
}

impl Spec {
    fn of(rule: &KeySpec) -> Spec {
        match *rule {
            KeySpec::Range { first, last, step, access } => {
                let last = if last < 0 { last } else { last - first as isize };
                let extent = Extent::Range { last: last as i64, step: step as i64, limit: 0 };
                Spec { extent, ..at(first as i64, usual_flags(access)) }
            }
            KeySpec::Counted { count_at, step, access } => {
                let extent = Extent::Counted { step: step as i64 };
                Spec { extent, ..at(count_at as i64, usual_flags(access)) }
            }
            KeySpec::Found(_) => unknown(VARYING),
        }
    }

    pub fn describe(&self, reply: &mut Reply) {
        reply.map(3);
        reply.bulk("flags");
        statuses(reply, self.flags.split(' '));
        reply.bulk("begin_search");
        match self.start {
            Start::Index(index) => describe_step(reply, "index", None, &[("index", index)]),
            Start::Keyword(keyword, from) => {
                describe_step(reply, "keyword", Some(keyword), &[("startfrom", from)])
            }
            Start::Unknown => describe_step(reply, "unknown", None, &[]),
        }
        reply.bulk("find_keys");
        match self.extent {
            Extent::Range { last, step, limit } => {
                let numbers = [("lastkey", last), ("keystep", step), ("limit", limit)];
                describe_step(reply, "range", None, &numbers)
            }
            Extent::Counted { step } => {
                let numbers = [("keynumidx", 0), ("firstkey", 1), ("keystep", step)];
                describe_step(reply, "keynum", None, &numbers)
            }
            Extent::Unknown => describe_step(reply, "unknown", None, &[]),
        }
    }
}

fn describe_step(reply: &mut Reply, kind: &str, keyword: Option<&str>, numbers: &[(&str, i64)]) {
    reply.map(2);
    ["type", kind, "spec"].into_iter().for_each(|word| reply.bulk(word));
    reply.map(usize::from(keyword.is_some()) + numbers.len());
    keyword.into_iter().flat_map(|keyword| ["keyword", keyword]).for_each(|word| reply.bulk(word));
    for &(name, number) in numbers {
        reply.bulk(name);
        reply.int(number);
    }
}

pub struct Routing {
    name: &'static str,
    pub specs: Vec<Spec>,
}

impl Routing {
    pub fn of(command: &Registered) -> Routing {
        let name = command.name;
        let from_row = || command.key_specs().map(Spec::of).collect();
        let mut specs: Vec<_> = look_up(WHOLE_SPECS, name).map_or_else(from_row, Vec::from);
        for (spec, flags) in specs.iter_mut().zip(look_up(KEY_FLAGS, name).unwrap_or_default()) {
            spec.flags = flags;
        }
        Routing { name, specs }
    }

    pub fn tips(&self) -> impl Iterator<Item = &'static str> {
        look_up(TIPS, self.name).unwrap_or_default().split_whitespace()
    }

    pub fn further_flags(&self) -> impl Iterator<Item = &'static str> {
        look_up(FURTHER_FLAGS, self.name).into_iter()
    }

    /// The first key, last key and step that older clients go by, and whether they miss any key.
    pub fn key_range(&self) -> ([i64; 3], bool) {
        let (mut range, mut is_movable) = ([0; 3], false);
        for spec in &self.specs {
            let (Start::Index(first), Extent::Range { last, step, .. }) = (spec.start, spec.extent)
            else {
                is_movable = true;
                continue;
            };
            let last = if last < 0 { last } else { first + last };
            match range {
                [0, ..] => range = [first, last, step],
                [_, end, _] if first == end + 1 => range[1] = last,
                _ => is_movable = true,
            }
        }
        (range, is_movable)
    }

    /// The flags of a key that the row's rule at `place` has found in a request.
    pub fn key_flags(&self, place: usize, access: Access) -> &'static str {
        // A row has at most two rules, and its second stands for Redis's last.
        let spec = if place == 0 { self.specs.first() } else { self.specs.last() };
        match (spec.map(|spec| spec.flags), access) {
            (Some(VARYING), Access::Write) => OVERWRITE,
            (Some(VARYING) | None, _) => usual_flags(access),
            (Some(flags), _) => flags,
        }
    }
}
