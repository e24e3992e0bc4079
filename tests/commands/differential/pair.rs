//! Runs each command on Ringkeep and on Redis, and keeps their data alike where chance decides.

use std::collections::BTreeSet;

use super::command::Command;
use super::compare::{agree, flatten, forget_active_times, respell_floats, same_shape, sorted};
use crate::support::{Client, Peer, Reply};

const HUGE: [&str; 3] = ["9223372036854775807", "99999999999999999999", "inf"];

pub struct Difference {
    pub command: Command,
    pub ours: Reply,
    pub theirs: Reply,
}

pub type Verdict = Result<(), Box<Difference>>;

fn judge(agreed: bool, command: &Command, ours: Reply, theirs: Reply) -> Verdict {
    if agreed {
        Ok(())
    } else {
        Err(Box::new(Difference { command: command.clone(), ours, theirs }))
    }
}

fn compare(command: &Command, ours: Reply, theirs: Reply) -> Verdict {
    judge(agree(command, &ours, &theirs), command, ours, theirs)
}

fn call(client: &mut Client, command: &Command) -> Reply {
    let reply = client.try_call(&command.0);
    respelled(command, reply.unwrap_or_else(|error| panic!("no reply to {command}: {error}")))
}

fn respelled(command: &Command, mut reply: Reply) -> Reply {
    if ["Z", "BZ", "GEO", "EXEC"].iter().any(|prefix| command.name().starts_with(prefix)) {
        // Redis's ZSCAN has a notation of its own for large sorted sets.
        respell_floats(&mut reply, command.name() != "ZSCAN");
    }
    reply
}

/// Inside a transaction nothing blocks.
fn call_without_waiting(client: &mut Client, command: &Command) -> Reply {
    client.ok("MULTI");
    let (queued, executed) = (call(client, command), client.run("EXEC"));
    if queued.is_error() { queued } else { respelled(command, executed.items()[0].clone()) }
}

pub struct Pair {
    pub ours: Client,
    pub theirs: Client,
    pub peer: Peer,
    /// The commands of the open transaction.
    queued: Option<Vec<Command>>,
    /// The latest payload that Redis gave for DUMP.
    pub payload: Vec<u8>,
}

impl Pair {
    pub fn new(ours: Client, theirs: Client, peer: Peer) -> Pair {
        Pair { ours, theirs, peer, queued: None, payload: Vec::new() }
    }

    pub fn in_transaction(&self) -> bool {
        self.queued.is_some()
    }

    pub fn call_both(&mut self, command: &Command) -> (Reply, Reply) {
        (call(&mut self.ours, command), call(&mut self.theirs, command))
    }

    /// Leaves any transaction and goes back to the first database.
    pub fn settle(&mut self) {
        self.queued = None;
        for line in ["DISCARD", "UNWATCH", "SELECT 0"] {
            self.call_both(&Command::new(line, &[]));
        }
    }

    pub fn run(&mut self, command: &Command) -> Verdict {
        if self.peer == Peer::Redis82 && command.is_laxer_here() {
            return Ok(());
        }
        let check: fn(&mut Pair, &Command) -> Verdict = match command.name() {
            "SPOP" => Pair::pop_at_random,
            "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" | "RANDOMKEY" => Pair::sample,
            "SCAN" | "SSCAN" | "HSCAN" | "ZSCAN" => Pair::scan,
            "SET" if command.has("EXAT") || command.has("PXAT") => {
                // A key set with a past time lingers until something looks at it.
                self.run_plain(command)?;
                return self.run_plain(&Command::new("EXISTS ?", &[command.word(1)]));
            }
            "DUMP" => Pair::exchange_dumps,
            "SORT" | "SORT_RO" => Pair::sort,
            name if name.ends_with("BYLEX") || name == "ZLEXCOUNT" || command.has("BYLEX") => {
                Pair::range_by_name
            }
            name if name.starts_with("GEO") && command.has("COUNT") => Pair::find_nearest,
            // A huge timeout overflows in Redis; Ringkeep refuses it.
            _ if command.may_block() && HUGE.iter().any(|word| command.has(word)) => return Ok(()),
            _ if command.may_block() && !self.in_transaction() => Pair::run_blocking,
            _ => return self.run_plain(command),
        };
        // These checks ask further questions, which a transaction would only queue.
        if self.in_transaction() { Ok(()) } else { check(self, command) }
    }

