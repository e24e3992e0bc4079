//! The line before each batch, which Redis skips as a comment. `docs/durability.md` has its layout.

use crc_fast::{CrcAlgorithm::Crc64Xz, Digest};

/// What every annotation starts with.
pub const PREFIX: &[u8] = b"#RK";
const MAGIC_BYTES: usize = 5;
const CHECK_DIGITS: usize = 8;
/// The length of the annotations that are written, which are also the longest.
pub const ANNOTATION_BYTES: usize = 94;

struct Version {
    commands_magic: &'static [u8],
    flush_magic: &'static [u8],
    /// Hexadecimal digits of the length, zero count, durable offset, time, CRC and mark. A space follows each.
    field_digits: &'static [usize],
    bytes: usize,
}

const VERSION_1: Version = Version {
    commands_magic: b"#RK1 ",
    flush_magic: b"#RKF ",
    field_digits: &[10, 8, 12, 11, 16],
    bytes: 77,
};
const VERSION_2: Version = Version {
    commands_magic: b"#RK2 ",
    flush_magic: b"#RKG ",
    field_digits: &[10, 8, 12, 11, 16, 16],
    bytes: ANNOTATION_BYTES,
};

/// A random number for each file, which no client ever sees. An annotation carries the sum of it
/// and its own offset, so neither a stored value nor a copy of the file within itself can pass for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileKey(u64);

impl FileKey {
    pub fn random() -> Self {
        FileKey(getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)))
    }

    pub fn mark(self, offset: u64) -> u64 {
        self.0.wrapping_add(offset)
    }

    /// How many bytes were deleted between an annotation that gave this key and one that gave
    /// `later`. For an annotation of another file it is any number at all.
    pub fn deleted_before(self, later: FileKey) -> u64 {
        later.0.wrapping_sub(self.0)
    }
}

/// What identifies the commands of a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint {
    pub length: u64,
    /// A torn write leaves zeros, so a batch that has gained none was changed in another way.
    pub zeros: u32,
    pub crc: u64,
}

impl Fingerprint {
    pub fn of<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let (mut digest, mut length, mut zeros) = (Digest::new(Crc64Xz), 0, 0u32);
        for part in parts {
            digest.update(part);
            length += part.len() as u64;
            zeros = zeros.wrapping_add(count_zeros(part));
        }
        Self { length, zeros, crc: digest.finalize() }
    }
}

/// Modulo 2^32.
pub fn count_zeros(bytes: &[u8]) -> u32 {
    memchr::memchr_iter(0, bytes).count() as u32
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Annotation {
    /// The batch is one FLUSHALL or FLUSHDB, which an operator may delete.
    pub is_flush: bool,
    pub commands: Fingerprint,
    /// Everything before this offset had been synced when the batch was written.
    pub durable: u64,
    /// Unix time; 0 if unknown.
    pub time_ms: u64,
}

/// An annotation as it was found in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line {
    pub annotation: Annotation,
    /// Version 1 has none.
    pub key: Option<FileKey>,
    pub offset: u64,
    pub end: u64,
}

impl Annotation {
    /// An empty batch that vouches for everything before `offset`, where it is written.
    pub fn seal(offset: u64) -> Self {
        Self { durable: offset, time_ms: unix_time_ms(), ..Self::default() }
    }

    /// For a file that is synced whole before anything refers to it, such as a base of commands.
    pub fn of(commands: &[u8]) -> Self {
        Self { commands: Fingerprint::of([commands]), ..Self::default() }
    }

    /// The line to write at `offset` of the file that has `key`.
    pub fn encode(&self, key: FileKey, offset: u64) -> [u8; ANNOTATION_BYTES] {
        self.encode_as(&VERSION_2, key.mark(offset))
    }

    fn encode_as(&self, version: &Version, mark: u64) -> [u8; ANNOTATION_BYTES] {
        let mut line = [b' '; ANNOTATION_BYTES];
        let magic = if self.is_flush { version.flush_magic } else { version.commands_magic };
        line[..MAGIC_BYTES].copy_from_slice(magic);
        let Fingerprint { length, zeros, crc } = self.commands;
        let fields = [length, zeros.into(), self.durable, self.time_ms, crc, mark];
        let mut at = MAGIC_BYTES;
        for (value, digits) in fields.into_iter().zip(version.field_digits) {
            write_hex(&mut line[at..at + digits], value);
            at += digits + 1;
        }
        let check = crc_fast::checksum(Crc64Xz, &line[..at]);
        write_hex(&mut line[at..][..CHECK_DIGITS], check);
        line[version.bytes - 2..version.bytes].copy_from_slice(b"\r\n");
        line
    }

    #[cfg(test)]
    pub fn encode_as_version_1(&self) -> Vec<u8> {
        self.encode_as(&VERSION_1, 0)[..VERSION_1.bytes].to_vec()
    }
}

