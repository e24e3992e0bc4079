//! Users in the config file and in the `aclfile`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;

use parking_lot::Mutex;

use super::user::{check_name, words_of};
use super::{Acl, DEFAULT_USER, Rules, User};
use crate::base::words::quote;
use crate::config::{Config, ConfigError, UserLine, is_remark, read_text};
use crate::engine::table::Table;

const NO_ACL_FILE: &str = "This Redis instance is not configured to use an ACL file. You may want to specify users via \
    the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in \
    order to store users in the Redis configuration.";

/// By name. The default user is always among them.
type Definitions = BTreeMap<Vec<u8>, Rules>;

pub fn users_at_start(config: &Config, table: &'static Table) -> Result<Definitions, ConfigError> {
    match (&config.aclfile, config.users.first()) {
        (None, _) => define(&config.users, config, table),
        (Some(_), None) => {
            read_acl_file(config, table).map_err(|it| ConfigError::new("aclfile", it))
        }
        (Some(_), Some(line)) => {
            Err(ConfigError::new(&line.place, "define users here or in an aclfile, but not both"))
        }
    }
}

fn define(
    lines: &[UserLine],
    config: &Config,
    table: &'static Table,
) -> Result<Definitions, ConfigError> {
    let mut users = Definitions::new();
    for UserLine { place, name, rules: words } in lines {
        check_name(name).map_err(|cause| ConfigError::new(place, cause))?;
        let mut rules = Rules::new(config, table);
        rules.apply(words, config).map_err(|error| ConfigError::new(place, error.for_log()))?;
        if users.insert(name.clone(), rules).is_some() {
            return Err(ConfigError::new(place, format!("Duplicate user '{}'", quote(name))));
        }
    }
    users.entry(DEFAULT_USER.into()).or_insert_with(|| Rules::implicit_default(config, table));
    Ok(users)
}

fn acl_file(config: &Config) -> Result<&Path, &'static str> {
    config.aclfile.as_deref().ok_or(NO_ACL_FILE)
}

pub fn read_acl_file(config: &Config, table: &'static Table) -> Result<Definitions, String> {
    let path = acl_file(config)?;
    let text = File::open(path).and_then(read_text).map_err(|error| {
        format!("Error loading ACLs, opening file '{}': {error}", path.display())
    })?;
    let parse = |(index, line): (usize, &[u8])| {
        let place = format!("{}:{}", path.display(), index + 1);
        let mut words = words_of(line).map(Vec::from);
        match (words.next().as_deref(), words.next()) {
            (Some(b"user"), Some(name)) => Ok(UserLine { place, name, rules: words.collect() }),
            _ => Err(ConfigError::new(
                place,
                "should start with user keyword followed by the username",
            )),
        }
    };
    let lines = text.split(|&byte| byte == b'\n').enumerate().filter(|(_, line)| !is_remark(line));
    let lines = lines.map(parse).collect::<Result<Vec<_>, _>>();
    lines.and_then(|lines| define(&lines, config, table)).map_err(|error| {
        format!("{error}. WARNING: ACL errors detected, no change to the previously active ACL rules was performed")
    })
}

impl Acl {
    /// Writes all users to the `aclfile`.
    pub fn save(&self, config: &Config) -> Result<(), &'static str> {
        // Otherwise a slow save could land on top of a later one.
        static SAVING: Mutex<()> = Mutex::new(());
        let (path, _saving) = (acl_file(config)?, SAVING.lock());
        let line = |user: &User| [user.line().join(&b' '), b"\n".into()].concat();
        let text: Vec<u8> = self.users().iter().flat_map(|user| line(user)).collect();
        crate::host::replace_file(path, &text).map_err(|error| {
            log::warn!("Cannot write {} for ACL SAVE: {error}", path.display());
            "There was an error trying to save the ACLs. Please check the server logs for more information"
        })
    }

    /// The `user` lines that the config file needs, besides those of the files that it includes.
    pub fn config_lines(&self, config: &Config, included: &[UserLine]) -> io::Result<Vec<String>> {
        if config.aclfile.is_some() {
            return Ok(Vec::new());
        }
        let given = define(included, config, self.table).map_err(io::Error::other)?;
        let is_given = |user: &User| given.get(user.name()) == Some(&user.rules());
        if let Some(stale) =
            included.iter().find(|it| !self.user(&it.name).is_some_and(|user| is_given(&user)))
        {
            let cause = format!(
                "user {} has changed, but is defined in an included file",
                quote(&stale.name)
            );
            return Err(io::Error::other(ConfigError::new(&stale.place, cause)));
        }
        let users = self.users().into_iter().filter(|user| !is_given(user));
        Ok(users
            .map(|user| user.line().iter().map(|word| quote(word)).collect::<Vec<_>>().join(" "))
            .collect())
    }
}
