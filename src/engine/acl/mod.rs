//! Users and what they may do.

mod check;
mod denials;
mod files;
mod selector;
mod user;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::{Config, ConfigError};
use crate::engine::table::{CommandResult, Error, Table};

pub use check::Denial;
pub use denials::{Denials, Refusal};
pub use selector::Selector;
#[cfg(test)]
pub use user::words_of;
pub use user::{Rules, User, hash_password};

pub const DEFAULT_USER: &[u8] = b"default";

pub struct Acl {
    table: &'static Table,
    users: Mutex<BTreeMap<Vec<u8>, Arc<User>>>,
    /// Also in `users`. It is changed in place, and never removed.
    default: Arc<User>,
    pub denials: Denials,
}

impl Acl {
    /// Reads the users of the config file or of its `aclfile`.
    pub fn new(config: &Config, table: &'static Table) -> Result<Self, ConfigError> {
        let users: BTreeMap<_, _> = files::users_at_start(config, table)?
            .into_iter()
            .map(|(name, rules)| (name.clone(), User::new(name, rules)))
            .collect();
        let default = Arc::clone(&users[DEFAULT_USER]);
        Ok(Acl { table, users: Mutex::new(users), default, denials: Denials::default() })
    }

    pub fn default_user(&self) -> Arc<User> {
        Arc::clone(&self.default)
    }

    /// Whether clients are the default user without having to log in.
    pub fn is_open(&self) -> bool {
        let rules = self.default.rules();
        rules.enabled && rules.any_password
    }

    pub fn user(&self, name: &[u8]) -> Option<Arc<User>> {
        self.users.lock().get(name).cloned()
    }

    /// In the order of their names.
    pub fn users(&self) -> Vec<Arc<User>> {
        self.users.lock().values().cloned().collect()
    }

    /// Applies all of `words` to a user, who is created if need be, or none of them.
    pub fn edit(&self, name: &[u8], words: &[&[u8]], config: &Config) -> CommandResult {
        user::check_name(name).map_err(Error::new)?;
        let mut users = self.users.lock();
        let current = users.get(name).map(|user| Rules::clone(&user.rules()));
        let mut rules = current.unwrap_or_else(|| Rules::new(config, self.table));
        rules.apply(words, config).map_err(|error| Error::new(error.for_client()))?;
        store(&mut users, name.to_vec(), rules);
        Ok(())
    }

    /// Makes `requirepass` the default user's only password.
    pub fn follow_requirepass(&self, config: &Config) {
        let _editing = self.users.lock();
        let mut rules = Rules::clone(&self.default.rules());
        rules.require_password(config.requirepass.as_deref());
        self.default.set_rules(rules);
    }

    /// False if there was no such user. It must not be the default one.
    pub fn delete(&self, name: &[u8]) -> bool {
        self.users.lock().remove(name).map(|user| user.revoke()).is_some()
    }

    /// Replaces all users with those of the `aclfile`, unless it has an error.
    pub fn load(&self, config: &Config) -> Result<(), String> {
        let loaded = files::read_acl_file(config, self.table)?;
        let mut users = self.users.lock();
        for (_, user) in users.extract_if(.., |name, _| !loaded.contains_key(name)) {
            user.revoke();
        }
        loaded.into_iter().for_each(|(name, rules)| store(&mut users, name, rules));
        Ok(())
    }
}

/// An existing user is changed in place, so that its connections see the new rules at once.
fn store(users: &mut BTreeMap<Vec<u8>, Arc<User>>, name: Vec<u8>, rules: Rules) {
    match users.get(&name) {
        Some(user) => user.set_rules(rules),
        None => drop(users.insert(name.clone(), User::new(name, rules))),
    }
}
