//! Reads an RDB record by record.

use std::io::BufRead;

use super::checksum::Checksum;
use super::decode::{Context, Decoded, read_value};
use super::envelope::{Compression, Contents, ENVELOPE_BYTES};
use super::error::{Error, Problem, Result, printable_key};
use super::format::{Layout, Version, module_data, opcode, unknown_type};
use super::input::Input;

pub enum Record<'a> {
    Aux {
        name: &'a [u8],
        value: &'a [u8],
    },
    /// The source of a function library.
    Function(&'a [u8]),
    /// A hint, which the file need not live up to.
    ResizeDb {
        db: u64,
        keys: u64,
    },
    Entry(Entry<'a>),
}

pub struct Entry<'a> {
    /// Where the entry begins in the RDB.
    pub offset: u64,
    pub db: u64,
    pub key: &'a [u8],
    pub value: Decoded<'a>,
    pub expiry_ms: Option<i64>,
    pub usage: Option<Usage>,
    overstated_len: Option<u64>,
}

impl Entry<'_> {
    /// What was wrong with the value and has been corrected.
    #[inline]
    pub fn warning(&self) -> Option<String> {
        self.overstated_len.map(|stated| {
            let (key, db, len) = (printable_key(self.key), self.db, self.value.as_ref().len());
            format!(
                "the stream \"{key}\" in database {db} states {stated} entries and has {len}: \
                 its length was corrected"
            )
        })
    }
}

/// What the eviction policy of the saving server knew of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    Idle { seconds: u64 },
    Frequency(u8),
}

/// The records that describe the next key, and the first byte after them.
pub(super) struct Lead {
    pub expiry_ms: Option<i64>,
    pub usage: Option<Usage>,
    pub byte: u8,
}

impl Lead {
    #[inline]
    pub fn read<R: BufRead>(input: &mut Input<R>) -> Result<Lead> {
        let (mut expiry_ms, mut usage) = (None, None);
        loop {
            match input.byte()? {
                opcode::EXPIRY_MS => expiry_ms = Some(input.time_ms()?).filter(|&ms| ms != -1),
                opcode::EXPIRY_S => {
                    expiry_ms = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000);
                }
                opcode::IDLE => usage = Some(Usage::Idle { seconds: input.length()? }),
                opcode::FREQUENCY => usage = Some(Usage::Frequency(input.byte()?)),
                byte => return Ok(Lead { expiry_ms, usage, byte }),
            }
        }
    }
}

/// After the last record the source stands at the first byte past the RDB, so pass it by
/// reference to read on from there.
pub struct Reader<R: BufRead> {
    pub(super) input: Input<Contents<R>>,
    pub(super) version: Version,
    pub(super) db: u64,
    /// Where the records end, once that is known.
    pub(super) end_offset: Option<u64>,
    key: Vec<u8>,
    pub(super) context: Context,
}

impl<'a> Reader<&'a [u8]> {
    /// Reads `records`, which stand at `offset` in a file.
    pub(super) fn of_part(records: &'a [u8], offset: u64, version: Version, db: u64) -> Self {
        let input = Input::new(Contents::Plain(records), offset, None);
        let end_offset = Some(offset + records.len() as u64);
        Reader { input, version, db, end_offset, key: Vec::new(), context: Context::default() }
    }
}

impl<R: BufRead> Reader<R> {
    pub fn new(source: R, verify_checksum: bool) -> Result<Self> {
        let mut input = Input::new(source, 0, verify_checksum.then(Checksum::default));
        let (head, at_start) = (input.array::<ENVELOPE_BYTES>()?, |why| Error::new(0, why));
        let (input, magic) = match Compression::of(&head).map_err(at_start)? {
            // The frame has its own checksums, and Valkey disregards the RDB's.
            Some(compression) => {
                let contents = Contents::compressed(input.into_source()?, compression);
                let mut input = Input::new(contents, 0, None);
                let magic = input.array()?;
                (input, magic)
            }
            None => {
                let mut magic = [0; 9];
                magic[..ENVELOPE_BYTES].copy_from_slice(&head);
                magic[ENVELOPE_BYTES..].copy_from_slice(&input.array::<2>()?);
                (input.map_source(Contents::Plain)?, magic)
            }
        };
        let version = Version::from_magic(&magic).map_err(at_start)?;
        let (key, context) = Default::default();
        Ok(Reader { input, version, db: 0, end_offset: None, key, context })
    }

