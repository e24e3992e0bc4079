//! The parts of a node's bytes: varints, names and values.

use crate::base::number::parse_i64;
use crate::types::Element;
use crate::types::compact::{read_integer, width_of};

/// A value starts with its length plus this. Anything less is an integer's width less one.
const INTEGER_WIDTHS: usize = 8;

#[derive(Clone)]
pub struct Strings<'a>(pub &'a [u8]);

impl<'a> Iterator for Strings<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let len = take_varint(&mut self.0)?;
        self.0.split_off(..len as usize)
    }
}

pub fn string_bytes(string: &[u8]) -> usize {
    varint_bytes(string.len() as u64) + string.len()
}

pub fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    put_varint(out, string.len() as u64);
    out.extend_from_slice(string);
}

pub fn varint_bytes(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

pub fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
        shift += 7;
    }
}

pub fn value_bytes(value: &[u8]) -> usize {
    match parse_i64(value) {
        Some(integer) => 1 + width_of(integer),
        None => varint_bytes((value.len() + INTEGER_WIDTHS) as u64) + value.len(),
    }
}

pub fn put_value(out: &mut Vec<u8>, value: &[u8]) {
    if let Some(integer) = parse_i64(value) {
        out.push(width_of(integer) as u8 - 1);
        out.extend_from_slice(&integer.to_le_bytes()[..width_of(integer)]);
    } else {
        put_varint(out, (value.len() + INTEGER_WIDTHS) as u64);
        out.extend_from_slice(value);
    }
}

#[inline]
pub fn take_value<'a>(bytes: &mut &'a [u8]) -> Option<Element<'a>> {
    Some(match take_varint(bytes)? as usize {
        head @ ..INTEGER_WIDTHS => Element::of_integer(read_integer(bytes.split_off(..head + 1)?)),
        head => Element::Bytes(bytes.split_off(..head - INTEGER_WIDTHS)?),
    })
}
