//! COMMAND DOCS, from which redis-cli makes its help and its hints.

use std::sync::LazyLock;

use ahash::HashMap;

use super::routing::Routing;
use super::statuses;
use super::usage::{self, Argument, Form};
use crate::codec::resp::Reply;
use crate::engine::table::Registered;

static MANUAL: LazyLock<Manual> = LazyLock::new(|| Manual::read(include_str!("manual.txt")));

struct Page {
    group: &'static str,
    summary: &'static str,
    arguments: Vec<Argument>,
}

#[derive(Default)]
struct Manual {
    pages: HashMap<&'static str, Page>,
    /// By the name of a value. Those not here are strings.
    types: HashMap<&'static str, &'static str>,
}

impl Manual {
    fn read(text: &'static str) -> Manual {
        let (mut manual, mut group) = (Manual::default(), "");
        let mut rules: HashMap<&str, String> = HashMap::default();
        for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let (first, rest) = line.split_once(' ').expect("a line has two words or more");
            let expand = |usage: &str| {
                let words = usage.split(' ').map(|word| rules.get(word).map_or(word, |rule| rule));
                words.collect::<Vec<_>>().join(" ")
            };
            if first == "==" {
                group = rest;
            } else if let Some(kind) = first.strip_prefix('@') {
                manual.types.extend(rest.split(' ').map(|name| (name, kind)));
            } else if let Some(usage) = rest.strip_prefix("= ") {
                rules.insert(first, expand(usage));
            } else {
                let (usage, summary) = rest.split_once("-- ").expect("a command has a summary");
                let arguments = usage::parse(&expand(usage));
                manual.pages.insert(first, Page { group, summary, arguments });
            }
        }
        manual
    }

    fn type_of(&self, argument: &Argument) -> &'static str {
        match &argument.form {
            Form::Value(name) => self.types.get(&**name).unwrap_or(&"string"),
            Form::Token => "pure-token",
            Form::OneOf(_) => "oneof",
            Form::Block(_) => "block",
        }
    }

    fn key_count(&self, arguments: &[Argument]) -> usize {
        let keys_in = |argument: &Argument| match &argument.form {
            Form::OneOf(parts) | Form::Block(parts) => self.key_count(parts),
            _ => usize::from(self.type_of(argument) == "key"),
        };
        arguments.iter().map(keys_in).sum()
    }
}

fn field(reply: &mut Reply, name: &str, text: &str) {
    reply.bulk(name);
    reply.bulk(text);
}

pub fn document(reply: &mut Reply, commands: &[&Registered]) {
    reply.map(commands.len());
    for command in commands {
        reply.bulk(command.name);
        document_one(reply, command);
    }
}

fn document_one(reply: &mut Reply, command: &Registered) {
    let parent = command.name.strip_suffix("|help");
    let Some(page) = MANUAL.pages.get(parent.unwrap_or(command.name)) else { return reply.map(0) };
    let (summary, arguments) = match parent {
        Some(_) => ("Lists the subcommands.", &[][..]),
        None => (page.summary, &page.arguments[..]),
    };
    let subcommands: Vec<_> = command.subcommands.iter().collect();
    reply.map(2 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
    field(reply, "summary", summary);
    field(reply, "group", page.group);
    if !arguments.is_empty() {
        // Keys come in the order of their specs. Where there are more of one, the last go together.
        let last_spec = Routing::of(command).specs.len().saturating_sub(1);
        let leading = (1..MANUAL.key_count(arguments)).map(|place| last_spec.min(place - 1));
        document_arguments(reply, arguments, &mut leading.chain([last_spec]));
    }
    if !subcommands.is_empty() {
        reply.bulk("subcommands");
        document(reply, &subcommands);
    }
}

fn document_arguments(
    reply: &mut Reply,
    arguments: &[Argument],
    key_specs: &mut dyn Iterator<Item = usize>,
) {
    reply.bulk("arguments");
    reply.array(arguments.len());
    for argument in arguments {
        let (name, kind) = (argument.name(), MANUAL.type_of(argument));
        let key_spec = (kind == "key").then(|| key_specs.next()).flatten();
        let flags = [
            argument.is_optional.then_some("optional"),
            argument.repeats.then_some("multiple"),
            argument.repeats_token.then_some("multiple_token"),
        ];
        let has_flags = flags.iter().any(Option::is_some);
        let extras = [key_spec.is_some(), argument.token.is_some(), has_flags];
        reply.map(3 + extras.map(usize::from).iter().sum::<usize>());
        field(reply, "name", &name);
        field(reply, "type", kind);
        if let Some(index) = key_spec {
            reply.bulk("key_spec_index");
            reply.count(index);
        }
        if let Some(token) = &argument.token {
            field(reply, "token", token);
        }
        if has_flags {
            reply.bulk("flags");
            statuses(reply, flags.into_iter().flatten());
        }
        match &argument.form {
            Form::OneOf(parts) | Form::Block(parts) => document_arguments(reply, parts, key_specs),
            _ => field(reply, "display_text", &name),
        }
    }
}
