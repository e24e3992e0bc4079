//! Sends the same random commands to Ringkeep and to a real Redis or Valkey, and compares the replies, then
//! the contents, live and after Ringkeep restarts from its AOF and from its RDB.
//!
//! `RINGKEEP_DIFFERENTIAL_SEEDS=100..500` runs other seeds, and `=7..8` repeats one.

mod command;
pub mod compare;
mod events;
mod grammar;
mod pair;

use std::collections::BTreeMap;
use std::ops::Range;

use crate::support::{Client, Peer, Reply, Server, wait_until};
use command::Command;
use events::Listener;
use grammar::{Generator, Grammar};
use pair::{Difference, Pair};

const COMMANDS_PER_SEED: usize = 2000;
/// Commands that wipe or hide the data, which would leave the others little to work on.
const RARE: &str = "rare";
/// The low limit on strings keeps damaged offsets cheap.
const SETTINGS: [&str; 4] = ["--save", "", "--proto-max-bulk-len", "1mb"];

fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(range) = std::env::var("RINGKEEP_DIFFERENTIAL_SEEDS") else { return default };
    let (start, end) = range.split_once("..").expect("seeds are given as START..END");
    start.parse().unwrap()..end.parse().unwrap()
}

/// The first difference for each stage and command name.
type Findings = BTreeMap<String, String>;

/// One seed. It also chooses the protocol, how the AOF is rewritten halfway, and whether keyspace
/// events are compared from there on.
struct Trial<'a> {
    seed: u64,
    server: Server,
    pair: Pair,
    /// On Ringkeep and on Redis, if events are compared too.
    listeners: Option<[Listener; 2]>,
    history: Vec<Command>,
    findings: &'a mut Findings,
}

fn connect(server: &Server, seed: u64) -> Client {
    if seed % 2 == 1 { server.client().resp3() } else { server.client() }
}

impl<'a> Trial<'a> {
    fn start(seed: u64, peer: Peer, redis: &Server, findings: &'a mut Findings) -> Self {
        redis.client().ok("FLUSHALL");
        let server = Server::builder().args(&SETTINGS).args(&["--appendonly", "yes"]).start();
        let pair = Pair::new(connect(&server, seed), connect(redis, seed), peer);
        Trial { seed, server, pair, listeners: None, history: Vec::new(), findings }
    }

    /// Works mostly in one family at a time, so that commands find data of their type.
    fn send_commands(&mut self, generator: &mut Generator, families: &[&str]) {
        let mut focus = families[0];
        for step in 0..COMMANDS_PER_SEED / 2 {
            let any = *generator.rng.choice(families).unwrap();
            if step % 200 == 0 && any != RARE {
                focus = any;
            }
            let strays = generator.rng.u8(..if any == RARE { 40 } else { 4 }) == 0;
            let command = match self.pair.in_transaction() && generator.rng.u8(..4) == 0 {
                true => Command::new("EXEC", &[]),
                false => generator.draw(if strays { any } else { focus }),
            };
            let verdict = self.pair.run(&command);
            self.compare_events(&command);
            self.history.push(command);
            generator.payload.clone_from(&self.pair.payload);
            if let Err(difference) = verdict {
                self.record("reply", &difference);
                self.start_afresh();
            }
        }
        self.pair.settle();
    }

    fn compare_events(&mut self, command: &Command) {
        let Some(listeners) = &mut self.listeners else { return };
        let [ours, theirs] = listeners.each_mut().map(Listener::take);
        let may_differ = match command.name() {
            // Redis gets further commands to bring it in line.
            "SPOP" => true,
            // A refused write may still lengthen the string, which Redis does not announce.
            "BITFIELD" => command.has("FAIL"),
            _ => false,
        };
        if ours != theirs && !may_differ {
            self.record("events", &Difference { command: command.clone(), ours, theirs });
        }
    }

    /// So that one difference does not cause more.
    fn start_afresh(&mut self) {
        self.pair.settle();
        self.pair.call_both(&Command::new("FLUSHALL", &[]));
        self.history.clear();
    }

    fn rewrite_aof(&mut self) {
        let client = &mut self.pair.ours;
        match self.seed / 2 % 3 {
            0 => return,
            1 => client.ok("CONFIG SET aof-use-rdb-preamble yes"),
            _ => client.ok("CONFIG SET aof-use-rdb-preamble no"),
        }
        assert!(!client.run("BGREWRITEAOF").is_error());
        wait_until("the rewrite ends", || client.info_int("aof_rewrite_in_progress") == 0);
    }

