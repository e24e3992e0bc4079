//! What COMMAND tells clients: where keys are, how to route, and the help of redis-cli.

use std::collections::BTreeMap;
use std::process::Command;

use crate::conversation::converse;
use crate::support::{Peer, Reply, Server, output_of};

fn pairs(map: &Reply) -> &[(Reply, Reply)] {
    let Reply::Map(pairs) = map else { panic!("{map:?} is not a map") };
    pairs
}

fn field<'a>(map: &'a Reply, name: &str) -> Option<&'a Reply> {
    pairs(map).iter().find(|(key, _)| *key == name).map(|(_, value)| value)
}

/// Every command and subcommand, with all that COMMAND says of it but the notes on key specs.
fn table(server: &Server) -> BTreeMap<String, String> {
    let everything = server.client().resp3().run("COMMAND");
    let commands = everything.items().iter();
    let rows = commands.flat_map(|row| [row].into_iter().chain(row.items()[9].items()));
    let describe = |row: &[Reply]| {
        let mut flags = row[2].texts();
        flags.sort();
        let specs = row[8].items().iter();
        let specs =
            specs.map(|spec| ["flags", "begin_search", "find_keys"].map(|it| field(spec, it)));
        format!("{:?} {flags:?} {:?} {:?}", row[1], &row[3..8], Vec::from_iter(specs))
    };
    rows.map(Reply::items).map(|row| (row[0].text(), describe(row))).collect()
}

fn pages(docs: &Reply) -> Vec<(String, &Reply)> {
    let commands = pairs(docs).iter().map(|(name, page)| (name.text(), page));
    let subcommands = pairs(docs).iter().filter_map(|(_, page)| field(page, "subcommands"));
    commands.chain(subcommands.flat_map(pages)).collect()
}

/// The arguments of a command or of an argument, and all those inside them.
fn arguments(parent: &Reply) -> Vec<&Reply> {
    let own = field(parent, "arguments").map_or(&[][..], Reply::items);
    own.iter().flat_map(|argument| [argument].into_iter().chain(arguments(argument))).collect()
}

fn has_flag(argument: &Reply, flag: &str) -> bool {
    field(argument, "flags").is_some_and(|flags| flags.items().iter().any(|it| *it == flag))
}

/// The fewest words that an argument takes.
fn least_words(argument: &Reply) -> i64 {
    let parts = field(argument, "arguments").map_or(&[][..], Reply::items).iter().map(least_words);
    let body = match &*field(argument, "type").unwrap().text() {
        _ if has_flag(argument, "optional") => return 0,
        "oneof" => parts.min().unwrap(),
        "block" => parts.sum(),
        "pure-token" => 0,
        _ => 1,
    };
    body + i64::from(field(argument, "token").is_some())
}

#[test]
fn every_command_has_a_summary_and_arguments_that_fit_its_arity() {
    let server = Server::start(&[]);
    let mut client = server.client().resp3();
    let docs = client.run("COMMAND DOCS");
    let pages = pages(&docs);
    assert_eq!(pages.len(), client.run("COMMAND LIST").items().len());
    for (name, page) in pages {
        assert!(field(page, "summary").is_some(), "add {name} to manual.txt");
        if field(page, "subcommands").is_some() {
            continue;
        }
        let info = client.run(&format!("COMMAND INFO {name}"));
        let (arity, specs) = (info.items()[0].items()[1].int(), info.items()[0].items()[8].items());
        let own = field(page, "arguments").map_or(&[][..], Reply::items);
        let words = name.split('|').count() as i64 + own.iter().map(least_words).sum::<i64>();
        // Redis's arity for these is that of a form that is never valid, or of an older one.
        let is_loose = ["geosearch", "geosearchstore"].contains(&&*name);
        assert!(words == arity.abs() || is_loose, "{name} has {words} words, arity {arity}");
        let indexes = arguments(page).into_iter().filter_map(|it| field(it, "key_spec_index"));
        let is_keyless = specs.is_empty() || format!("{specs:?}").contains("not_key");
        let last_spec = (!is_keyless).then(|| specs.len() as i64 - 1);
        assert!(indexes.map(Reply::int).max() == last_spec || name == "sort_ro", "{name}");
    }
}

