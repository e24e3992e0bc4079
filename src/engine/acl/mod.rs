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
use crate::engine::{CommandResult, Context, Error};
use crate::server::{Client, Server};

pub use check::{Denial, can_read_any_key, check};
pub use denials::Denials;
pub use selector::{Selector, is_absent_command};
pub use user::{Rules, User};

pub const DEFAULT_USER: &[u8] = b"default";

pub struct Acl {
    users: Mutex<BTreeMap<Vec<u8>, Arc<User>>>,
    /// Also in `users`. It is changed in place, and never removed.
    default: Arc<User>,
    pub denials: Denials,
}

impl Acl {
    /// Reads the users of the config file or of its `aclfile`.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let users: BTreeMap<_, _> = files::users_at_start(config)?
            .into_iter()
            .map(|(name, rules)| (name.clone(), User::new(name, rules)))
            .collect();
        let default = Arc::clone(&users[DEFAULT_USER]);
        Ok(Acl { users: Mutex::new(users), default, denials: Denials::default() })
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
        let mut rules = current.unwrap_or_else(|| Rules::new(config));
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
        let loaded = files::read_acl_file(config)?;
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

/// Logs the client in, for AUTH and HELLO.
pub fn authenticate(cx: &mut Context, name: &[u8], password: &[u8]) -> CommandResult {
    // Hashed first, so that the time taken does not tell whether the user exists.
    let hash = user::hash_password(password);
    let Some(user) = cx.server.acl.user(name).filter(|user| user.rules().admits(&hash)) else {
        denials::record(cx.server, cx.session, cx.nesting, "auth", b"AUTH", name);
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    (cx.session.user, cx.session.authenticated) = (Some(user), true);
    Ok(())
}

/// After a change of users: closes the connections of deleted ones, except the caller's, which is
/// owed a reply, and those subscribed to what they may no longer hear.
pub fn disconnect_revoked(server: &Server, caller: &Client) {
    let user_of = |client: &Client| client.status.lock().user.clone();
    for client in server.clients.all() {
        if client.id != caller.id && user_of(&client).is_some_and(|user| user.is_revoked()) {
            client.kill();
        }
    }
    server.pubsub.for_each_subscription(|client, channel, is_pattern| {
        if user_of(client).is_some_and(|user| !user.rules().allows_channel(channel, is_pattern)) {
            client.kill();
        }
    });
}
