//! Reads all that is left of a damaged RDB. No checksum covers what it finds.

use std::ops::Range;

use super::error::{Error, Problem, printable_key};
use super::format::{Version, opcode};
use super::input::Input;
use super::reader::{Lead, Reader, Record};
use super::resync::{MAGIC_BYTES, Search, head_of, key_at};
use super::templates::Templates;

pub enum Find<'a> {
    /// The magic that the records are read by. It comes first.
    Magic(String),
    /// `record` is the entry as the file has it.
    Entry {
        db: u64,
        is_db_guessed: bool,
        key: &'a [u8],
        record: &'a [u8],
    },
    Function(&'a [u8]),
    /// The record of a hash template, which the entries that use it cannot do without.
    Template(&'a [u8]),
    /// How many keys the file says that a database has.
    Count {
        db: u64,
        keys: u64,
    },
    Gap(Gap),
}

pub struct Gap {
    pub range: Range<u64>,
    pub reason: String,
    /// Printable names of the keys that seem to start in it.
    pub keys: Vec<String>,
    /// What follows was found by searching, not by the lengths before it.
    pub ends_by_search: bool,
}

/// Returns the end of the RDB, if its footer is found. `unreadable` lists, in order, the parts of
/// `bytes` that are not the file's.
pub fn scavenge(
    bytes: &[u8],
    unreadable: &[Range<u64>],
    commands_may_follow: bool,
    visit: &mut dyn FnMut(Find),
) -> Option<u64> {
    let stated = bytes.first_chunk().and_then(|magic| Version::from_magic(magic).ok());
    let version = stated.unwrap_or(Version::to_write(true));
    visit(Find::Magic(version.magic()));
    let mut at = MAGIC_BYTES.min(bytes.len());
    if stated.is_none() {
        let reason = "it does not start as an RDB".into();
        visit(Find::Gap(Gap { range: 0..at as u64, reason, keys: vec![], ends_by_search: false }));
    }
    let templates = leading_templates(&bytes[at..], version);
    let [search, ruler] =
        [(); 2].map(|()| Search::new(bytes, version, commands_may_follow, templates.clone()));
    let mut walk = Walk {
        bytes,
        unreadable,
        version,
        search,
        ruler,
        templates: Templates::default(),
        db: 0,
        is_db_guessed: false,
        visit,
    };
    loop {
        if let Some(end) = walk.search.own_footer_end(at) {
            return Some(end as u64);
        }
        at = match walk.read_record(at) {
            Ok(end) => end,
            Err(error) => walk.pass_damage(at, &error)?,
        };
    }
}

/// Redis defines all templates before the first key.
fn leading_templates(records: &[u8], version: Version) -> Templates {
    let mut reader = Reader::of_part(records, 0, version, 0);
    while version.has_templates()
        && reader.next_record().is_ok_and(|record| !matches!(record, None | Some(Record::Entry(_))))
    {
    }
    reader.context.templates
}

struct Walk<'a> {
    bytes: &'a [u8],
    unreadable: &'a [Range<u64>],
    version: Version,
    search: Search<'a>,
    /// Measures the records that are read, on a budget that no search can use up.
    ruler: Search<'a>,
    /// Those that have been passed on.
    templates: Templates,
    db: u64,
    is_db_guessed: bool,
    visit: &'a mut dyn FnMut(Find),
}

impl Walk<'_> {
    /// Returns the record's end.
    fn read_record(&mut self, at: usize) -> Result<usize, Error> {
        let damaged = |what| Err(Error::damaged(at as u64, what));
        let mut input = Input::new(head_of(&self.bytes[at..]), at as u64, None);
        let byte = Lead::read(&mut input)?.byte;
        let end = match self.ruler.record_end(at, None) {
            Some(end) => end,
            None if self.search.is_zeroed(at) => return damaged("zero bytes"),
            None if byte == opcode::END => return damaged("a footer before the end of the file"),
            None => return damaged("a record is invalid or runs past the end of the file"),
        };
        let hole = self.unreadable.partition_point(|hole| hole.end <= at as u64);
        if self.unreadable.get(hole).is_some_and(|hole| hole.start < end as u64) {
            return damaged("a record is partly unreadable");
        }
        if self.bytes[end - 1] == 0 && self.search.is_zeroed(end) {
            return damaged("a record runs into zero bytes");
        }
        match byte {
            opcode::SELECT_DB => (self.db, self.is_db_guessed) = (input.length()?, false),
            opcode::SLOT_INFO => {}
            opcode::HASH_TEMPLATE => self.pass_template(at, end)?,
            _ => self.decode(at, end)?,
        }
        Ok(end)
    }

    fn decode(&mut self, at: usize, end: usize) -> Result<(), Error> {
        let Walk { db, is_db_guessed, version, .. } = *self;
        let record = &self.bytes[at..end];
        let mut reader = Reader::of_part(record, at as u64, version, db);
        reader.context.templates = self.templates.clone();
        match reader.next_record()? {
            Some(Record::Entry(entry)) if !entry.value.is_empty_collection() => {
                (self.visit)(Find::Entry { db, is_db_guessed, key: entry.key, record });
            }
            Some(Record::Function(code)) => (self.visit)(Find::Function(code)),
            Some(Record::ResizeDb { db, keys }) => (self.visit)(Find::Count { db, keys }),
            _ => {}
        }
        Ok(())
    }

    /// Only for a template that is sound and new, so that what is found can be loaded.
    fn pass_template(&mut self, at: usize, end: usize) -> Result<(), Error> {
        let record = &self.bytes[at..end];
        let mut reader = Reader::of_part(record, at as u64, self.version, self.db);
        reader.context.templates = std::mem::take(&mut self.templates);
        let outcome = reader.next_record().map(drop);
        self.templates = reader.context.templates;
        outcome.map(|()| (self.visit)(Find::Template(record)))
    }

    /// Reports the gap that starts at `bad`, and returns its end unless that is the file's.
    fn pass_damage(&mut self, bad: usize, error: &Error) -> Option<usize> {
        let mut keys = Vec::from_iter(self.key_at(bad));
        let stepped = self.search.step_over(bad);
        let mut end = stepped.or_else(|| self.search.next_start(bad));
        if let Some(start) = end.filter(|_| stepped.is_none()) {
            self.is_db_guessed = true;
            // Any bytes can happen to end where a record begins, so the first key found proves only
            // where the second is.
            if !matches!(self.bytes[start], opcode::SELECT_DB | opcode::END) {
                keys.extend(self.key_at(start));
                end = self.ruler.record_end(start, None);
            }
        }
        let reason = match error.problem() {
            Problem::Damaged(what) => (*what).to_owned(),
            problem => problem.to_string(),
        };
        let range = bad as u64..end.unwrap_or(self.bytes.len()) as u64;
        let ends_by_search = stepped.is_none() && end.is_some();
        (self.visit)(Find::Gap(Gap { range, reason, keys, ends_by_search }));
        end
    }

    fn key_at(&self, at: usize) -> Option<String> {
        key_at(self.bytes, at).map(|key| printable_key(&key))
    }
}
