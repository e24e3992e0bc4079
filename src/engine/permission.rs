//! Applies the ACLs to sessions.

use super::acl::{Denial, Refusal, User, hash_password};
use super::clients::{Client, Waiter};
use super::table::{Args, CommandResult, Error, Registered};
use super::{Engine, Nesting, Session};
use crate::base::clock;
use crate::codec::resp::Protocol;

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
        show_current_state(session);
        self.deny(
            &session.client,
            user,
            context_of(session, nesting),
            denial.subject(command, args),
        );
        Err(explain(denial, user, command, nesting))
    }

    /// The same for a blocked command that is about to run again.
    pub(super) fn check_waiter_permission(&self, waiter: &Waiter, args: Args) -> CommandResult {
        let Waiter { client, user: Some(user), command, .. } = waiter else { return Ok(()) };
        let Err(denial) = user.rules().check(command, args) else { return Ok(()) };
        self.deny(client, user, "toplevel", denial.subject(command, args));
        Err(explain(denial, user, command, Nesting::Alone))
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
            show_current_state(session);
            let refusal = Refusal::new("auth", context_of(session, nesting), b"AUTH", name);
            self.record_denial(&session.client, refusal);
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
    fn deny(
        &self,
        client: &Client,
        user: &User,
        context: &'static str,
        (reason, object): (&'static str, &[u8]),
    ) {
        if user.is_revoked() {
            // It logged in too late to be seen by the deletion.
            client.kill();
        }
        self.record_denial(client, Refusal::new(reason, context, object, user.name()));
    }

    fn record_denial(&self, client: &Client, refusal: Refusal) {
        let client_info = client.describe(clock::unix_ms());
        self.acl.denials.record(refusal, client_info, self.settings.get().acllog_max_len);
    }
}

/// The log describes the client, whose status is still that of before its pipeline.
#[cold]
fn show_current_state(session: &Session) {
    let protocol =
        if session.client.listening().takes_pushes { Protocol::Resp3 } else { Protocol::Resp2 };
    drop(session.publish(protocol, clock::unix_ms()));
}

fn context_of(session: &Session, nesting: Nesting) -> &'static str {
    match nesting {
        Nesting::Script => "lua",
        Nesting::Alone if session.transaction.is_none() => "toplevel",
        _ => "multi",
    }
}

#[cold]
fn explain(denial: Denial, user: &User, command: &Registered, nesting: Nesting) -> Error {
    let (reason, in_transaction) = match denial {
        Denial::Command => {
            let rest = format!(" has no permissions to run the '{}' command", command.name);
            ([b"User ", user.name(), rest.as_bytes()].concat(), "execute the command or subcommand")
        }
        Denial::Key(_) => ("No permissions to access a key".into(), "touch the specified keys"),
        Denial::Channel(_) => (
            "No permissions to access a channel".into(),
            "access one of the channels used as arguments",
        ),
    };
    match nesting {
        Nesting::Alone => Error::from_parts(&[b"NOPERM ", &reason]),
        Nesting::Transaction => Error::from_parts(&[
            b"NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
              This command is no longer allowed for the following reason: no permission to ",
            in_transaction.as_bytes(),
        ]),
        Nesting::Script => Error::from_parts(&[b"ERR ACL failure in script: ", &reason]),
    }
}
