//! Makes an RDB that loads out of the records that are left in a damaged one.

use std::io;
use std::path::Path;

use super::losses::{Kind, Loss, Losses};
use crate::cli::tools::data_set::DATABASES;
use crate::cli::tools::remains::{DeclaredKeys, Forgiving, SeenNames, read_whole};
use crate::codec::rdb::{self, Encoder, Find, Format, printable_key};

#[derive(Default)]
pub struct Mended {
    pub rdb: Vec<u8>,
    /// Apart, so that one which no longer compiles takes nothing with it.
    pub functions: Vec<Vec<u8>>,
    /// Where the original ends, if its footer was found.
    pub end: Option<u64>,
}

#[derive(Default)]
struct Tally {
    keys: u64,
    declared: DeclaredKeys,
    in_guessed_db: u64,
    last_key: Option<Vec<u8>>,
}

/// `problem` is why the file does not load as it is.
pub fn mend(
    path: &Path,
    file: &Forgiving,
    problem: &str,
    losses: &mut Losses,
) -> io::Result<Mended> {
    let (mut bytes, encoder) = (read_whole(file)?, Encoder::new(Format::Rdb { compress: false }));
    let expanded = rdb::expand_readable(&bytes).transpose()?;
    let is_compressed = expanded.map(|expanded| bytes = expanded).is_some();
    // Places in a compressed file say nothing of places in its contents.
    let unreadable = if is_compressed { Vec::new() } else { file.unreadable() };
    let (mut mended, mut tally) = (Mended::default(), Tally::default());
    let (mut names, mut selected) = (SeenNames::default(), 0);
    let mut add = |kind, range, reason, keys| {
        let mut loss = Loss::new(kind, path, range, reason);
        loss.keys = keys;
        losses.add(loss);
    };
    let commands_may_follow = path.extension().is_none_or(|extension| extension != "rdb");
    let mut visit = |find: Find| match find {
        Find::Magic(magic) => mended.rdb.extend(magic.bytes()),
        Find::Function(code) => mended.functions.push(code.into()),
        Find::Template(record) => mended.rdb.extend_from_slice(record),
        Find::Count { db, keys } => tally.declared.note(db, keys),
        Find::Entry { db, key, .. } if db >= DATABASES as u64 => {
            add(
                Kind::Damaged,
                None,
                format!("there is no database {db}"),
                vec![printable_key(key)],
            );
        }
        Find::Entry { db, key, .. } if !names.insert(db, key) => {
            let reason = "a key appears twice, and the first was kept".into();
            add(Kind::Damaged, None, reason, vec![printable_key(key)]);
        }
        Find::Entry { db, is_db_guessed, key, record } => {
            if std::mem::replace(&mut selected, db) != db {
                encoder.select_db(&mut mended.rdb, db as usize);
            }
            mended.rdb.extend_from_slice(record);
            tally.keys += 1;
            tally.in_guessed_db += u64::from(is_db_guessed);
            key.clone_into(tally.last_key.get_or_insert_default());
        }
        Find::Gap(gap) => {
            if let Some(key) = tally.last_key.take() {
                let reason = "damage may begin in the last key that was kept before a gap".into();
                add(Kind::Unverified, None, reason, vec![printable_key(&key)]);
            }
            if gap.ends_by_search {
                let reason =
                    format!("the records from offset {} were found by search", gap.range.end);
                add(Kind::Guess, None, reason, vec![]);
            }
            add(Kind::Damaged, Some(gap.range), gap.reason, gap.keys);
        }
    };
    let end = rdb::scavenge(&bytes, &unreadable, commands_may_follow, &mut visit);
    mended.end = end.filter(|_| !is_compressed);
    encoder.footer(&mut mended.rdb, None);

    let Tally { keys, declared, in_guessed_db, .. } = tally;
    let declared = declared.total().map(|total| format!(", of {total} that it says it has"));
    let reason = format!(
        "no checksum vouches for the {keys} keys that were read{} ({problem})",
        declared.unwrap_or_default()
    );
    add(Kind::Unverified, None, reason, vec![]);
    if in_guessed_db > 0 {
        let reason = format!(
            "the database of {in_guessed_db} keys after a gap is a guess: the one selected before it"
        );
        add(Kind::Guess, None, reason, vec![]);
    }
    Ok(mended)
}
