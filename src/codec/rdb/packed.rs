//! Readers of the formats that pack many elements into one string, and a listpack writer.

use std::ops::Deref;

use super::format::{Dialect, Packing};
use crate::base::number::{Formatted, format_int, parse_i64};

/// The error says what is wrong; the caller knows where.
pub type Parsed<T> = Result<T, &'static str>;

const END: u8 = 0xFF;
const LISTPACK_HEADER_BYTES: usize = 6;
const OVERRUN: &str = "a packed element runs past the end of its string";

#[derive(Clone, Copy)]
pub enum Element<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

/// An element as the string that it stands for.
pub enum Spelled<'a> {
    Int(Formatted),
    Bytes(&'a [u8]),
}

impl<'a> Element<'a> {
    pub fn integer(self) -> Parsed<i64> {
        match self {
            Element::Int(integer) => Ok(integer),
            Element::Bytes(text) => parse_i64(text).ok_or("a packed element is not an integer"),
        }
    }

    pub fn spelled(self) -> Spelled<'a> {
        match self {
            Element::Int(integer) => Spelled::Int(format_int(integer)),
            Element::Bytes(bytes) => Spelled::Bytes(bytes),
        }
    }
}

impl Deref for Spelled<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Spelled::Int(digits) => digits,
            Spelled::Bytes(bytes) => bytes,
        }
    }
}

/// The elements of a packed string, checked as they are read.
pub struct Elements<'a> {
    packing: Packing,
    rest: &'a [u8],
    /// The count in the header, unless it was too large to be stored there.
    promised: Option<usize>,
    count: usize,
    intset_width: usize,
}

impl<'a> Elements<'a> {
    pub fn new(packing: Packing, packed: &'a [u8]) -> Parsed<Self> {
        let mut this =
            Elements { packing, rest: packed, promised: None, count: 0, intset_width: 0 };
        match packing {
            Packing::Zipmap => {
                this.promised = Some(this.unsigned(1)?).filter(|&n| n < 254).map(|pairs| pairs * 2);
            }
            Packing::Intset => {
                this.intset_width = this.unsigned(4)?;
                this.promised = Some(this.unsigned(4)?);
                if !matches!(this.intset_width, 2 | 4 | 8) {
                    return Err("unknown intset width");
                }
                return Ok(this);
            }
            Packing::Ziplist | Packing::Listpack => {
                if this.unsigned(4)? != packed.len() {
                    return Err("a packed string's size differs from its header");
                }
                if packing == Packing::Ziplist {
                    let _tail_offset = this.take(4)?;
                }
                this.promised = Some(this.unsigned(2)?).filter(|&count| count < 0xFFFF);
            }
        }
        this.rest = this.rest.strip_suffix(&[END]).ok_or("a packed string lacks its end mark")?;
        Ok(this)
    }

