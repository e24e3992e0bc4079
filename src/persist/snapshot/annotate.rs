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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::{Backend, Open, SystemDisk};

    #[test]
    fn commands_in_any_pieces_come_out_in_checked_batches() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut commands = Vec::new();
        for _ in 0..200 {
            crate::codec::resp::write_command(
                &mut commands,
                &["SET", "k", &"v".repeat(random.usize(..4000))],
            );
        }
        let mut file = tempfile::NamedTempFile::new().unwrap();
        let (mut annotator, mut rest) = (Annotator::new(&mut file), &commands[..]);
        while !rest.is_empty() {
            let piece = rest.split_off(..random.usize(1..3000).min(rest.len())).unwrap();
            annotator.write_all(piece).unwrap();
        }
        annotator.finish().unwrap();
        let file = SystemDisk::shared(Backend::Threads).open(file.path(), Open::Read).unwrap();
        let (mut reader, mut read) =
            (crate::persist::aof::Reader::new(file, 0).unwrap(), Vec::new());
        while let Some(span) = reader.next_span().unwrap() {
            assert!(span.bytes_offset > span.offset && span.bytes.len() < 80_000);
            read.extend_from_slice(span.bytes);
        }
        assert!(read == commands);
    }
}