    fn run_plain(&mut self, command: &Command) -> Verdict {
        let (ours, theirs) = self.call_both(command);
        match (command.name(), &mut self.queued) {
            (_, Some(queued)) if theirs == Reply::Status("QUEUED".into()) => {
                queued.push(command.clone())
            }
            ("MULTI", None) if theirs == "OK" => self.queued = Some(Vec::new()),
            ("DISCARD", _) if theirs == "OK" => self.queued = None,
            ("EXEC", _) => {
                if let (Some(queued), Reply::Array(ours), Reply::Array(theirs)) =
                    (self.queued.take(), &ours, &theirs)
                    && ours.len() == theirs.len()
                {
                    return queued.iter().zip(ours.iter().zip(theirs)).try_for_each(
                        |(command, (ours, theirs))| compare(command, ours.clone(), theirs.clone()),
                    );
                }
            }
            _ => {}
        }
        compare(command, ours, theirs)
    }

    /// Redis shows whether the command would wait. If not, Ringkeep gets it outside a transaction.
    fn run_blocking(&mut self, command: &Command) -> Verdict {
        self.call_both(&Command::new("UNWATCH", &[]));
        let theirs = call_without_waiting(&mut self.theirs, command);
        let run = if theirs.is_nil() { call_without_waiting } else { call };
        compare(command, run(&mut self.ours, command), theirs)
    }

    /// Each server pops its own choice; then Redis is made to have popped Ringkeep's.
    fn pop_at_random(&mut self, command: &Command) -> Verdict {
        let (ours, theirs) = self.call_both(command);
        let mut agreed = ours == theirs || same_shape(&ours, &theirs);
        if agreed && sorted(&ours, 1) != sorted(&theirs, 1) {
            for (name, members) in [("SADD", &theirs), ("SREM", &ours)] {
                let mut words = vec![name.as_bytes(), command.word(1)];
                words.extend(flatten(members).into_iter().map(Reply::bytes));
                agreed &= self.theirs.call(&words) == words.len() as i64 - 2;
            }
        }
        judge(agreed, command, ours, theirs)
    }

    /// A sample must be as large as Redis's, hold only what exists, and repeat only if allowed to.
    fn sample(&mut self, command: &Command) -> Verdict {
        let (ours, theirs) = self.call_both(command);
        if ours == theirs || !same_shape(&ours, &theirs) {
            return compare(command, ours, theirs);
        }
        let mut everything = match command.name() {
            "RANDOMKEY" => Command::new("KEYS *", &[]),
            name => Command::new("? ? 1000000", &[name.as_bytes(), command.word(1)]),
        };
        everything.0.extend(command.0.get(3).cloned());
        let in_flat_pairs = command.0.len() == 4 && matches!(ours.items()[0], Reply::Bulk(_));
        let width = if in_flat_pairs { 2 } else { 1 };
        let population = sorted(&call(&mut self.theirs, &everything), width);
        let sample = sorted(&ours, width);
        let agreed = sample.iter().all(|item| population.binary_search(item).is_ok())
            && (command.word(2).starts_with(b"-") || sample.is_sorted_by(|a, b| a < b));
        judge(agreed, command, ours, theirs)
    }

    /// Cursors are each server's own, so only whole walks compare.
    fn scan(&mut self, command: &Command) -> Verdict {
        let cursor_at = if command.name() == "SCAN" { 1 } else { 2 };
        let (ours, theirs) = self.call_both(command);
        if theirs.is_error() || !same_shape(&ours, &theirs) {
            return compare(command, ours, theirs);
        }
        let in_pairs = matches!(command.name(), "HSCAN" | "ZSCAN")
            && !command.has("NOVALUES")
            && !command.has("NOSCORES");
        let [ours, theirs] = [&mut self.ours, &mut self.theirs].map(|client| {
            let (mut step, mut found) = (command.clone(), BTreeSet::new());
            step.0[cursor_at] = b"0".into();
            loop {
                let reply = call(client, &step);
                found.extend(sorted(&reply.items()[1], if in_pairs { 2 } else { 1 }));
                step.0[cursor_at] = reply.items()[0].bytes().into();
                if step.0[cursor_at] == b"0" {
                    return Reply::Array(found.into_iter().map(Reply::Status).collect());
                }
            }
        });
        compare(command, ours, theirs)
    }

