//! How commands are run. Each kind is given no more than it needs.

use std::sync::Arc;

use super::table::{Args, Command, CommandResult, Error, Table};
use super::{Context, DataContext};

/// Sees its locked keys, its reply and the settings.
pub type DataHandler = fn(&mut DataContext, Args) -> CommandResult;
/// Also sees its client's session and the engine's state.
pub type SessionHandler = fn(&mut Context, Args) -> CommandResult;

#[derive(Clone, Copy)]
pub(super) enum Handler {
    Data(DataHandler),
    Session(SessionHandler),
    /// Its place among the handlers that [`Admin`] runs.
    Admin(usize),
}

/// The command table with its handlers. `None` is a command that is nothing but its subcommands.
#[derive(Default)]
pub struct Commands {
    pub table: Table,
    pub(super) handlers: Vec<Option<Handler>>,
}

impl Commands {
    pub fn add_data(&mut self, families: &[&[Command<DataHandler>]]) {
        families.iter().for_each(|family| self.add(family, Handler::Data));
    }

    pub fn add_session(&mut self, families: &[&[Command<SessionHandler>]]) {
        families.iter().for_each(|family| self.add(family, Handler::Session));
    }

    /// The engine cannot name what these are given, so it only counts them, for an [`Admin`] to run.
    pub fn add_admin<H: Copy>(&mut self, families: &[&[Command<H>]]) {
        let mut places = 0..;
        for family in families {
            self.add(family, |_| Handler::Admin(places.next().expect("it has no end")));
        }
    }

    fn add<H: Copy>(&mut self, family: &[Command<H>], mut wrap: impl FnMut(H) -> Handler) {
        for command in family {
            self.table.add(command);
            self.handlers.extend(command.handlers().map(|run| run.map(&mut wrap)));
        }
    }
}

type RunAdmin = dyn Fn(usize, &mut Context, Args) -> CommandResult + Send + Sync;

/// Runs the administrative commands, with the services that they are bound to. The default has none.
#[derive(Clone, Default)]
pub struct Admin(Option<Arc<RunAdmin>>);

impl Admin {
    pub fn new(
        run: impl Fn(usize, &mut Context, Args) -> CommandResult + Send + Sync + 'static,
    ) -> Self {
        Admin(Some(Arc::new(run)))
    }

    pub(super) fn run(&self, place: usize, cx: &mut Context, args: Args) -> CommandResult {
        self.0.as_ref().ok_or(Error::fixed("ERR this command cannot be run here"))?(place, cx, args)
    }
}