    pub fn next(&mut self) -> Parsed<Option<Element<'a>>> {
        if self.rest.is_empty() {
            return match self.promised {
                Some(count) if count != self.count => Err("wrong count of packed elements"),
                _ => Ok(None),
            };
        }
        let element = match self.packing {
            Packing::Zipmap => self.zipmap_element()?,
            Packing::Ziplist => self.ziplist_element()?,
            Packing::Intset => self.signed(self.intset_width)?,
            Packing::Listpack => self.listpack_element()?,
        };
        self.count += 1;
        Ok(Some(element))
    }

    pub fn required(&mut self) -> Parsed<Element<'a>> {
        self.next()?.ok_or("a packed element is missing")
    }

    pub fn integer(&mut self) -> Parsed<i64> {
        self.required()?.integer()
    }

    fn zipmap_element(&mut self) -> Parsed<Element<'a>> {
        let len = self.short_or_long_len()?;
        let is_value = self.count % 2 == 1;
        let padding = if is_value { self.unsigned(1)? } else { 0 };
        Ok(Element::Bytes(&self.take(len + padding)?[..len]))
    }

    fn ziplist_element(&mut self) -> Parsed<Element<'a>> {
        let _previous_len = self.short_or_long_len()?;
        let len = match self.unsigned(1)? {
            tag @ ..0x40 => tag,
            tag @ 0x40..0x80 => ((tag & 0x3F) << 8) | self.unsigned(1)?,
            0x80..0xC0 => (self.unsigned(4)? as u32).swap_bytes() as usize,
            0xFE => return self.signed(1),
            0xC0 => return self.signed(2),
            0xF0 => return self.signed(3),
            0xD0 => return self.signed(4),
            0xE0 => return self.signed(8),
            tag @ 0xF1..=0xFD => return Ok(Element::Int(tag as i64 - 0xF1)),
            _ => return Err("unknown ziplist encoding"),
        };
        self.take(len).map(Element::Bytes)
    }

    fn listpack_element(&mut self) -> Parsed<Element<'a>> {
        let before = self.rest.len();
        let element = match self.unsigned(1)? {
            tag @ ..0x80 => Element::Int(tag as i64),
            tag @ 0x80..0xC0 => Element::Bytes(self.take(tag & 0x3F)?),
            tag @ 0xC0..0xE0 => {
                Element::Int(sign_extend((tag << 8 | self.unsigned(1)?) as u64, 13))
            }
            tag @ 0xE0..=0xF0 => {
                let len = match tag {
                    0xF0 => self.unsigned(4)?,
                    _ => ((tag & 0x0F) << 8) | self.unsigned(1)?,
                };
                Element::Bytes(self.take(len)?)
            }
            tag @ 0xF1..=0xF3 => self.signed(tag - 0xEF)?,
            0xF4 => self.signed(8)?,
            _ => return Err("unknown listpack encoding"),
        };
        self.check_back_len(before - self.rest.len())?;
        Ok(element)
    }

    /// A listpack element ends with its size, in groups of seven bits from the highest.
    fn check_back_len(&mut self, len: usize) -> Parsed<()> {
        let mut stored = 0;
        for _ in 0..5 {
            stored = (stored << 7) | (self.unsigned(1)? & 0x7F);
            if stored == len {
                return Ok(());
            }
        }
        Err("a listpack element's size differs from its trailer")
    }

    fn short_or_long_len(&mut self) -> Parsed<usize> {
        match self.unsigned(1)? {
            254 => self.unsigned(4),
            255 => Err("an end mark inside a packed string"),
            len => Ok(len),
        }
    }

    #[inline]
    fn take(&mut self, len: usize) -> Parsed<&'a [u8]> {
        self.rest.split_off(..len).ok_or(OVERRUN)
    }

    #[inline]
    fn little_endian(&mut self, width: usize) -> Parsed<u64> {
        Ok(self.take(width)?.iter().rfold(0, |value, &byte| (value << 8) | u64::from(byte)))
    }

    #[inline]
    fn unsigned(&mut self, width: usize) -> Parsed<usize> {
        Ok(self.little_endian(width)? as usize)
    }

    fn signed(&mut self, width: usize) -> Parsed<Element<'a>> {
        Ok(Element::Int(sign_extend(self.little_endian(width)?, 8 * width)))
    }
}

fn sign_extend(value: u64, bits: usize) -> i64 {
    ((value << (64 - bits)) as i64) >> (64 - bits)
}

/// Builds listpacks, one after another, in one allocation.
pub struct ListpackWriter {
    bytes: Vec<u8>,
    count: usize,
    /// The element sizes from which the trailer takes a further byte.
    trailer_steps: [usize; 4],
}

impl ListpackWriter {
    pub fn new(dialect: Dialect) -> Self {
        // Redis moves to the next width one value early from two bytes on, and expects the same.
        // Valkey 9.1 does not, so no encoding of those three sizes suits both.
        let early = usize::from(dialect != Dialect::Valkey9);
        let trailer_steps = [1 << 7, (1 << 14) - early, (1 << 21) - early, (1 << 28) - early];
        ListpackWriter { bytes: Vec::new(), count: 0, trailer_steps }
    }

    pub fn begin(&mut self) {
        self.bytes.clear();
        self.bytes.resize(LISTPACK_HEADER_BYTES, 0);
        self.count = 0;
    }

    pub fn push_int(&mut self, integer: i64) {
        let start = self.bytes.len();
        match integer {
            0..128 => self.bytes.push(integer as u8),
            -4096..4096 => self.bytes.extend((0xC000 | (integer as u16 & 0x1FFF)).to_be_bytes()),
            _ => {
                let fits = |width: &usize| sign_extend(integer as u64, 8 * width) == integer;
                let width = (2..=4).find(fits).unwrap_or(8);
                self.bytes.push(0xEF + width.min(5) as u8);
                self.bytes.extend_from_slice(&integer.to_le_bytes()[..width]);
            }
        }
        self.end_element(start);
    }

