use std::sync::Arc;

use crate::config::{Config, ConfigError};
use crate::engine::{Args, CommandResult, Nesting, Registered, Session};
use crate::server::Server;

pub struct Acl(Arc<User>);
pub struct User;

impl User {
    pub fn is_unrestricted(&self) -> bool {
        true
    }
    pub fn name(&self) -> &[u8] {
        b"default"
    }
}

impl Acl {
    pub fn new(_config: &Config) -> Result<Self, ConfigError> {
        Ok(Acl(Arc::new(User)))
    }
    pub fn default_user(&self) -> Arc<User> {
        Arc::clone(&self.0)
    }
    pub fn is_open(&self) -> bool {
        true
    }
}

pub fn check(
    _: &Server,
    _: &Session,
    _: &'static Registered,
    _: Args,
    _: Nesting,
) -> CommandResult {
    Ok(())
}

/// For HELLO ... AUTH.
pub fn authenticate(
    _: &mut crate::engine::Context,
    _user: &[u8],
    _password: &[u8],
) -> CommandResult {
    Ok(())
}
