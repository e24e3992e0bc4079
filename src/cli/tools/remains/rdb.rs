//! What the tools need to look past damage in an RDB.

use std::collections::BTreeMap;
use std::io;

use crate::cli::tools::data_set::DATABASES;
use crate::io::File;

/// The search for records jumps about too much to read a file in pieces.
pub fn read_whole(file: &dyn File) -> io::Result<Vec<u8>> {
    let (mut bytes, size) = (Vec::new(), file.size()? as usize);
    bytes.try_reserve_exact(size)?;
    bytes.resize(size, 0);
    file.read_exact_at(&mut bytes, 0)?;
    Ok(bytes)
}

/// How many keys an RDB says that it has. Redis says so only as it reaches each database.
#[derive(Default)]
pub struct DeclaredKeys(BTreeMap<u64, u64>);

impl DeclaredKeys {
    pub fn note(&mut self, db: u64, keys: u64) {
        if db < DATABASES as u64 {
            self.0.entry(db).or_insert(keys);
        }
    }

    pub fn total(&self) -> Option<u64> {
        self.0.values().copied().reduce(u64::saturating_add)
    }
}
