//! Looking up, setting and showing a directive by name.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use parking_lot::Mutex;

use super::Config;
use super::foreign::foreign_directives;
use super::syntax::Word;
use super::table::working_directives;
use crate::base::words::{quote, split_args};

pub struct Directive {
    pub name: String,
    pub aliases: Vec<&'static str>,
    pub access: Access,
    /// What it does, or why it is ignored or refused.
    pub note: &'static str,
    pub kind: Kind,
}

/// Whether CONFIG SET may change a directive.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Live,
    /// Only as `enable-protected-configs` allows.
    Protected,
    Fixed,
}

pub enum Kind {
    Working(Field),
    /// Has no meaning here: the value is only remembered.
    Ignored {
        default: &'static str,
    },
    /// Not implemented, and unsafe to ignore: only the value that asks for nothing is accepted.
    Refused {
        unless: &'static str,
    },
}

/// The syntax of one field of [`Config`], with its type erased.
pub struct Field {
    pub is_list: bool,
    pub parse: fn(&mut Config, &[Word]) -> Result<(), String>,
    pub show: fn(&Config) -> Word,
    pub lines: fn(&Config) -> Vec<String>,
}

pub static DIRECTIVES: LazyLock<Vec<Directive>> =
    LazyLock::new(|| working_directives().into_iter().chain(foreign_directives()).collect());

pub const WRONG_ARITY: &str = "wrong number of arguments";

impl Directive {
    pub fn find(name: &[u8]) -> Option<&'static Directive> {
        DIRECTIVES.iter().find(|directive| {
            directive.names().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
        })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&*self.name).chain(self.aliases.iter().copied())
    }

    /// After an error `config` may be partly changed, and must be dropped.
    pub fn set(&self, config: &mut Config, words: &[Word]) -> Result<(), String> {
        match (&self.kind, words) {
            (_, []) => Err(WRONG_ARITY.into()),
            // CONFIG SET, and often a shell, passes a whole list as one word.
            (Kind::Working(field), [list]) if field.is_list => {
                (field.parse)(config, &split_args(list).map_err(|error| error.to_string())?)
            }
            (Kind::Working(field), _) if field.is_list || words.len() == 1 => {
                (field.parse)(config, words)
            }
            (Kind::Working(_), _) => Err(WRONG_ARITY.into()),
            (Kind::Ignored { default }, _) => {
                let value = super::foreign::check_like(default, words)?;
                config.remembered.insert(self.name.clone(), value);
                Ok(())
            }
            (Kind::Refused { unless }, [word]) if word.eq_ignore_ascii_case(unless.as_bytes()) => {
                Ok(())
            }
            (Kind::Refused { .. }, _) => Err(format!("not supported: {}", self.note)),
        }
    }

    /// The value as CONFIG GET gives it.
    pub fn show(&self, config: &Config) -> Word {
        match &self.kind {
            Kind::Working(field) => (field.show)(config),
            Kind::Ignored { default } => {
                config.remembered.get(&self.name).cloned().unwrap_or((*default).into())
            }
            Kind::Refused { unless } => (*unless).into(),
        }
    }

    /// The lines of a config file that give this directive its value in `config`.
    pub fn lines(&self, config: &Config) -> Vec<String> {
        let values = match &self.kind {
            Kind::Working(field) => (field.lines)(config),
            _ => vec![quote(&self.show(config))],
        };
        values.iter().map(|value| format!("{} {value}", self.name)).collect()
    }
}

impl Config {
    /// Says which of the given directives have no effect, once for each in the life of the process.
    pub fn log_ignored(&self) {
        static LOGGED: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
        for Directive { name, note, .. } in DIRECTIVES.iter() {
            if self.remembered.contains_key(name) && LOGGED.lock().insert(name) {
                log::info!("The directive '{name}' is ignored: {note}");
            }
        }
    }
}
