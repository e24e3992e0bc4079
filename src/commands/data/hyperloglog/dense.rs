//! The dense form: six bits a register, least significant bit first.

use super::sketch::{HEADER_BYTES, REGISTERS};

pub const SKETCH_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;

/// Lifts a register to `value` if it is lower. Returns whether it was.
pub fn raise(sketch: &mut [u8], register: usize, value: u8) -> bool {
    let bit = HEADER_BYTES * 8 + register * 6;
    // Two bytes hold any register; the last one lies within the last byte.
    let offset = (bit / 8).min(SKETCH_BYTES - 2);
    let shift = bit - offset * 8;
    let old = u16::from_le_bytes([sketch[offset], sketch[offset + 1]]);
    let new = old & !(63 << shift) | u16::from(value) << shift;
    if new > old {
        sketch[offset..offset + 2].copy_from_slice(&new.to_le_bytes());
    }
    new > old
}

/// The registers, four at a time.
pub fn quads(body: &[u8]) -> impl Iterator<Item = [u8; 4]> {
    body.as_chunks().0.iter().map(|&[low, middle, high]| {
        let bits = u32::from_le_bytes([low, middle, high, 0]);
        [0, 6, 12, 18].map(|shift| (bits >> shift) as u8 & 63)
    })
}
