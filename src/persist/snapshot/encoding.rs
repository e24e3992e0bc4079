//! How entries become bytes. Both snapshot methods share this, so they yield the same contents.

use std::cell::RefCell;
use std::io::{self, Write};

use crate::codec::rdb::{Encoder, Format};
use crate::store::keyspace::{Entry, Frozen};

thread_local! {
    /// An encoder holds a compression table, which is worth keeping between entries.
    static ENCODER: RefCell<Option<(Format, Encoder)>> = const { RefCell::new(None) };
}

#[derive(Clone, Copy)]
pub struct Encoding {
    pub format: Format,
    /// Keys whose time is before this are left out.
    pub alive_from_ms: i64,
}

impl Encoding {
    pub fn select(self, out: &mut Vec<u8>, db: usize) {
        self.with_encoder(|encoder| encoder.select_db(out, db));
    }

    #[inline]
    pub fn entry(self, out: &mut Vec<u8>, entry: &Entry) {
        let expiry_ms = entry.expiry_ms();
        if self.keeps(expiry_ms) {
            self.with_encoder(|encoder| encoder.entry(out, entry.key(), entry.value(), expiry_ms));
        }
    }

    /// Selects the value's database and writes the value in slices, freeing it as it goes.
    pub fn large_entry(self, out: &mut dyn Write, frozen: Frozen) -> io::Result<()> {
        if !self.keeps(frozen.expiry_ms) {
            return Ok(());
        }
        let (mut encoder, mut select) = (Encoder::new(self.format), Vec::new());
        encoder.select_db(&mut select, frozen.db);
        out.write_all(&select)?;
        encoder.large_entry(out, &frozen.key, frozen.value, frozen.expiry_ms)
    }

    #[inline]
    fn keeps(self, expiry_ms: Option<i64>) -> bool {
        expiry_ms.is_none_or(|expiry_ms| expiry_ms >= self.alive_from_ms)
    }

    #[inline]
    fn with_encoder(self, encode: impl FnOnce(&mut Encoder)) {
        ENCODER.with_borrow_mut(|slot| match slot {
            Some((format, encoder)) if *format == self.format => encode(encoder),
            _ => encode(&mut slot.insert((self.format, Encoder::new(self.format))).1),
        });
    }
}
