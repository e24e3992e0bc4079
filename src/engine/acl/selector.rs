//! One set of permitted commands, keys and channels.

use std::collections::BTreeSet;

use crate::base::glob;
use crate::config::{AclPubsubDefault, Config};
use crate::engine::table::{Access, Args, Categories, Registered, Table, is_absent_command};

pub const SYNTAX: &str = "Syntax error";
pub const UNKNOWN_NAME: &str = "Unknown command or category name in ACL";
const KEY_AFTER_ALL: &str = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
    have any effect. Try 'resetkeys' to start with an empty list of patterns";
const CHANNEL_AFTER_ALL: &str = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and \
    does not have any effect. Try 'resetchannels' to start with an empty list of channels";

/// Rules are stored in files as words, so none may hold what separates words.
pub fn is_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}

#[derive(Clone, PartialEq)]
struct KeyPattern {
    glob: Vec<u8>,
    read: bool,
    write: bool,
}

impl KeyPattern {
    fn grants(&self, access: Access) -> bool {
        match access {
            Access::Inspect => true,
            Access::Read => self.read,
            Access::Write => self.write,
            Access::ReadWrite => self.read && self.write,
        }
    }
}

#[derive(Clone, PartialEq)]
pub struct Selector {
    pub(super) table: &'static Table,
    /// Whether `command_rules` start from every command or from none.
    from_all_commands: bool,
    /// The rules in order, for showing them: allowed or not, and a name or `@category`.
    command_rules: Vec<(bool, Vec<u8>)>,
    /// What those rules come to, by command id.
    commands: Vec<bool>,
    /// Commands allowed with one first argument only, such as `select|0`.
    first_args: BTreeSet<(usize, Vec<u8>)>,
    /// `None` allows all.
    keys: Option<Vec<KeyPattern>>,
    channels: Option<Vec<Vec<u8>>>,
}

impl Selector {
    pub fn new(config: &Config, table: &'static Table) -> Self {
        Selector {
            table,
            from_all_commands: false,
            command_rules: Vec::new(),
            commands: vec![false; table.iter().len()],
            first_args: BTreeSet::new(),
            keys: Some(Vec::new()),
            channels: (config.acl_pubsub_default == AclPubsubDefault::ResetChannels).then(Vec::new),
        }
    }

    pub fn everything(config: &Config, table: &'static Table) -> Self {
        let mut selector = Selector { keys: None, channels: None, ..Selector::new(config, table) };
        selector.reset_commands(true);
        selector
    }

    pub fn apply(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" | b"+@all" => self.reset_commands(true),
            b"nocommands" | b"-@all" => self.reset_commands(false),
            _ if !is_word(rule) => return Err(SYNTAX),
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => {
                let channels = self.channels.as_mut().ok_or(CHANNEL_AFTER_ALL)?;
                if !channels.iter().any(|glob| *glob == rule[1..]) {
                    channels.push(rule[1..].to_vec());
                }
            }
            [sign @ (b'+' | b'-'), target @ ..] => self.add_command_rule(*sign == b'+', target)?,
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        let keys = self.keys.as_mut().ok_or(KEY_AFTER_ALL)?;
        let tilde = rule.iter().position(|&byte| byte == b'~').ok_or(SYNTAX)?;
        let (read, write) = match &rule[..tilde].to_ascii_uppercase()[..] {
            b"" | b"%RW" | b"%WR" => (true, true),
            b"%R" => (true, false),
            b"%W" => (false, true),
            _ => return Err(SYNTAX),
        };
        let glob = rule[tilde + 1..].to_vec();
        match keys.iter_mut().find(|pattern| pattern.glob == glob) {
            Some(known) => (known.read, known.write) = (known.read | read, known.write | write),
            None => keys.push(KeyPattern { glob, read, write }),
        }
        // It would be written as `~*`, after which no other pattern could be read back.
        if keys.iter().any(|pattern| pattern.glob == b"*" && pattern.grants(Access::ReadWrite)) {
            self.keys = None;
        }
        Ok(())
    }

    fn reset_commands(&mut self, allowed: bool) {
        self.from_all_commands = allowed;
        self.command_rules.clear();
        self.commands.fill(allowed);
        self.first_args.clear();
    }

