//! Valkey's envelope: seven bytes, then a whole RDB as one LZ4 or zstd frame.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder as ZstdDecoder};

use super::error::Problem;

pub const ENVELOPE_BYTES: usize = 7;
const MAGIC: &[u8] = b"VCS";
const EXPANDED_BUFFER_BYTES: usize = 128 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Lz4,
    Zstd,
}

impl Compression {
    /// `None` if `head` is no envelope.
    pub(super) fn of(head: &[u8; ENVELOPE_BYTES]) -> Result<Option<Self>, Problem> {
        // The envelope's version, the codec, a reserved byte and the kind of contents.
        match head.strip_prefix(MAGIC) {
            None => Ok(None),
            Some([1, 1, 0, 1]) => Ok(Some(Compression::Lz4)),
            Some([1, 2, 0, 1]) => Ok(Some(Compression::Zstd)),
            Some(_) => {
                Err(Problem::Unsupported(format!("the compressed stream {}", head.escape_ascii())))
            }
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Compression::Lz4 => "LZ4",
            Compression::Zstd => "zstd",
        }
    }
}

/// The RDB inside an envelope, as far as it can be decompressed. `None` if `file` has no envelope.
pub fn expand_readable(file: &[u8]) -> Option<io::Result<Vec<u8>>> {
    let (head, frame) = file.split_first_chunk()?;
    let mut contents = Contents::compressed(frame, Compression::of(head).ok()??);
    let mut rdb = Vec::new();
    while let Ok(piece @ [_, ..]) = contents.fill_buf() {
        let len = piece.len();
        if let Err(error) = rdb.try_reserve(len) {
            return Some(Err(error.into()));
        }
        rdb.extend_from_slice(piece);
        contents.consume(len);
    }
    Some(Ok(rdb))
}

/// The bytes of an RDB, whichever way its source holds them.
pub enum Contents<R: Read> {
    Plain(R),
    Compressed(Box<BufReader<Frame<R>>>),
}

impl<R: BufRead> Contents<R> {
    /// `source` stands behind the envelope.
    pub fn compressed(source: R, compression: Compression) -> Self {
        let source = Counted { source, bytes: ENVELOPE_BYTES as u64, failure: None };
        let decoder = match compression {
            Compression::Lz4 => Decoder::Lz4(lz4_flex::frame::FrameDecoder::new(source)),
            Compression::Zstd => Decoder::Zstd(source, None),
        };
        let frame = Frame { decoder, has_ended: false };
        Contents::Compressed(Box::new(BufReader::with_capacity(EXPANDED_BUFFER_BYTES, frame)))
    }

    /// How it is compressed, and how many bytes of the source that has taken so far.
    pub fn compression(&self) -> Option<(Compression, u64)> {
        let Contents::Compressed(frame) = self else { return None };
        Some(match &frame.get_ref().decoder {
            Decoder::Lz4(decoder) => (Compression::Lz4, decoder.get_ref().bytes),
            Decoder::Zstd(source, _) => (Compression::Zstd, source.bytes),
        })
    }
}

impl<R: BufRead> Read for Contents<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self {
            Contents::Plain(source) => source.read(out),
            Contents::Compressed(frame) => frame.read(out),
        }
    }
}

impl<R: BufRead> BufRead for Contents<R> {
    #[inline(always)]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        match self {
            Contents::Plain(source) => source.fill_buf(),
            Contents::Compressed(frame) => fill_expanded(frame),
        }
    }

    fn consume(&mut self, len: usize) {
        match self {
            Contents::Plain(source) => source.consume(len),
            Contents::Compressed(frame) => frame.consume(len),
        }
    }
}

/// Kept out of the reader's inner loop, which plain files run too.
#[cold]
#[inline(never)]
fn fill_expanded<R: BufRead>(frame: &mut BufReader<Frame<R>>) -> io::Result<&[u8]> {
    frame.fill_buf()
}

/// Reads exactly one frame. Its errors hold a [`Problem`].
pub struct Frame<R: Read> {
    decoder: Decoder<R>,
    has_ended: bool,
}

enum Decoder<R: Read> {
    Lz4(lz4_flex::frame::FrameDecoder<Counted<R>>),
    /// The decoder is made when the frame's header is read.
    Zstd(Counted<R>, Option<Box<ZstdDecoder>>),
}

impl<R: Read> Read for Frame<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.has_ended {
            return Ok(0);
        }
        let (len, source) = match &mut self.decoder {
            Decoder::Lz4(decoder) => (decoder.read(out).ok(), decoder.get_mut()),
            Decoder::Zstd(source, decoder) => (read_zstd(source, decoder, out), source),
        };
        self.has_ended = len.is_none_or(|len| len == 0);
        len.ok_or_else(|| {
            let damage = Problem::Damaged("the compressed stream is invalid or fails its checksum");
            io::Error::other(source.failure.take().unwrap_or(damage))
        })
    }
}

fn read_zstd(
    source: &mut impl Read,
    slot: &mut Option<Box<ZstdDecoder>>,
    out: &mut [u8],
) -> Option<usize> {
    if slot.is_none() {
        slot.insert(Box::default()).init(&mut *source).ok()?;
    }
    let decoder = slot.as_mut()?;
    while decoder.can_collect() == 0 && !decoder.is_finished() {
        decoder.decode_blocks(&mut *source, BlockDecodingStrategy::UptoBlocks(1)).ok()?;
    }
    if decoder.can_collect() > 0 {
        return decoder.read(out).ok();
    }
    // The crate leaves this comparison to its caller.
    let stored = decoder.get_checksum_from_data();
    (stored.is_none() || stored == decoder.get_calculated_checksum()).then_some(0)
}

/// Keeps the source's own failures apart, since the decoders disguise them: LZ4's takes the end of
/// the file for the end of the frame.
struct Counted<R> {
    source: R,
    bytes: u64,
    failure: Option<Problem>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.failure = Some(match self.source.read_exact(out) {
            Ok(()) => {
                self.bytes += out.len() as u64;
                return Ok(out.len());
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Problem::Truncated,
            Err(error) => Problem::Io(error),
        });
        Err(ErrorKind::Other.into())
    }
}
