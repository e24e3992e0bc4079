//! Reads everything that a server holds, in a form that is the same on Ringkeep and its peers.

use std::collections::{BTreeMap, BTreeSet};

use super::{Client, Reply, Server};

/// What a stream reports about its memory layout or the time, or what servers estimate differently.
const INCIDENTAL_STREAM_FIELDS: [&str; 5] =
    ["radix-tree-keys", "radix-tree-nodes", "seen-time", "active-time", "lag"];

const ESCAPED_BYTES_MAX: usize = 256;

/// Lines that describe each key (type, expiry time, elements) and each function library.
#[derive(PartialEq)]
pub struct Contents(BTreeMap<String, Vec<String>>);

impl Contents {
    pub fn of(server: &Server) -> Contents {
        Contents::read(server.client())
    }

    /// `client` must speak RESP2.
    pub fn read(mut client: Client) -> Contents {
        let mut contents = BTreeMap::new();
        for library in client.run("FUNCTION LIST WITHCODE").items() {
            let name = format!("library {}", library.field("library_name").text());
            contents.insert(name, vec![library.field("library_code").text()]);
        }
        for db in 0.. {
            if client.run(&format!("SELECT {db}")).is_error() {
                break;
            }
            read_database(&mut client, db, &mut contents);
        }
        Contents(contents)
    }

    /// The number of keys and libraries.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first thing that `other` has differently, if there is one.
    pub fn difference(&self, other: &Contents) -> Option<String> {
        let names: BTreeSet<_> = self.0.keys().chain(other.0.keys()).collect();
        let name = names.into_iter().find(|name| self.0.get(*name) != other.0.get(*name))?;
        let line = |side: &Contents, at: usize| side.0.get(name)?.get(at).cloned();
        let at = (0..).find(|&at| line(self, at) != line(other, at))?;
        let shown = |side| line(side, at).unwrap_or_else(|| "nothing".into());
        Some(format!("{name:.100}: expected {:.300}, found {:.300}", shown(self), shown(other)))
    }

    #[track_caller]
    pub fn assert_held_by(&self, server: &Server, situation: &str) {
        if let Some(difference) = self.difference(&Contents::of(server)) {
            panic!("{situation}: {difference}");
        }
    }
}

fn read_database(client: &mut Client, db: usize, contents: &mut BTreeMap<String, Vec<String>>) {
    let keys = client.run("KEYS *");
    let keys: Vec<&[u8]> = keys.items().iter().map(Reply::bytes).collect();
    let kinds = client.pipeline(keys.iter().map(|key| [b"TYPE", *key]));
    let expiries = client.pipeline(keys.iter().map(|key| [b"PEXPIRETIME", *key]));
    let values =
        client.pipeline(keys.iter().zip(&kinds).map(|(key, kind)| read_command(key, kind)));
    for (((key, kind), expiry), value) in keys.iter().zip(&kinds).zip(&expiries).zip(&values) {
        let mut lines = vec![format!("{} expiring at {}", kind.text(), expiry.int())];
        match kind.bytes() {
            b"none" => continue,
            b"string" => lines.push(show(value)),
            b"list" => lines.extend(value.items().iter().map(show)),
            b"set" => lines.extend(sorted(value.items().iter().map(show))),
            b"zset" => lines.extend(value.pairs().iter().map(show_scored)),
            b"hash" => lines.extend(describe_hash(client, key, value)),
            _ => describe_stream(value, &mut lines),
        }
        contents.insert(format!("db {db} key \"{}\"", key.escape_ascii()), lines);
    }
}

fn read_command<'a>(key: &'a [u8], kind: &Reply) -> Vec<&'a [u8]> {
    match kind.bytes() {
        b"list" => vec![b"LRANGE", key, b"0", b"-1"],
        b"set" => vec![b"SMEMBERS", key],
        b"zset" => vec![b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"],
        b"hash" => vec![b"HGETALL", key],
        b"stream" => vec![b"XINFO", b"STREAM", key, b"FULL", b"COUNT", b"0"],
        _ => vec![b"GET", key],
    }
}

/// Long text is not escaped, which would take most of a test's time.
fn show(reply: &Reply) -> String {
    if let Reply::Bulk(bytes) = reply
        && bytes.len() > ESCAPED_BYTES_MAX
        && let Ok(text) = str::from_utf8(bytes)
    {
        return format!("{} bytes: {text}", bytes.len());
    }
    format!("{reply:?}")
}

fn sorted(lines: impl Iterator<Item = String>) -> Vec<String> {
    let mut lines: Vec<_> = lines.collect();
    lines.sort_unstable();
    lines
}

/// Servers print scores with different numbers of digits, and some drop the sign of zero.
fn show_scored((member, score): &(Reply, Reply)) -> String {
    format!("{member:?} {:?}", score.text().parse::<f64>().unwrap() + 0.0)
}

fn describe_hash(client: &mut Client, key: &[u8], hash: &Reply) -> Vec<String> {
    let pairs = hash.pairs();
    let count = pairs.len().to_string();
    let mut command = vec![b"HPEXPIRETIME", key, b"FIELDS", count.as_bytes()];
    command.extend(pairs.iter().map(|(name, _)| name.bytes()));
    // Redis 7.0 knows no field TTLs, so it has none.
    let expiries = client.call(&command);
    let expiry =
        |index: usize| if expiries.is_error() { -1 } else { expiries.items()[index].int() };
    sorted(pairs.iter().enumerate().map(|(index, pair)| format!("{pair:?} {}", expiry(index))))
}

/// Describes a stream, or one of its groups or consumers.
fn describe_stream(part: &Reply, lines: &mut Vec<String>) {
    for (name, value) in part.pairs() {
        match &*name.text() {
            name if INCIDENTAL_STREAM_FIELDS.contains(&name) => {}
            "groups" | "consumers" => {
                value.items().iter().for_each(|inner| describe_stream(inner, lines));
            }
            "entries" | "pending" => lines.extend(value.items().iter().map(show)),
            name => lines.push(format!("{name} {value:?}")),
        }
    }
}