    pub fn push(&mut self, text: &[u8]) {
        if let Some(integer) = parse_i64(text) {
            return self.push_int(integer);
        }
        let start = self.bytes.len();
        match text.len() {
            len @ ..64 => self.bytes.push(0x80 | len as u8),
            len @ ..4096 => self.bytes.extend((0xE000 | len as u16).to_be_bytes()),
            len => self.bytes.extend([0xF0].into_iter().chain((len as u32).to_le_bytes())),
        }
        self.bytes.extend_from_slice(text);
        self.end_element(start);
    }

    fn end_element(&mut self, start: usize) {
        let len = self.bytes.len() - start;
        let groups = 1 + self.trailer_steps.partition_point(|&from| from <= len);
        self.bytes.push((len >> (7 * (groups - 1))) as u8);
        self.bytes.extend((0..groups - 1).rev().map(|group| (len >> (7 * group)) as u8 | 0x80));
        self.count += 1;
    }

    pub fn finish(&mut self) -> &[u8] {
        self.bytes.push(END);
        let (len, count) = (self.bytes.len() as u32, self.count.try_into().unwrap_or(u16::MAX));
        self.bytes[..4].copy_from_slice(&len.to_le_bytes());
        self.bytes[4..LISTPACK_HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(packing: Packing, packed: &[u8]) -> Parsed<Vec<Vec<u8>>> {
        let mut elements = Elements::new(packing, packed)?;
        std::iter::from_fn(|| elements.next().transpose())
            .map(|element| Ok(element?.spelled().to_vec()))
            .collect()
    }

    #[test]
    fn listpack_elements_survive_at_every_width() {
        let integers = (0..63).flat_map(|bits| [1 << bits, (1 << bits) - 1, -(1i64 << bits) - 1]);
        let mut texts: Vec<Vec<u8>> = integers.map(|value| value.to_string().into()).collect();
        let lens = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379, 2_097_146];
        texts.extend(lens.map(|len| vec![b'x'; len]));
        for mut listpack in [Dialect::Common, Dialect::Valkey9].map(ListpackWriter::new) {
            listpack.begin();
            texts.iter().for_each(|text| listpack.push(text));
            assert!(read(Packing::Listpack, listpack.finish()).unwrap() == texts);
        }
    }

    #[test]
    fn old_packings_are_read() {
        let ziplist = b"\x19\0\0\0\x13\0\0\0\x04\0\0\x02ab\x04\xf3\x02\xfe\xff\x03\xf0\0\0\x80\xff";
        assert_eq!(read(Packing::Ziplist, ziplist).unwrap().join(&b' '), b"ab 2 -1 -8388608");
        let zipmap = b"\x01\x01k\xfe\x02\0\0\0\x01vv_\xff";
        assert_eq!(read(Packing::Zipmap, zipmap).unwrap().join(&b' '), b"k vv");
        let intset = b"\x02\0\0\0\x02\0\0\0\xfe\xff\x07\0";
        assert_eq!(read(Packing::Intset, intset).unwrap().join(&b' '), b"-2 7");
    }

    #[test]
    fn headers_that_lie_are_refused() {
        assert!(read(Packing::Listpack, b"\x09\0\0\0\x01\0\x05\x01\xff").is_ok());
        for packed in [
            b"\x0a\0\0\0\x01\0\x05\x01\xff",
            b"\x09\0\0\0\x02\0\x05\x01\xff",
            b"\x09\0\0\0\x01\0\x05\x02\xff",
            b"\x09\0\0\0\x01\0\x85\x01\xff",
            b"\x09\0\0\0\x01\0\x05\x01\x00",
        ] {
            assert!(read(Packing::Listpack, packed).is_err(), "{packed:?}");
        }
        assert!(read(Packing::Intset, b"\0\0\0\0\x01\0\0\0\x01").is_err());
        assert!(read(Packing::Intset, b"\x02\0\0\0\xff\xff\xff\xff\x01\0").is_err());
    }
}