impl Line {
    /// The annotation at the start of `bytes`, which lie at `offset`, if it is intact in every byte.
    pub fn decode(bytes: &[u8], offset: u64) -> Option<Self> {
        let version = Self::version_of(bytes);
        let line = bytes.get(..version.bytes)?;
        let (mut fields, mut at) = ([0; 6], MAGIC_BYTES);
        for (field, digits) in fields.iter_mut().zip(version.field_digits) {
            *field = read_hex(&line[at..at + digits])?;
            at += digits + 1;
        }
        let [length, zeros, durable, time_ms, crc, mark] = fields;
        let commands = Fingerprint { length, zeros: zeros as u32, crc };
        let is_flush = line.starts_with(version.flush_magic);
        let annotation = Annotation { is_flush, commands, durable, time_ms };
        let key = (version.bytes == VERSION_2.bytes).then_some(FileKey(mark.wrapping_sub(offset)));
        let end = offset + version.bytes as u64;
        (annotation.encode_as(version, mark)[..version.bytes] == *line).then_some(Line {
            annotation,
            key,
            offset,
            end,
        })
    }

    fn version_of(bytes: &[u8]) -> &'static Version {
        let is_first = [VERSION_1.commands_magic, VERSION_1.flush_magic]
            .iter()
            .any(|magic| bytes.starts_with(magic));
        if is_first { &VERSION_1 } else { &VERSION_2 }
    }

    /// The length that the line at the start of `bytes` should have.
    pub fn expected_bytes(bytes: &[u8]) -> usize {
        Self::version_of(bytes).bytes
    }

    /// Whether `bytes` start like an annotation, give or take one byte: damage to its first letters
    /// must not turn it into a comment.
    pub fn is_resembled_by(bytes: &[u8]) -> bool {
        let differences = |magic: &[u8]| magic.iter().zip(bytes).filter(|(a, b)| a != b).count();
        let mut magics =
            [VERSION_2, VERSION_1].into_iter().flat_map(|of| [of.commands_magic, of.flush_magic]);
        bytes.len() >= MAGIC_BYTES && magics.any(|magic| differences(magic) <= 1)
    }

    /// Where its commands end.
    pub fn batch_end(&self) -> u64 {
        self.end + self.annotation.commands.length
    }

    /// Whether it is an empty batch that stands where it says that the file was synced.
    pub fn is_seal(&self) -> bool {
        self.annotation.commands.length == 0 && self.annotation.durable == self.offset
    }
}

pub fn write_hex(digits: &mut [u8], mut value: u64) {
    for digit in digits.iter_mut().rev() {
        *digit = b"0123456789abcdef"[(value & 15) as usize];
        value >>= 4;
    }
}

fn read_hex(digits: &[u8]) -> Option<u64> {
    digits
        .iter()
        .try_fold(0, |value, &digit| Some(value << 4 | u64::from(char::from(digit).to_digit(16)?)))
}

pub fn unix_time_ms() -> u64 {
    crate::base::clock::unix_ms().max(0) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_is_the_documented_one() {
        let annotation =
            Annotation { durable: 0x4d, time_ms: 0x19b_0000_0001, ..Annotation::of(b"123456789") };
        let line = annotation.encode(FileKey(0xa000), 0x5e);
        // 995dc9bbdf1939fa is the published check value of CRC-64/XZ.
        let fields = "0000000009 00000000 00000000004d 19b00000001 995dc9bbdf1939fa ";
        assert!(line.starts_with(format!("#RK2 {fields}000000000000a05e ").as_bytes()));
        let found = Line { annotation, key: Some(FileKey(0xa000)), offset: 0x5e, end: 0x5e + 94 };
        assert_eq!(Line::decode(&line, 0x5e), Some(found));

        let line = annotation.encode_as_version_1();
        assert!(line.starts_with(format!("#RK1 {fields}").as_bytes()));
        assert_eq!(Line::decode(&line, 0x5e), Some(Line { key: None, end: 0x5e + 77, ..found }));
        assert_eq!(Annotation::of(b"").commands, Fingerprint::default());
    }

    #[test]
    fn the_crc_agrees_with_an_independent_one_at_any_length_and_split() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in (0..600).chain([4096, 70_001]) {
            let bytes: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
            let mut independent = crc64fast::Digest::new();
            independent.write(&bytes);
            let parts: [&[u8]; 2] = bytes.split_at(random.usize(..=length)).into();
            assert_eq!(Fingerprint::of(parts).crc, independent.sum64());
        }
    }

    #[test]
    fn any_changed_byte_is_noticed() {
        let annotation = Annotation::of(b"a\0b");
        for line in [annotation.encode(FileKey(7), 0).to_vec(), annotation.encode_as_version_1()] {
            for (at, flip) in (0..line.len()).flat_map(|at| (1..=255).map(move |flip| (at, flip))) {
                let mut changed = line.clone();
                changed[at] ^= flip;
                assert_eq!(Line::decode(&changed, 0), None);
                assert!(Line::is_resembled_by(&changed));
            }
        }
    }
}