    /// Payloads may differ, but each server must make the same value of the other's.
    fn exchange_dumps(&mut self, command: &Command) -> Verdict {
        let (ours, theirs) = self.call_both(command);
        let (Reply::Bulk(our_payload), Reply::Bulk(their_payload)) = (&ours, &theirs) else {
            return compare(command, ours, theirs);
        };
        self.payload.clone_from(their_payload);
        let restore = |payload| Command::new("RESTORE restored 0 ? REPLACE", &[payload]);
        let ours = call(&mut self.ours, &restore(their_payload));
        let theirs = call(&mut self.theirs, &restore(our_payload));
        judge(ours == "OK" && theirs == "OK", command, ours, theirs)?;
        self.compare_key(b"restored")
    }

    /// The order of ties between names looked up with BY, and of an unsorted set, is unspecified.
    fn sort(&mut self, command: &Command) -> Verdict {
        // Redis's SORT fails on an `errno` left by an earlier command. Reading a cursor clears it.
        self.theirs.run("SSCAN none 0");
        let is_set = self.theirs.call(&[b"TYPE", command.word(1)]) == "set";
        let is_constant_by =
            |pair: &[Vec<u8>]| pair[0].eq_ignore_ascii_case(b"BY") && !pair[1].contains(&b'*');
        let is_unspecified = match command.0.windows(2).any(is_constant_by) {
            true => is_set && !command.has("STORE"),
            false => command.has("BY") && command.has("ALPHA"),
        };
        // Redis 8.2 no longer sorts by numbers in hexadecimal or after a blank, as Ringkeep does.
        let elements = self.theirs.call(&[b"SORT_RO", command.word(1), b"ALPHA"]);
        let is_lax = flatten(&elements).into_iter().any(|it| *it == "0x10" || *it == " 1");
        if is_unspecified || is_lax { Ok(()) } else { self.run_plain(command) }
    }

    /// Ranges of names are specified only where all scores are equal.
    fn range_by_name(&mut self, command: &Command) -> Verdict {
        let key = command.word(if command.name() == "ZRANGESTORE" { 2 } else { 1 });
        let [zeros, all] = ["ZCOUNT ? 0 0", "ZCARD ?"]
            .map(|line| call(&mut self.theirs, &Command::new(line, &[key])));
        if zeros == all { self.run_plain(command) } else { Ok(()) }
    }

    /// With COUNT, the order of places that coincide is unspecified.
    fn find_nearest(&mut self, command: &Command) -> Verdict {
        let key = command.word(if command.name() == "GEOSEARCHSTORE" { 2 } else { 1 });
        let members = call(&mut self.theirs, &Command::new("ZRANGE ? 0 -1", &[key]));
        let mut positions = Command::new("GEOPOS ?", &[key]);
        positions.0.extend(
            flatten(&members)
                .iter()
                .filter(|name| !name.is_error())
                .map(|name| name.bytes().into()),
        );
        let positions = sorted(&call(&mut self.theirs, &positions), 1);
        if positions.is_sorted_by(|a, b| a < b) { self.run_plain(command) } else { Ok(()) }
    }

    pub fn compare_contents(&mut self) -> Verdict {
        for db in 0..16 {
            self.run_plain(&Command::new(&format!("SELECT {db}"), &[]))?;
            self.run_plain(&Command::new("KEYS *", &[]))?;
            let keys = self.theirs.run("KEYS *");
            keys.items().iter().try_for_each(|key| self.compare_key(key.bytes()))?;
        }
        Ok(())
    }

    fn compare_key(&mut self, key: &[u8]) -> Verdict {
        let kind = self.theirs.call(&[b"TYPE", key]).text();
        let read = match kind.as_str() {
            "string" => "GET ?",
            "list" => "LRANGE ? 0 -1",
            "set" => "SMEMBERS ?",
            "hash" => "HGETALL ?",
            "zset" => "ZRANGE ? 0 -1 WITHSCORES",
            _ => "XINFO STREAM ? FULL COUNT 0",
        };
        for line in [read, "PEXPIRETIME ?"] {
            let command = Command::new(line, &[key]);
            let (mut ours, mut theirs) = self.call_both(&command);
            [&mut ours, &mut theirs].into_iter().for_each(forget_active_times);
            compare(&command, ours, theirs)?;
        }
        if kind == "hash" { self.compare_field_ttls(key) } else { Ok(()) }
    }

    fn compare_field_ttls(&mut self, key: &[u8]) -> Verdict {
        let fields = self.theirs.call(&[b"HKEYS", key]);
        let mut command = Command::new("HPEXPIRETIME ? FIELDS", &[key]);
        command.0.push(fields.items().len().to_string().into());
        command.0.extend(fields.items().iter().map(|field| field.bytes().to_vec()));
        self.run_plain(&command)
    }
}
