//! Reads `commands.grammar` and draws commands from it.

use std::collections::HashMap;

use fastrand::Rng;

use super::command::Command;

type Words = std::str::SplitWhitespace<'static>;
/// Alternatives, each a sequence.
type Choice = Vec<Vec<Node>>;

enum Node {
    Word(&'static str),
    OneOf(Choice),
    Optional(Choice),
    Few(Choice),
    CountedFew(Choice),
    Many(Choice),
}

struct Template {
    family: &'static str,
    weight: usize,
    name: &'static str,
    may_damage: bool,
    arguments: Choice,
}

pub struct Grammar {
    rules: HashMap<&'static str, Choice>,
    templates: Vec<Template>,
}

fn parse_choice(words: &mut Words, closer: Option<&str>) -> Choice {
    let mut choice = vec![Vec::new()];
    loop {
        let node = match words.next() {
            word if word == closer => return choice,
            None => panic!("the grammar lacks a {closer:?}"),
            Some("|") => {
                choice.push(Vec::new());
                continue;
            }
            Some("(") => Node::OneOf(parse_choice(words, Some(")"))),
            Some("[") => Node::Optional(parse_choice(words, Some("]"))),
            Some("{") => Node::Few(parse_choice(words, Some("}"))),
            Some("#{") => Node::CountedFew(parse_choice(words, Some("}"))),
            Some("{{") => Node::Many(parse_choice(words, Some("}}"))),
            Some(word) => Node::Word(word),
        };
        choice.last_mut().unwrap().push(node);
    }
}

fn can_start_with(choice: &Choice, word: &str) -> bool {
    choice.iter().any(|sequence| match sequence.first() {
        Some(Node::Word(first)) => first.eq_ignore_ascii_case(word),
        Some(Node::OneOf(inner)) => can_start_with(inner, word),
        _ => false,
    })
}

fn unescape(mut word: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match word {
            [] | b"\"\"" => return bytes,
            [b'\\', b'x', high, low, rest @ ..] => {
                (u8::from_str_radix(str::from_utf8(&[*high, *low]).unwrap(), 16).unwrap(), rest)
            }
            [b'\\', b'r', rest @ ..] => (b'\r', rest),
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
        word = rest;
    }
}

impl Grammar {
    pub fn load() -> Grammar {
        let mut grammar = Grammar { rules: HashMap::new(), templates: Vec::new() };
        let mut family = "";
        for line in include_str!("commands.grammar").lines().filter(|line| !line.starts_with('#')) {
            let mut words = line.split_whitespace();
            let Some(first) = words.next() else { continue };
            if first == "==" {
                family = words.next().unwrap();
            } else if first.starts_with('$') {
                assert_eq!(words.next(), Some("="), "{line}");
                let earlier = grammar.rules.insert(first, parse_choice(&mut words, None));
                assert!(earlier.is_none(), "{first} is defined twice");
            } else {
                let (weight, name) = match first.strip_suffix('x') {
                    Some(weight) => (weight.parse().unwrap(), words.next().unwrap()),
                    None => (1, first),
                };
                let (may_damage, name) = (!name.ends_with('!'), name.trim_end_matches('!'));
                let arguments = parse_choice(&mut words, None);
                grammar.templates.push(Template { family, weight, name, may_damage, arguments });
            }
        }
        grammar
    }

    pub fn families(&self) -> Vec<&'static str> {
        let mut families: Vec<_> = self.templates.iter().map(|template| template.family).collect();
        families.dedup();
        families
    }

    /// `name` may be `command|subcommand`.
    pub fn covers(&self, name: &str) -> bool {
        let (name, subcommand) = name.split_once('|').map_or((name, None), |(a, b)| (a, Some(b)));
        self.templates.iter().any(|template| {
            template.name.eq_ignore_ascii_case(name)
                && subcommand.is_none_or(|word| can_start_with(&template.arguments, word))
        })
    }
}

pub struct Generator<'a> {
    grammar: &'a Grammar,
    pub rng: Rng,
    drawn: u64,
    /// What `$payload` stands for.
    pub payload: Vec<u8>,
}

impl<'a> Generator<'a> {
    pub fn new(grammar: &'a Grammar, seed: u64) -> Self {
        Generator { grammar, rng: Rng::with_seed(seed), drawn: 0, payload: Vec::new() }
    }

    pub fn draw(&mut self, family: &str) -> Command {
        self.drawn += 1;
        let templates = self.grammar.templates.iter().filter(|template| template.family == family);
        let weighted: Vec<_> =
            templates.flat_map(|template| std::iter::repeat_n(template, template.weight)).collect();
        let template = self.rng.choice(weighted).unwrap();
        let mut words = vec![template.name.into()];
        self.expand(&template.arguments, &mut words);
        while template.may_damage && self.rng.u8(..6) == 0 {
            self.damage(&mut words);
        }
        let mut command = Command(words);
        command.lengthen_durations(|| self.long_duration());
        command
    }

    /// Hours in milliseconds, decades in seconds, and too varied for two to tie.
    fn long_duration(&mut self) -> Vec<u8> {
        self.rng.u32(10_000_000..1_000_000_000).to_string().into()
    }

    fn expand(&mut self, choice: &'a Choice, out: &mut Vec<Vec<u8>>) {
        for node in self.rng.choice(choice).unwrap() {
            let (times, inner) = match node {
                Node::Word(word) => {
                    self.expand_word(word, out);
                    continue;
                }
                Node::OneOf(inner) => (1, inner),
                Node::Optional(inner) => (self.rng.usize(..2), inner),
                Node::Few(inner) | Node::CountedFew(inner) => (self.rng.usize(1..4), inner),
                Node::Many(inner) => (self.rng.usize(100..600), inner),
            };
            if matches!(node, Node::CountedFew(_)) {
                out.push(times.to_string().into());
            }
            (0..times).for_each(|_| self.expand(inner, out));
        }
    }

    fn expand_word(&mut self, word: &str, out: &mut Vec<Vec<u8>>) {
        if let Some(rule) = self.grammar.rules.get(word) {
            return self.expand(rule, out);
        }
        out.push(match word {
            "$random" => self.rng.i32(-500..2500).to_string().into(),
            "$ttl" => self.long_duration(),
            "$long" => vec![b'y'; self.rng.choice([64, 65, 300, 9000]).unwrap()],
            "$payload" => self.payload.clone(),
            _ => {
                let now = self.drawn / 16 + 10;
                let recent = now - self.rng.u64(..10);
                let word = word.replace("$digits", &self.rng.u32(..1_000_000).to_string());
                let word = word.replace("$now", &now.to_string());
                let word = word.replace("$recent", &recent.to_string());
                assert!(word == "$" || !word.contains('$'), "the grammar has no rule {word}");
                unescape(word.as_bytes())
            }
        });
    }

    fn damage(&mut self, words: &mut Vec<Vec<u8>>) {
        let mut junk = Vec::new();
        self.expand_word("$junk", &mut junk);
        let (at, other) = (self.rng.usize(1..=words.len()), self.rng.usize(1..=words.len()));
        match self.rng.u8(..8) {
            _ if at == words.len() => words.append(&mut junk),
            0 => words.truncate(at),
            1 => drop(words.remove(at)),
            2 => words.insert(at, junk.remove(0)),
            3 if other < words.len() => words.swap(at, other),
            4 => words[at].make_ascii_lowercase(),
            _ => words[at] = junk.remove(0),
        }
    }
}
