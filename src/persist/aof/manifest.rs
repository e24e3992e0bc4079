//! The list of files that make up an AOF, in Redis 7's format.

use std::fmt::Write;
use std::io;
use std::path::Path;

use crate::base::words::{quote, split_args};
use crate::io::{Disk, Open};

/// Room for about 300,000 files.
const MANIFEST_BYTES_MAX: u64 = 16 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// A file in the manifest's own directory.
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Entry>,
    pub increments: Vec<Entry>,
    /// Superseded files that are yet to be deleted.
    pub history: Vec<Entry>,
}

impl Manifest {
    /// The files to load, in order.
    pub fn files(&self) -> impl Iterator<Item = &Entry> {
        self.base.iter().chain(&self.increments)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.files().chain(&self.history)
    }

    pub(super) fn loads(&self, name: &str) -> bool {
        self.files().any(|entry| entry.name == name)
    }

    /// A manifest that cannot be parsed gives [`io::ErrorKind::InvalidData`].
    pub fn read(disk: &dyn Disk, path: &Path) -> io::Result<Self> {
        let file = disk.open(path, Open::Read)?;
        let invalid = |reason| {
            io::Error::new(
                io::ErrorKind::InvalidData,
                format!("Invalid AOF manifest file format in {path:?}: {reason}"),
            )
        };
        let size = file.size()?;
        if size > MANIFEST_BYTES_MAX {
            return Err(invalid(format!("it is larger than {MANIFEST_BYTES_MAX} bytes")));
        }
        let mut text = vec![0; size as usize];
        file.read_exact_at(&mut text, 0)?;
        Self::parse(&text).map_err(invalid)
    }

    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let mut manifest = Self::default();
        for (number, line) in (1..).zip(text.split_inclusive(|&byte| byte == b'\n')) {
            if !line.starts_with(b"#") {
                manifest.add_line(line).map_err(|reason| format!("line {number}: {reason}"))?;
            }
        }
        let mut names: Vec<_> = manifest.files().map(|entry| &entry.name).collect();
        names.sort();
        if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(format!("it lists {:?} twice", pair[0]));
        }
        if names.is_empty() {
            return Err("it lists no files".into());
        }
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let words = split_args(line).map_err(|_| "unbalanced quotes")?;
        let (pairs, []) = words.as_chunks::<2>() else { return Err("a key has no value") };
        // Unknown keys are for other versions, such as Redis 8's replication offsets.
        let value = |key: &str| {
            let [_, value] =
                pairs.iter().rfind(|[name, _]| name.eq_ignore_ascii_case(key.as_bytes()))?;
            str::from_utf8(value).ok()
        };
        let (Some(name), Some(sequence), Some(kind)) = (value("file"), value("seq"), value("type"))
        else {
            return Err("expected `file NAME seq NUMBER type b|i|h`");
        };
        if matches!(name, "" | "." | "..") || name.contains(['/', '\\', '\0']) {
            return Err("File can't be a path, just a filename");
        }
        let sequence = sequence
            .parse::<i64>()
            .ok()
            .filter(|&number| number > 0)
            .ok_or("invalid sequence number")?;
        let entry = Entry { name: name.to_owned(), sequence: sequence as u64 };
        match kind {
            "b" if self.base.is_some() => return Err("Found duplicate base file information"),
            "b" => self.base = Some(entry),
            "i" if self.increments.last().is_some_and(|last| last.sequence >= entry.sequence) => {
                return Err("Found a non-monotonic sequence number");
            }
            "i" => self.increments.push(entry),
            "h" => self.history.push(entry),
            _ => return Err("Unknown AOF file type"),
        }
        Ok(())
    }

    pub fn to_text(&self) -> String {
        let mut text = String::new();
        for (kind, entries) in
            [('b', self.base.as_slice()), ('h', &self.history), ('i', &self.increments)]
        {
            for Entry { name, sequence } in entries {
                let _ =
                    writeln!(text, "file {} seq {sequence} type {kind}", quote(name.as_bytes()));
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_quoted_and_unknown_keys_skipped() {
        let text = "# note\nfile \"a b\\n\\xc3\\xa9\" seq 2 type b\nfile old seq 1 type h\n\
                    type i seq 3 file log startoffset 7\r\n";
        let manifest = Manifest::parse(text.as_bytes()).unwrap();
        assert_eq!(
            manifest.files().map(|entry| &entry.name).collect::<Vec<_>>(),
            ["a b\né", "log"]
        );
        assert_eq!(
            manifest.to_text(),
            "file \"a b\\n\\xc3\\xa9\" seq 2 type b\nfile old seq 1 type h\nfile log seq 3 type i\n"
        );
    }

    #[test]
    fn faults_are_named_with_their_line() {
        for (text, reason) in [
            ("", "lists no files"),
            ("file a seq 1 type b\n\n", "line 2: expected"),
            ("file a seq 1 type", "line 1: a key has no value"),
            ("file ../a seq 1 type b", "can't be a path"),
            ("file a seq 0 type b", "invalid sequence"),
            ("file a seq 1 type x", "Unknown AOF file type"),
            ("file a seq 1 type b\nfile b seq 2 type b", "line 2: Found duplicate base"),
            ("file a seq 2 type i\nfile b seq 2 type i", "non-monotonic"),
            ("file a seq 1 type i\nfile a seq 2 type i", "twice"),
        ] {
            let error = Manifest::parse(text.as_bytes()).unwrap_err();
            assert!(error.contains(reason), "{text:?}: {error}");
        }
    }
}
