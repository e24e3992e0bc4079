//! The dense form: six bits a register, least significant bit first.

#[cfg(target_arch = "x86_64")]
use super::dense_avx2;
use super::sketch::{HEADER_BYTES, REGISTERS, Registers};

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

/// Lifts each of `registers` to its value in `body`.
pub fn merge_into(body: &[u8], registers: &mut Registers) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { dense_avx2::merge_into(body, registers) };
    }
    merge_by_quads(body, registers);
}

/// Overwrites `body` with `registers`.
pub fn pack(registers: &Registers, body: &mut [u8]) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { dense_avx2::pack(registers, body) };
    }
    pack_by_quads(registers, body);
}

fn merge_by_quads(body: &[u8], registers: &mut Registers) {
    let quads = registers.as_chunks_mut::<4>().0.iter_mut();
    for (quad, &[low, middle, high]) in quads.zip(body.as_chunks().0) {
        let values = [low, low >> 6 | middle << 2, middle >> 4 | high << 4, high >> 2];
        *quad = std::array::from_fn(|at| quad[at].max(values[at] & 63));
    }
}

fn pack_by_quads(registers: &Registers, body: &mut [u8]) {
    for (bytes, &[a, b, c, d]) in body.as_chunks_mut().0.iter_mut().zip(registers.as_chunks().0) {
        *bytes = [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_sketches_are_packed_and_merged_as_single_registers_are() {
        let mut random = fastrand::Rng::with_seed(4);
        let [stored, other]: [Registers; 2] =
            [(); 2].map(|()| std::array::from_fn(|_| random.u8(..64)));
        let mut sketch = [0; SKETCH_BYTES];
        stored.iter().enumerate().for_each(|(at, &value)| _ = raise(&mut sketch, at, value));
        for pack in [pack, pack_by_quads] {
            let mut body = [0xff; SKETCH_BYTES - HEADER_BYTES];
            pack(&stored, &mut body);
            assert!(body == sketch[HEADER_BYTES..]);
        }
        for merge in [merge_into, merge_by_quads] {
            let mut merged = other;
            merge(&sketch[HEADER_BYTES..], &mut merged);
            assert!(merged == std::array::from_fn(|at| stored[at].max(other[at])));
        }
    }
}
