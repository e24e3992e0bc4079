//! A user, and the rule language that describes one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use arc_swap::{ArcSwap, Guard};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::selector::{SYNTAX, Selector, UNKNOWN_NAME, is_word};
use crate::config::Config;
use crate::engine::table::Table;

/// Connections hold on to their user, so a change of its rules reaches them without a lookup.
pub struct User {
    name: Vec<u8>,
    rules: ArcSwap<Rules>,
    unrestricted: AtomicBool,
    revoked: AtomicBool,
}

impl User {
    pub(super) fn new(name: Vec<u8>, rules: Rules) -> Arc<User> {
        let unrestricted = rules.allows_everything().into();
        Arc::new(User { name, rules: Arc::new(rules).into(), unrestricted, revoked: false.into() })
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// Whether checking can be skipped. This is all that most commands pay for ACLs.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.unrestricted.load(SeqCst)
    }

    /// Whether the user has been deleted.
    pub fn is_revoked(&self) -> bool {
        self.revoked.load(SeqCst)
    }

    pub fn rules(&self) -> Guard<Arc<Rules>> {
        self.rules.load()
    }

    pub(super) fn set_rules(&self, rules: Rules) {
        self.unrestricted.store(rules.allows_everything(), SeqCst);
        self.rules.store(Arc::new(rules));
    }

    pub(super) fn revoke(&self) {
        self.set_rules(Rules::new(&Config::default(), self.rules().selectors[0].table));
        self.revoked.store(true, SeqCst);
    }

    /// The words of its line in ACL LIST and in files.
    pub fn line(&self) -> Vec<Vec<u8>> {
        [vec!["user".into(), self.name.clone()], self.rules().words()].concat()
    }
}

pub fn check_name(name: &[u8]) -> Result<(), &'static str> {
    match name {
        [] => Err("Usernames can't be empty"),
        _ if is_word(name) => Ok(()),
        _ => Err("Usernames can't contain spaces or null characters"),
    }
}

pub fn hash_password(password: &[u8]) -> String {
    Sha256::digest(password).iter().map(|byte| format!("{byte:02x}")).collect()
}

fn parse_hash(text: &[u8]) -> Result<String, &'static str> {
    if text.len() != 64 || !text.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f')) {
        return Err(
            "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters",
        );
    }
    Ok(String::from_utf8_lossy(text).into_owned())
}

pub enum RuleError {
    Invalid { rule: Vec<u8>, cause: &'static str },
    Unclosed { start: Vec<u8> },
}

impl RuleError {
    pub fn for_client(&self) -> Vec<u8> {
        match self {
            RuleError::Invalid { rule, cause } => {
                [b"Error in ACL SETUSER modifier '", &rule[..], b"': ", cause.as_bytes()].concat()
            }
            RuleError::Unclosed { start } => {
                [b"Unmatched parenthesis in acl selector starting at '", &start[..], b"'."].concat()
            }
        }
    }

    /// Repeats the rule only where it cannot be a mistyped password.
    pub fn for_log(&self) -> String {
        match self {
            RuleError::Invalid { rule, cause: UNKNOWN_NAME } => {
                format!("Error in applying operation '{}': {UNKNOWN_NAME}", rule.escape_ascii())
            }
            RuleError::Invalid { cause, .. } => (*cause).into(),
            RuleError::Unclosed { .. } => "Unmatched parenthesis in selector definition".into(),
        }
    }
}

#[derive(Clone, PartialEq)]
pub struct Rules {
    pub enabled: bool,
    pub any_password: bool,
    /// SHA-256, in hex.
    pub password_hashes: Vec<String>,
    /// Only kept and shown: payloads are always checked.
    payload_flag: &'static str,
    /// The user's own, then those given in parentheses.
    pub selectors: Vec<Selector>,
}

impl Rules {
    /// A user who can neither log in nor do anything.
    pub fn new(config: &Config, table: &'static Table) -> Self {
        Rules {
            enabled: false,
            any_password: false,
            password_hashes: Vec::new(),
            payload_flag: "sanitize-payload",
            selectors: vec![Selector::new(config, table)],
        }
    }

