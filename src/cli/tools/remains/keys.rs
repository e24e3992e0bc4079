//! What commands say of keys and databases, without running them.

use crate::engine::table::{Flags, Registry};

pub struct KeyFinder(Registry);

impl Default for KeyFinder {
    fn default() -> Self {
        KeyFinder(
            Registry::new(&crate::commands::all().table, &[]).expect("only renaming can fail"),
        )
    }
}

impl KeyFinder {
    pub fn for_each_key<'a>(&self, args: &[&'a [u8]], mut visit: impl FnMut(&'a [u8])) {
        if let Ok(command) = self.0.resolve(args) {
            command.for_each_key(args, |at, _| args.get(at).into_iter().for_each(|key| visit(key)));
        }
    }

    /// `None` for a command that is unknown or has the wrong number of arguments.
    pub fn flags(&self, args: &[&[u8]]) -> Option<Flags> {
        self.0.resolve(args).ok().map(|command| command.flags)
    }
}

pub fn selected_db(args: &[&[u8]]) -> Option<u64> {
    let [name, number] = args else { return None };
    name.eq_ignore_ascii_case(b"SELECT").then(|| str::from_utf8(number).ok()?.parse().ok())?
}

/// Finds repeated keys, which servers refuse, by 128-bit fingerprints instead of whole names.
#[derive(Default)]
pub struct SeenNames {
    hashers: [ahash::RandomState; 2],
    fingerprints: ahash::HashSet<[u64; 2]>,
}

impl SeenNames {
    pub fn insert(&mut self, db: u64, key: &[u8]) -> bool {
        self.fingerprints.insert(self.hashers.each_ref().map(|state| state.hash_one((db, key))))
    }
}
