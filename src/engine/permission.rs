//! Applies the ACLs to sessions.

use super::acl::{Denial, Refusal, hash_password};
use super::clients::Client;
use super::table::{Args, CommandResult, Error, Registered};
use super::{Engine, Nesting, Session};
use crate::base::clock;

impl Engine {
    /// Refuses, and records in the ACL log, a command that the session's user may not run.
    #[inline]
    pub fn check_permission(
        &self,
        session: &Session,
        command: &Registered,
        args: Args,
        nesting: Nesting,
    ) -> CommandResult {
        let Some(user) = session.user.as_ref().filter(|user| !user.is_unrestricted()) else {
            return Ok(());
        };
        let Err(denial) = user.rules().check(command, args) else { return Ok(()) };
        if user.is_revoked() {
            // It logged in too late to be seen by the deletion.
            session.client.kill();
        }
        let (reason, object) = denial.subject(command, args);
        self.record_denial(session, nesting, reason, object, user.name());
        Err(explain(denial, command, nesting))
    }

    /// Logs the client in, for AUTH and HELLO.
    pub fn authenticate(
        &self,
        session: &mut Session,
        nesting: Nesting,
        name: &[u8],
        password: &[u8],
    ) -> CommandResult {
        // Hashed first, so that the time taken does not tell whether the user exists.
        let hash = hash_password(password);
        let Some(user) = self.acl.user(name).filter(|user| user.rules().admits(&hash)) else {
            self.record_denial(session, nesting, "auth", b"AUTH", name);
            return Err(Error::fixed(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        };
        (session.user, session.authenticated) = (Some(user), true);
        Ok(())
    }

    /// After a change of users: closes the connections of deleted ones, except the caller's, which is
    /// owed a reply, and those subscribed to what they may no longer hear.
    pub fn disconnect_revoked(&self, caller: &Client) {
        let user_of = |client: &Client| client.status.lock().user.clone();
        for client in self.clients.all() {
            if client.id != caller.id && user_of(&client).is_some_and(|user| user.is_revoked()) {
                client.kill();
            }
        }
        self.pubsub.for_each_subscription(|client, channel, is_pattern| {
            if user_of(client).is_some_and(|user| !user.rules().allows_channel(channel, is_pattern))
            {
                client.kill();
            }
        });
    }

    #[cold]
    fn record_denial(
        &self,
        session: &Session,
        nesting: Nesting,
        reason: &'static str,
        object: &[u8],
        username: &[u8],
    ) {
        let context = match nesting {
            Nesting::Script => "lua",
            Nesting::Alone if session.transaction.is_none() => "toplevel",
            _ => "multi",
        };
        let refusal = Refusal::new(reason, context, object, username);
        let client_info = session.client.describe(clock::unix_ms());
        self.acl.denials.record(refusal, client_info, self.settings.get().acllog_max_len);
    }
}

#[cold]
fn explain(denial: Denial, command: &Registered, nesting: Nesting) -> Error {
    let (alone, in_transaction, in_script) = match denial {
        Denial::Command => (
            format!("run the '{}' command", command.name),
            "execute the command or subcommand",
            "run this command or subcommand",
        ),
        Denial::Key(_) => (
            "access one of the keys used as arguments".into(),
            "touch the specified keys",
            "access at least one of the keys mentioned in the command arguments",
        ),
        Denial::Channel(_) => (
            "access one of the channels used as arguments".into(),
            "access one of the channels used as arguments",
            "publish to the channel mentioned in the command",
        ),
    };
    let text = match nesting {
        Nesting::Alone => format!("NOPERM this user has no permissions to {alone}"),
        Nesting::Transaction => format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
                 This command is no longer allowed for the following reason: no permission to {in_transaction}"
        ),
        Nesting::Script => format!("ERR The user executing the script can't {in_script}"),
    };
    Error::from_parts(&[text.as_bytes()])
}
