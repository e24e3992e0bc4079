//! How many keys of a damaged RDB lie before the damage, and how many behind it.

use std::fmt;
use std::io;
use std::sync::Arc;

use serde_json::json;

use super::log_files::buffered;
use super::remains::{DeclaredKeys, Forgiving, read_whole};
use crate::codec::rdb::{self, Find, Problem, Reader, Record};
use crate::io::File;

/// A check may run beside a server, so it reads no larger file into memory to search it.
const SEARCHED_BYTES_MAX: u64 = 1 << 30;

#[derive(Default)]
pub struct RdbCost {
    keys_before: u64,
    declared: DeclaredKeys,
    /// `None` if the file was not searched.
    readable_behind: Option<u64>,
    /// Every record decodes, so the damage may be in any of them.
    is_unlocated: bool,
    /// As one stream, in which nothing can be found behind damage.
    is_compressed: bool,
}

impl RdbCost {
    pub fn of(file: &Arc<dyn File>, commands_may_follow: bool) -> io::Result<Self> {
        let mut cost = RdbCost::default();
        let size = file.size()?;
        match cost.count_before(file) {
            Err(error) if matches!(error.problem(), Problem::Checksum { .. }) => {
                cost.is_unlocated = true;
            }
            _ if !cost.is_compressed && size <= SEARCHED_BYTES_MAX => {
                cost.search(file, commands_may_follow)?
            }
            _ => {}
        }
        Ok(cost)
    }

    fn count_before(&mut self, file: &Arc<dyn File>) -> rdb::Result<()> {
        let mut reader = Reader::new(buffered(file), true)?;
        self.is_compressed = reader.compression().is_some();
        while let Some(record) = reader.next_record()? {
            match record {
                // Zeroed bytes read as any number of these.
                Record::Entry(entry) if entry.key.is_empty() && entry.value.as_ref().is_empty() => {
                    break;
                }
                Record::Entry(_) => self.keys_before += 1,
                Record::ResizeDb { db, keys } => self.declared.note(db, keys),
                _ => {}
            }
        }
        Ok(())
    }

    fn search(&mut self, file: &Arc<dyn File>, commands_may_follow: bool) -> io::Result<()> {
        let file = Forgiving::new(Arc::clone(file))?;
        let (bytes, mut counts, mut is_behind) = (read_whole(&*file)?, [0, 0], false);
        rdb::scavenge(&bytes, &file.unreadable(), commands_may_follow, &mut |find| match find {
            Find::Entry { .. } => counts[usize::from(is_behind)] += 1,
            Find::Count { db, keys } => self.declared.note(db, keys),
            Find::Gap(_) => is_behind = true,
            _ => {}
        });
        (self.keys_before, self.readable_behind) = (counts[0], Some(counts[1]));
        Ok(())
    }

    fn keys_behind(&self) -> Option<u64> {
        let stated = self.declared.total().map(|total| total.saturating_sub(self.keys_before));
        stated.max(self.readable_behind.filter(|&keys| keys > 0))
    }

    pub fn json(&self) -> serde_json::Value {
        json!({
            "keys_before": self.keys_before,
            "keys_behind": self.keys_behind(),
            "keys_readable_behind": self.readable_behind,
            "keys_declared": self.declared.total(),
            "damage_located": !self.is_unlocated,
        })
    }
}

impl fmt::Display for RdbCost {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let before = self.keys_before;
        if self.is_unlocated {
            return write!(out, "{before} keys can be read, but the damage may be in any of them");
        }
        write!(out, "{before} keys can be read before the damage; a cut there would lose ")?;
        match self.keys_behind() {
            Some(behind) => write!(out, "{behind} keys as far as the file says")?,
            None => write!(out, "an unknown number of keys")?,
        }
        match self.readable_behind {
            Some(keys) => write!(out, ", of which `ringkeep salvage` can read {keys}"),
            None => Ok(()),
        }
    }
}
