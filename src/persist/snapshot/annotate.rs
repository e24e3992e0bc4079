//! Gives a base of commands the checksums that an RDB has of itself.

use std::io::{self, Write};

use crate::codec::annotation::{Annotation, FileKey};
use crate::codec::resp::{Limits, Parsed, RequestParser};

const BATCH_BYTES: usize = 64 << 10;

/// Takes commands in any pieces, and writes them in annotated batches of whole ones.
pub struct Annotator<'a> {
    out: &'a mut dyn Write,
    key: FileKey,
    written: u64,
    pending: Vec<u8>,
    /// How much of `pending` is whole commands.
    whole: usize,
    parser: RequestParser,
}

impl<'a> Annotator<'a> {
    pub fn new(out: &'a mut dyn Write) -> Self {
        Annotator {
            out,
            key: FileKey::random(),
            written: 0,
            pending: Vec::new(),
            whole: 0,
            parser: RequestParser::default(),
        }
    }

    /// Ends the base with an empty batch, by which a reader knows that none is missing.
    pub fn finish(mut self) -> io::Result<()> {
        self.write_batch()?;
        self.write_batch()
    }

    fn write_batch(&mut self) -> io::Result<()> {
        let batch = &self.pending[..self.whole];
        let line = Annotation::of(batch).encode(self.key, self.written);
        self.out.write_all(&line)?;
        self.out.write_all(batch)?;
        self.written += (line.len() + batch.len()) as u64;
        self.pending.drain(..std::mem::take(&mut self.whole));
        Ok(())
    }
}

impl Write for Annotator<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pending.extend_from_slice(bytes);
        let (limits, mut args) = (Limits::new(usize::MAX, true), Vec::new());
        while self.whole < self.pending.len()
            && let Parsed::Array { len } = self
                .parser
                .parse(&self.pending[self.whole..], limits, &mut args)
                .map_err(io::Error::other)?
        {
            self.whole += len;
            args.clear();
        }
        if self.whole >= BATCH_BYTES {
            self.write_batch()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