    fn compare_contents_across_restarts(&mut self) {
        self.compare_contents("contents");
        self.pair.ours.ok("SAVE");
        for (stage, appendonly) in
            [("contents from the AOF", "yes"), ("contents from the RDB", "no")]
        {
            let args = [&SETTINGS[..], &["--appendonly", appendonly, "--threads", "3"]].concat();
            self.server.restart_with(&args);
            self.pair.ours = connect(&self.server, self.seed);
            self.compare_contents(stage);
        }
    }

    fn compare_contents(&mut self, stage: &str) {
        if let Err(difference) = self.pair.compare_contents() {
            self.record(stage, &difference);
        }
    }

    fn record(&mut self, stage: &str, Difference { command, ours, theirs }: &Difference) {
        let is_key = |word: &&Vec<u8>| word.first().is_some_and(u8::is_ascii_lowercase);
        let key = command.0.iter().find(is_key);
        let related =
            self.history.iter().filter(|past| key.is_some_and(|key| past.0.contains(key)));
        let related: Vec<_> = related.map(|past| format!("    {past}\n")).collect();
        let related = related[related.len().saturating_sub(10)..].concat();
        let [ours, theirs] = [ours, theirs].map(|reply| format!("{reply:?}"));
        // Long replies are shown from just before the place where they part.
        let alike = ours.chars().zip(theirs.chars()).take_while(|(a, b)| a == b).count();
        let [ours, theirs] = [ours, theirs]
            .map(|text| text.chars().skip(alike.saturating_sub(150)).take(300).collect::<String>());
        let report = format!(
            "seed {}, {stage}: {command}\n  Ringkeep: {ours}\n  peer:     {theirs}\n  after:\n{related}",
            self.seed
        );
        self.findings.entry(format!("{stage} {}", command.name())).or_insert(report);
    }
}

fn compare_with(peer: Peer, seeds: Range<u64>) {
    let grammar = Grammar::load();
    let mut families = grammar.families();
    families.retain(|name| name.starts_with("valkey") == (peer == Peer::Valkey91));
    // Redis's SORT collates by the locale, and Ringkeep by bytes.
    let in_c_locale = |process: &mut std::process::Command| _ = process.env("LC_ALL", "C");
    let redis = Server::builder().peer(peer).args(&SETTINGS).command(in_c_locale).start();
    let mut findings = Findings::new();
    for seed in seeds {
        let mut generator = Generator::new(&grammar, seed);
        let mut trial = Trial::start(seed, peer, &redis, &mut findings);
        trial.send_commands(&mut generator, &families);
        trial.rewrite_aof();
        if seed % 4 >= 2 {
            trial.listeners = Some([&trial.server, &redis].map(Listener::start));
        }
        trial.send_commands(&mut generator, &families);
        trial.compare_contents_across_restarts();
    }
    assert!(findings.is_empty(), "\n{}", findings.into_values().collect::<String>());
}

#[test]
#[ignore = "needs Redis 8.2"]
fn commands_behave_as_in_redis_8_2() {
    compare_with(Peer::Redis82, seeds(0..8));
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn valkeys_additions_behave_as_in_valkey_9_1() {
    compare_with(Peer::Valkey91, seeds(0..4));
}

/// The names in a reply to COMMAND that read or write data, with subcommands as `name|subcommand`.
fn data_commands(table: &Reply) -> Vec<String> {
    let data = "@keyspace @read @write @string @list @set @hash @sortedset @stream @bitmap \
                @hyperloglog @geo @transaction";
    let mut names = Vec::new();
    for entry in table.items().iter().map(Reply::items) {
        let is_in = |category: &str| entry[6].items().iter().any(|listed| *listed == category);
        if data.split(' ').any(is_in) && !is_in("@scripting") {
            names.push(entry[0].text());
        }
        names.extend(data_commands(&entry[9]));
    }
    names
}

#[test]
fn every_data_command_has_a_generator() {
    let (grammar, server) = (Grammar::load(), Server::start(&[]));
    let mut names = data_commands(&server.client().run("COMMAND"));
    assert!(names.len() > 200, "COMMAND lists only {} data commands", names.len());
    // LOLWUT is in @read, and reads nothing.
    names.retain(|name| !grammar.covers(name) && name != "lolwut");
    assert!(names.is_empty(), "add these to commands.grammar: {names:?}");
}
