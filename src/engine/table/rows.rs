//! Every command under a dense number, for tables of handlers, statistics and permissions.

use std::ops::Deref;

use super::command::{Command, Spec};

pub struct Registered {
    pub id: usize,
    spec: Spec,
    pub subcommands: &'static [Registered],
}

impl Deref for Registered {
    type Target = Spec;

    #[inline]
    fn deref(&self) -> &Spec {
        &self.spec
    }
}

impl Registered {
    pub fn is_subcommand(&self) -> bool {
        self.name.contains('|')
    }
}

/// By number, each command followed by its subcommands. A process builds one, and keeps it for good.
#[derive(Default)]
pub struct Table(Vec<&'static Registered>);

impl Table {
    /// Numbers a command and its subcommands.
    pub fn add<H: Copy>(&mut self, command: &Command<H>) {
        let id = self.0.len();
        let number =
            |(id, sub): (usize, &Command<H>)| Registered { id, spec: sub.spec, subcommands: &[] };
        let subcommands: &[_] =
            Vec::from_iter((id + 1..).zip(command.subcommands).map(number)).leak();
        self.0.push(Box::leak(Box::new(Registered { id, spec: command.spec, subcommands })));
        self.0.extend(subcommands);
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &'static Registered> {
        self.0.iter().copied()
    }
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}
