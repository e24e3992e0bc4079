//! The line before each batch, which Redis skips as a comment. `docs/durability.md` has its layout.

use crc_fast::{CrcAlgorithm::Crc64Xz, Digest};

const COMMANDS_MAGIC: &[u8] = b"#RK1 ";
const FLUSH_MAGIC: &[u8] = b"#RKF ";
const MAGIC_BYTES: usize = COMMANDS_MAGIC.len();
/// What every annotation starts with.
pub const PREFIX: &[u8] = b"#RK";
/// Hexadecimal digits of the length, zero count, durable offset, time and CRC. A space follows each.
const FIELD_DIGITS: [usize; 5] = [10, 8, 12, 11, 16];
const CHECK_DIGITS: usize = 8;
pub const ANNOTATION_BYTES: usize = 77;
const CHECK_START: usize = ANNOTATION_BYTES - CHECK_DIGITS - 2;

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

impl Annotation {
    /// An empty batch that vouches for everything before `offset`, where it is written.
    pub fn seal(offset: u64) -> Self {
        Self { durable: offset, time_ms: unix_time_ms(), ..Self::default() }
    }

    /// For a file that is synced whole before anything refers to it, such as a base of commands.
    pub fn of(commands: &[u8]) -> Self {
        Self { commands: Fingerprint::of([commands]), ..Self::default() }
    }

    pub fn encode(&self) -> [u8; ANNOTATION_BYTES] {
        let mut line = [b' '; ANNOTATION_BYTES];
        line[..MAGIC_BYTES].copy_from_slice(if self.is_flush {
            FLUSH_MAGIC
        } else {
            COMMANDS_MAGIC
        });
        let Fingerprint { length, zeros, crc } = self.commands;
        let mut at = MAGIC_BYTES;
        for (value, digits) in
            [length, zeros.into(), self.durable, self.time_ms, crc].into_iter().zip(FIELD_DIGITS)
        {
            write_hex(&mut line[at..at + digits], value);
            at += digits + 1;
        }
        let check = crc_fast::checksum(Crc64Xz, &line[..CHECK_START]);
        write_hex(&mut line[CHECK_START..][..CHECK_DIGITS], check);
        line[ANNOTATION_BYTES - 2..].copy_from_slice(b"\r\n");
        line
    }

    /// The annotation at the start of `bytes`, if it is intact in every byte.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let line = bytes.get(..ANNOTATION_BYTES)?;
        let mut fields = [0; FIELD_DIGITS.len()];
        let mut at = MAGIC_BYTES;
        for (field, digits) in fields.iter_mut().zip(FIELD_DIGITS) {
            *field = read_hex(&line[at..at + digits])?;
            at += digits + 1;
        }
        let [length, zeros, durable, time_ms, crc] = fields;
        let commands = Fingerprint { length, zeros: zeros as u32, crc };
        let annotation =
            Self { is_flush: line.starts_with(FLUSH_MAGIC), commands, durable, time_ms };
        (annotation.encode() == line).then_some(annotation)
    }

    /// Whether `bytes` start like an annotation, give or take one byte: damage to its first letters
    /// must not turn it into a comment.
    pub fn is_resembled_by(bytes: &[u8]) -> bool {
        let differences = |magic: &[u8]| magic.iter().zip(bytes).filter(|(a, b)| a != b).count();
        bytes.len() >= MAGIC_BYTES && differences(COMMANDS_MAGIC).min(differences(FLUSH_MAGIC)) <= 1
    }
}

fn write_hex(digits: &mut [u8], mut value: u64) {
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
    crate::clock::unix_ms().max(0) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_is_the_documented_one() {
        let annotation =
            Annotation { durable: 0x4d, time_ms: 0x19b_0000_0001, ..Annotation::of(b"123456789") };
        let line = annotation.encode();
        // 995dc9bbdf1939fa is the published check value of CRC-64/XZ.
        assert!(
            line.starts_with(
                b"#RK1 0000000009 00000000 00000000004d 19b00000001 995dc9bbdf1939fa "
            )
        );
        assert_eq!(Annotation::decode(&line), Some(annotation));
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
        let line = Annotation::of(b"a\0b").encode();
        for (at, flip) in (0..line.len()).flat_map(|at| (1..=255).map(move |flip| (at, flip))) {
            let mut changed = line;
            changed[at] ^= flip;
            assert_eq!(Annotation::decode(&changed), None);
            assert!(Annotation::is_resembled_by(&changed));
        }
    }
}
