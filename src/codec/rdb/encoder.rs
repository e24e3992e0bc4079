//! Writes a data set, record by record, as an RDB or as commands.

use std::io::{self, Write};

use super::checksum::Checksum;
use super::commands;
use super::encode::{ValueEncoder, put_length};
use super::format::{Dialect, opcode};
use super::output::{Output, Source, in_memory};
use super::reader::Usage;
use crate::base::number::format_int;
use crate::types::{Value, ValueRef};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// In [`Dialect::Common`].
    Rdb {
        compress: bool,
    },
    RdbIn {
        dialect: Dialect,
        compress: bool,
    },
    /// RESP commands that rebuild the data. Records that only an RDB has are left out.
    Commands,
}

/// No record depends on another, so the output of several encoders may be interleaved.
pub struct Encoder {
    /// `None` for commands.
    rdb: Option<ValueEncoder>,
}

impl Encoder {
    pub fn new(format: Format) -> Self {
        let rdb = match format {
            Format::Rdb { compress } => Some(ValueEncoder::new(Dialect::Common, compress)),
            Format::RdbIn { dialect, compress } => Some(ValueEncoder::new(dialect, compress)),
            Format::Commands => None,
        };
        Encoder { rdb }
    }

    /// `field_ttls` says whether any hash that follows has a field with a TTL.
    pub fn header(&self, out: &mut Vec<u8>, field_ttls: bool) {
        if let Some(rdb) = &self.rdb {
            out.extend_from_slice(rdb.dialect.version(field_ttls).magic().as_bytes());
        }
    }

    pub fn aux(&mut self, out: &mut Vec<u8>, name: &str, value: &[u8]) {
        if let Some(rdb) = &mut self.rdb {
            out.push(opcode::AUX);
            in_memory(out, |out| rdb.string(out, name.as_bytes()).and(rdb.string(out, value)));
        }
    }

    /// A function library, from its source.
    pub fn function(&mut self, out: &mut Vec<u8>, code: &[u8]) {
        in_memory(out, |out| match &mut self.rdb {
            Some(rdb) => {
                out.buffer.push(opcode::FUNCTION);
                rdb.string(out, code)
            }
            None => commands::put_command(out, &[b"FUNCTION", b"LOAD", code]),
        });
    }

    pub fn select_db(&self, out: &mut Vec<u8>, db: usize) {
        if self.rdb.is_some() {
            out.push(opcode::SELECT_DB);
            put_length(out, db as u64);
        } else {
            in_memory(out, |out| commands::put_command(out, &[b"SELECT", &format_int(db)]));
        }
    }

    /// Tells a loader the size of the selected database.
    pub fn resize_db(&self, out: &mut Vec<u8>, keys: u64, expiring: u64) {
        if self.rdb.is_some() {
            out.push(opcode::RESIZE_DB);
            put_length(out, keys);
            put_length(out, expiring);
        }
    }

    /// Describes the entry that follows.
    pub fn usage(&self, out: &mut Vec<u8>, usage: Usage) {
        match usage {
            _ if self.rdb.is_none() => {}
            Usage::Idle { seconds } => {
                out.push(opcode::IDLE);
                put_length(out, seconds);
            }
            Usage::Frequency(frequency) => out.extend([opcode::FREQUENCY, frequency]),
        }
    }

    pub fn entry(
        &mut self,
        out: &mut Vec<u8>,
        key: &[u8],
        value: ValueRef,
        expiry_ms: Option<i64>,
    ) {
        in_memory(out, |out| self.put_entry(out, key, Source::Borrowed(value), expiry_ms));
    }

    /// Writes an entry in pieces of about 64 KiB, freeing the value as it goes.
    pub fn large_entry(
        &mut self,
        writer: &mut dyn Write,
        key: &[u8],
        value: Value,
        expiry_ms: Option<i64>,
    ) -> io::Result<()> {
        let mut buffer = Vec::new();
        let mut out = Output { buffer: &mut buffer, writer: Some(&mut *writer) };
        self.put_entry(&mut out, key, Source::Owned(value), expiry_ms)?;
        writer.write_all(&buffer)
    }

    /// `checksum` covers every byte before the footer. Without one, loaders skip the check.
    pub fn footer(&self, out: &mut Vec<u8>, checksum: Option<Checksum>) {
        if self.rdb.is_some() {
            let value = checksum.map_or(0, |mut checksum| {
                checksum.update(&[opcode::END]);
                checksum.value()
            });
            out.push(opcode::END);
            out.extend(value.to_le_bytes());
        }
    }

    #[inline]
    fn put_entry(
        &mut self,
        out: &mut Output,
        key: &[u8],
        source: Source,
        expiry_ms: Option<i64>,
    ) -> io::Result<()> {
        let Some(rdb) = &mut self.rdb else {
            return commands::put_entry(out, key, source, expiry_ms);
        };
        if let Some(expiry_ms) = expiry_ms {
            out.buffer.push(opcode::EXPIRY_MS);
            out.buffer.extend(expiry_ms.to_le_bytes());
        }
        out.buffer.push(rdb.type_byte(source.value()));
        rdb.string(out, key)?;
        rdb.value(out, source)
    }
}