#[test]
#[ignore = "needs the peers"]
fn the_table_is_that_of_redis_and_for_its_additions_that_of_valkey() {
    let ours = table(&Server::start(&[]));
    let mut theirs = table(&Server::start_peer(Peer::Valkey91, &[]));
    theirs.extend(table(&Server::start_peer(Peer::Redis82, &[])));
    // There it has subcommands, each with flags of its own.
    let compared = ours.iter().filter(|(name, _)| *name != "cluster");
    let differences: String = compared
        .filter(|&(name, row)| theirs.get(name) != Some(row))
        .map(|(name, row)| format!("{name}\n  {row}\n  {}\n", theirs.get(name).map_or("", |it| it)))
        .collect();
    assert!(differences.is_empty(), "{differences}");
}

#[test]
#[ignore = "needs the peers"]
fn the_docs_have_the_groups_and_keywords_of_redis() {
    let servers = [Server::start(&[]), Server::start_peer(Peer::Redis82, &[])];
    let docs = servers.map(|server| server.client().resp3().run("COMMAND DOCS"));
    let [ours, theirs] = docs.each_ref().map(|docs| BTreeMap::from_iter(pages(docs)));
    let keywords = |page| arguments(page).into_iter().filter_map(|it| field(it, "token"));
    for (name, page) in ours.iter().filter(|(name, _)| *name != "script|debug") {
        let Some(their_page) = theirs.get(name) else { continue };
        assert_eq!(field(page, "group"), field(their_page, "group"), "{name}");
        for keyword in keywords(their_page).filter(|keyword| **keyword != "") {
            assert!(keywords(page).any(|it| it == keyword), "{name} lacks {keyword:?}");
        }
    }
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_has_help() {
    let server = Server::start(&[]);
    let port = server.port().to_string();
    let help = |topic: &[&str]| {
        output_of(Command::new("redis-cli").args(["-p", &port, "help"]).args(topic))
    };
    let set = help(&["SET"]);
    for part in
        ["key value [NX|XX|IFEQ expected] [GET] [EX seconds|", "Stores a string in place of"]
    {
        assert!(set.contains(part), "{set}");
    }
    assert!(!set.contains("(null)"), "{set}");
    assert!(help(&["CLIENT", "PAUSE"]).contains("timeout-ms [WRITE|ALL]"));
    assert!(help(&["@hash"]).contains("key field value [field value ...]"));
}

#[test]
fn the_keys_of_a_request_come_with_what_it_does_to_them() {
    converse(
        &mut Server::start(&[]).client(),
        "
        COMMAND GETKEYSANDFLAGS SET k v => [[k, [+OW, +update]]]
        COMMAND GETKEYSANDFLAGS SET k v GET => [[k, [+RW, +access, +update]]]
        COMMAND GETKEYSANDFLAGS BITFIELD k GET u1 0 => [[k, [+RO, +access]]]
        COMMAND GETKEYSANDFLAGS LMOVE a b LEFT LEFT => [[a, [+RW, +access, +delete]], [b, [+RW, +insert]]]
        COMMAND GETKEYSANDFLAGS SORT a STORE b => [[a, [+RO, +access]], [b, [+OW, +update]]]
        COMMAND GETKEYS MSETEX 2 a 1 b 2 NX => [a, b]
        COMMAND GETKEYS ZUNION 3 a => -ERR Invalid arguments specified for command
        COMMAND GETKEYS EVAL script 3 a => []
        COMMAND GETKEYS SPUBLISH channel message => -ERR The command has no key arguments
        ",
    );
}
