//! The set type.

mod edit;
mod integers;
#[cfg(test)]
mod tests;
mod view;

use std::io;

use super::trie::Map;
use crate::base::relocation::{Movable, Mover};
pub use view::SetRef;

/// A set that has outgrown the compact forms.
#[derive(Clone)]
pub struct Set {
    /// The values are empty.
    members: Map,
}

impl Default for Set {
    fn default() -> Self {
        Set { members: Map::unpacked() }
    }
}

impl Set {
    pub(super) fn members(&self) -> &Map {
        &self.members
    }

    #[inline]
    fn insert(&mut self, member: &[u8]) -> bool {
        self.members.update(member, |old| old.is_none().then_some([]))
    }

    /// Visits every member, letting go of each chunk once it is passed.
    pub fn consume(self, visit: &mut impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        self.members.consume(&mut |member, _| visit(member))
    }
}

impl Movable for Set {
    fn relocate(&mut self, mover: &mut Mover) {
        self.members.relocate(mover);
    }
}