    /// The default user where nothing defines it.
    pub fn implicit_default(config: &Config, table: &'static Table) -> Self {
        let selectors = vec![Selector::everything(config, table)];
        let mut rules = Rules { enabled: true, selectors, ..Rules::new(config, table) };
        rules.require_password(config.requirepass.as_deref());
        rules
    }

    pub fn require_password(&mut self, password: Option<&[u8]>) {
        self.any_password = password.is_none();
        self.password_hashes = password.map(hash_password).into_iter().collect();
    }

    /// After an error the rules are partly changed, and must be dropped.
    pub fn apply(&mut self, words: &[impl AsRef<[u8]>], config: &Config) -> Result<(), RuleError> {
        let mut words = words.iter().map(AsRef::as_ref);
        while let Some(word) = words.next() {
            let mut rule = word.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let more =
                    words.next().ok_or_else(|| RuleError::Unclosed { start: word.into() })?;
                rule.extend(b" ".iter().chain(more));
            }
            self.apply_one(&rule, config).map_err(|cause| RuleError::Invalid { rule, cause })?;
        }
        Ok(())
    }

    fn apply_one(&mut self, rule: &[u8], config: &Config) -> Result<(), &'static str> {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.enabled = true,
            b"off" => self.enabled = false,
            b"nopass" => self.require_password(None),
            b"resetpass" => (self.any_password, self.password_hashes) = (false, Vec::new()),
            b"sanitize-payload" => self.payload_flag = "sanitize-payload",
            b"skip-sanitize-payload" => self.payload_flag = "skip-sanitize-payload",
            b"clearselectors" => self.selectors.truncate(1),
            b"reset" => *self = Rules::new(config, self.selectors[0].table),
            [b'>', ..] => self.add_password(hash_password(&rule[1..])),
            [b'#', ..] => self.add_password(parse_hash(&rule[1..])?),
            [b'<', ..] => self.remove_password(&hash_password(&rule[1..]))?,
            [b'!', ..] => self.remove_password(&parse_hash(&rule[1..])?)?,
            [b'(', .., b')'] => self.add_selector(&rule[1..rule.len() - 1], config)?,
            _ => self.selectors[0].apply(rule)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: String) {
        self.any_password = false;
        if !self.password_hashes.contains(&hash) {
            self.password_hashes.push(hash);
        }
    }

    fn remove_password(&mut self, hash: &str) -> Result<(), &'static str> {
        let index = self.password_hashes.iter().position(|known| known == hash);
        let missing = "The password you are trying to remove from the user does not exist";
        self.password_hashes.remove(index.ok_or(missing)?);
        Ok(())
    }

    fn add_selector(&mut self, text: &[u8], config: &Config) -> Result<(), &'static str> {
        let mut selector = Selector::new(config, self.selectors[0].table);
        for rule in words_of(text) {
            // Read back from a file, such a rule would end the selector.
            if rule.ends_with(b")") {
                return Err(SYNTAX);
            }
            selector.apply(rule)?;
        }
        self.selectors.push(selector);
        Ok(())
    }

    pub fn admits(&self, password_hash: &str) -> bool {
        let is_it = |known: &String| known.as_bytes().ct_eq(password_hash.as_bytes()).into();
        self.enabled && (self.any_password || self.password_hashes.iter().any(is_it))
    }

    fn allows_everything(&self) -> bool {
        self.selectors.iter().any(Selector::allows_everything)
    }

    pub fn allows_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        self.selectors.iter().any(|selector| selector.allows_channel(channel, is_pattern))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let state = if self.enabled { "on" } else { "off" };
        [Some(state), self.any_password.then_some("nopass"), Some(self.payload_flag)]
            .into_iter()
            .flatten()
            .collect()
    }

    /// The rules that make this user from a new one.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let flags = self.flags().into_iter().map(Vec::from);
        let passwords = self.password_hashes.iter().map(|hash| format!("#{hash}").into());
        let enclose =
            |selector: &Selector| [b"(", &selector.words().join(&b' ')[..], b")"].concat();
        let others = self.selectors[1..].iter().map(enclose);
        flags.chain(passwords).chain(self.selectors[0].words()).chain(others).collect()
    }
}

pub fn words_of(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}