    /// How the RDB is compressed as a whole, if it is.
    pub fn compression(&self) -> Option<Compression> {
        self.input.source().compression().map(|(compression, _)| compression)
    }

    /// Bytes taken from the source so far. Offsets count those of the RDB, which may be more.
    pub fn source_bytes(&self) -> u64 {
        self.input.source().compression().map_or(self.offset(), |(_, bytes)| bytes)
    }

    /// The first nine bytes, such as "REDIS0010".
    pub fn magic(&self) -> String {
        self.version.magic()
    }

    /// Bytes of the RDB read so far.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// `None` after the footer has been read and checked. Until then no record is certain.
    #[inline]
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>> {
        while self.end_offset != Some(self.offset()) {
            let offset = self.offset();
            let lead = Lead::read(&mut self.input)?;
            match lead.byte {
                opcode::SELECT_DB => self.db = self.input.length()?,
                opcode::SLOT_INFO => (0..3).try_for_each(|_| self.input.length().map(drop))?,
                opcode::HASH_TEMPLATE if self.version.has_templates() => {
                    self.context.templates.define(&mut self.input)?;
                }
                opcode::END => self.read_footer()?,
                opcode::AUX => {
                    self.input.string_into(&mut self.key)?;
                    return Ok(Some(Record::Aux { name: &self.key, value: self.input.string()? }));
                }
                opcode::FUNCTION => return Ok(Some(Record::Function(self.input.string()?))),
                opcode::RESIZE_DB => {
                    let (keys, _expiring) = (self.input.length()?, self.input.length()?);
                    return Ok(Some(Record::ResizeDb { db: self.db, keys }));
                }
                opcode::MODULE_AUX => {
                    return Err(Error::new(offset, module_data(self.input.length()?)));
                }
                _ => return Ok(Some(Record::Entry(self.read_entry(offset, lead)?))),
            }
        }
        Ok(None)
    }

    #[inline]
    fn read_entry(&mut self, offset: u64, lead: Lead) -> Result<Entry<'_>> {
        let Some(layout) = Layout::of(lead.byte, self.version) else {
            return Err(Error::new(self.offset() - 1, unknown_type(lead.byte, self.version)));
        };
        self.input.string_into(&mut self.key)?;
        let key = &self.key;
        let value = read_value(&mut self.input, layout, &mut self.context)
            .map_err(|error| error.in_key(key))?;
        let (Lead { expiry_ms, usage, .. }, overstated_len) =
            (lead, self.context.overstated_len.take());
        Ok(Entry { offset, db: self.db, key, value, expiry_ms, usage, overstated_len })
    }

    fn read_footer(&mut self) -> Result<()> {
        let (offset, computed) = (self.offset(), self.input.settle()?);
        if self.version.has_checksum() {
            let stored = u64::from_le_bytes(self.input.array()?);
            self.input.settle()?;
            // Zero is what a server with checksums turned off writes.
            if let Some(computed) = computed.filter(|&computed| stored != 0 && stored != computed) {
                return Err(Error::new(offset, Problem::Checksum { stored, computed }));
            }
        }
        if self.compression().is_some() && !self.input.is_at_end()? {
            return Err(Error::damaged(
                self.offset(),
                "the compressed stream goes on after the RDB",
            ));
        }
        self.end_offset = Some(self.offset());
        Ok(())
    }
}

/// Decodes a whole RDB, keeping nothing, and returns its length in the source.
pub fn verify(source: impl BufRead) -> Result<u64> {
    let mut reader = Reader::new(source, true)?;
    while reader.next_record()?.is_some() {}
    Ok(reader.source_bytes())
}