    fn add_command_rule(&mut self, allow: bool, target: &[u8]) -> Result<(), &'static str> {
        let table = self.table;
        let named = |name: &[u8]| table.iter().find(|it| it.name.as_bytes() == name);
        if let Some(name) = target.strip_prefix(b"@") {
            let category = Categories::named(name).ok_or(UNKNOWN_NAME)?;
            let members = table.iter().filter(|it| it.categories().contains(category));
            members.for_each(|command| self.set_command(command, allow));
        } else if let Some(command) = named(target) {
            self.set_command(command, allow);
            command.subcommands.iter().for_each(|sub| self.set_command(sub, allow));
        } else if !is_absent_command(target) {
            let bar = target.iter().rposition(|&byte| byte == b'|').filter(|_| allow);
            let (name, first_arg) = target.split_at(bar.ok_or(UNKNOWN_NAME)?);
            self.allow_first_arg(named(name).ok_or(UNKNOWN_NAME)?, &first_arg[1..])?;
        }
        // A rule for a command replaces those for its subcommands.
        let is_replaced = |name: &[u8]| matches!(name.strip_prefix(target), Some([] | [b'|', ..]));
        self.command_rules.retain(|rule| !is_replaced(&rule.1));
        self.command_rules.push((allow, target.to_vec()));
        Ok(())
    }

    fn set_command(&mut self, command: &Registered, allow: bool) {
        self.commands[command.id] = allow;
        self.first_args.retain(|entry| entry.0 != command.id);
    }

    fn allow_first_arg(&mut self, command: &Registered, arg: &[u8]) -> Result<(), &'static str> {
        if command.is_subcommand() {
            return Err("Allowing first-arg of a subcommand is not supported");
        } else if arg.is_empty() {
            return Err(SYNTAX);
        } else if !command.subcommands.is_empty() {
            return Err(UNKNOWN_NAME);
        }
        if !self.commands[command.id] {
            self.first_args.insert((command.id, arg.to_vec()));
        }
        Ok(())
    }

    pub fn allows_everything(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && !self.commands.contains(&false)
    }

    pub fn allows_command(&self, command: &Registered, args: Args) -> bool {
        let is_first = |arg: &[u8]| args.get(1).is_some_and(|it| it.eq_ignore_ascii_case(arg));
        self.commands[command.id]
            || self.first_args.iter().any(|(id, arg)| *id == command.id && is_first(arg))
    }

    fn has_key_pattern(&self, access: Access, accept: impl Fn(&[u8]) -> bool) -> bool {
        let Some(patterns) = &self.keys else { return true };
        patterns.iter().any(|pattern| pattern.grants(access) && accept(&pattern.glob))
    }

    pub fn allows_key(&self, key: &[u8], access: Access) -> bool {
        self.has_key_pattern(access, |glob| glob::matches(glob, key))
    }

    pub fn allows_reading_any_key(&self) -> bool {
        self.has_key_pattern(Access::Read, |glob| glob == b"*")
    }

    /// A subscription pattern has to be one of ours, letter for letter.
    pub fn allows_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        let Some(globs) = &self.channels else { return true };
        globs.iter().any(|it| if is_pattern { it == channel } else { glob::matches(it, channel) })
    }

    pub fn command_words(&self) -> Vec<Vec<u8>> {
        let base = (self.from_all_commands, b"@all".to_vec());
        let word =
            |rule: &(bool, Vec<u8>)| [if rule.0 { b"+" } else { b"-" }, &rule.1[..]].concat();
        std::iter::once(&base).chain(&self.command_rules).map(word).collect()
    }

    pub fn key_words(&self) -> Vec<Vec<u8>> {
        let Some(patterns) = &self.keys else { return vec!["~*".into()] };
        let word = |pattern: &KeyPattern| {
            let prefix = match (pattern.read, pattern.write) {
                (true, true) => "~",
                (true, false) => "%R~",
                (false, _) => "%W~",
            };
            [prefix.as_bytes(), &pattern.glob].concat()
        };
        patterns.iter().map(word).collect()
    }

    pub fn channel_words(&self) -> Vec<Vec<u8>> {
        let Some(globs) = &self.channels else { return vec!["&*".into()] };
        globs.iter().map(|glob| [b"&", &glob[..]].concat()).collect()
    }

    /// The rules that make this selector from a new one.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let reset = self.channels.iter().map(|_| "resetchannels".into()).collect();
        [self.key_words(), reset, self.channel_words(), self.command_words()].concat()
    }
}
